"""The three ways in which an iteration gets the poses of a batch of particles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.junk import JunkClass
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors, orientation_log_prior
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.samples import Observations
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.local_search import PoseOptimiser
from aspire_orbit.refinement.pose_candidates import PoseCandidates
from aspire_orbit.refinement.references import References


@dataclass(frozen=True)
class Particles:
    """A batch, with all that is known of each particle before this iteration."""

    observations: Observations
    priors: ParticlePriors
    halves: np.ndarray
    previous: PoseCandidates

    def scale_corrected(self) -> Observations:
        """The observations with each particle's scale correction as a part of its CTF."""
        batch, scales = self.observations, self.priors.scales[:, None].astype(np.float32)
        return replace(batch, values=batch.values * scales, weights=batch.weights * scales**2)


Aligner = Callable[[Particles], PoseCandidates]


class Alignment(Protocol):
    """It is sent to workers, which then build what is too large to send."""

    def aligner(self, model: Model, priors: ParticlePriors) -> Aligner: ...


@dataclass(frozen=True)
class FixedPoses:
    """The poses stay as they are."""

    def aligner(self, model: Model, priors: ParticlePriors) -> Aligner:
        return lambda particles: particles.previous


@dataclass(frozen=True)
class LocalSearch:
    """Each candidate pose moves to the nearest maximum of the posterior."""

    references: References

    def aligner(self, model: Model, priors: ParticlePriors) -> Aligner:
        return lambda particles: _optimised(self.references, model, particles)


@dataclass(frozen=True)
class GlobalSearch:
    """All orientations and shifts are tried, and a local search follows."""

    references: References
    expectation: Expectation
    junk: JunkClass
    empty_pick_penalty: float

    def aligner(self, model: Model, priors: ParticlePriors) -> Aligner:
        shifts = (
            tuning.GLOBAL_SEARCH_SHIFTS_2D
            if self.expectation.is_flat
            else tuning.GLOBAL_SEARCH_SHIFTS
        )
        sampling = Sampling.suited_to(model.basis, shifts, priors)
        projector = self.expectation.projector(model, sampling)

        def align(particles: Particles) -> PoseCandidates:
            batch = self.expectation.prepare(particles.observations)
            junk = self.junk.log_likelihood(batch.low_bands, self.empty_pick_penalty)
            posterior = projector.posterior(batch, replace(particles.priors, junk=junk))
            found = PoseCandidates.from_posterior(model, posterior, junk)
            return _optimised(self.references, model, replace(particles, previous=found))

        return align


def _optimised(references: References, model: Model, particles: Particles) -> PoseCandidates:
    """Each candidate that matters, moved to its maximum and given its probability there."""
    batch, lattice = particles.scale_corrected(), references.lattice
    found, before = particles.previous.copy(), particles.previous.probabilities(model)
    masses, best = found.log_masses, np.max(found.log_masses, axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):
        masses[masses - best < np.log(tuning.WORTH_A_LOCAL_SEARCH)] = -np.inf
    old_masses, variances = masses.copy(), np.zeros(masses.shape)

    places = np.nonzero(np.isfinite(masses))
    spectra = references.spectra.reshape(-1, *references.spectra.shape[2:])
    count = batch.count_below(lattice.radius)
    optimiser = PoseOptimiser(spectra, lattice.scale, batch, count, model.shift_sigma)
    pairs = np.c_[places[0], 2 * places[1] + particles.halves[places[0]]]
    maxima = optimiser.maximise(pairs, found.rotations[places], found.shifts[places])
    found.rotations[places], found.shifts[places] = maxima.rotations, maxima.shifts
    masses[places], variances[places] = maxima.log_masses, maxima.angular_variances
    for k in range(len(model)):
        i, peak = np.nonzero(np.isfinite(masses[:, k]))
        if len(i):
            prior = _log_priors(model, k, particles.priors[i], found.rotations[i, k, peak])
            masses[i, k, peak] += prior - references.overfit[k] * before[i, k, peak]

    # The poses that were not optimised would have fared as the runners-up did.
    runners_up = np.isfinite(old_masses) & (old_masses < best)
    if runners_up.any():
        found.log_mass_elsewhere[:] += min(
            np.median(masses[runners_up] - old_masses[runners_up]), 0
        )
    found, n = found.without_duplicates(model), len(masses)
    heaviest = found.log_masses.reshape(n, -1).argmax(1)
    found.angular_variances[:] = variances.reshape(n, -1)[np.arange(n), heaviest]
    return found


def _log_priors(model: Model, k: int, priors: ParticlePriors, rotations: np.ndarray) -> np.ndarray:
    """`(m,)` of one orientation for each pick in class `k`, with its symmetry mates."""
    if priors.has_orientations:
        own = np.diagonal(priors.orientation_log_prior(model.normal_fractions[k], rotations))
    else:
        own = orientation_log_prior(model.rotation_means[k], model.rotation_counts[k], rotations)
    return own + (0 if priors.rotations is not None else np.log(model.symmetries[k].order))
