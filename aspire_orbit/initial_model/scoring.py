"""Judging maps on the particles that were held back."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.likelihood.maximisation import update_fractions
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.likelihood.symmetry import C1, SPHERICAL
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class Score:
    """How well a model predicts the held-back picks."""

    null: np.ndarray
    """Each one's log-likelihood under a model with no molecule, or with a featureless one."""
    gains: np.ndarray
    """What the model adds to that."""
    fraction: float
    """Of those picks that belong to its first class."""

    @property
    def gain(self) -> float:
        return float(self.gains.mean())

    @property
    def significance(self) -> float:
        """The gain in standard errors."""
        return standard_score(self.gains)

    def lead_over(self, other: "Score") -> float:
        """By how many standard errors it is the better of the two."""
        return standard_score(self.gains - other.gains)


def held_back_score(subset: Subset, model: Model, parallel_map: Map = map) -> Score:
    """Against a junk class that is fitted to all picks, and so stands for unrelated shapes of their
    own size and power. A map that only averages such shapes, or noise, adds nothing to it.

    The null model also has the map's own spherical average, if that predicts better.
    """
    # All symmetry mates are tried, so that maps of different groups are sampled alike.
    totals, null, fraction = _mixture(
        subset, replace(model, symmetries=(C1,) * len(model)), parallel_map
    )
    spheres = model.reoriented(model.maps * (model.basis.layout.band == 0))
    rounded = _mixture(subset, replace(spheres, symmetries=(SPHERICAL,) * len(model)), parallel_map)
    null = max(null, rounded[0], key=np.mean)
    return Score(null, totals - null, fraction)


def _mixture(
    subset: Subset, model: Model, parallel_map: Map
) -> tuple[np.ndarray, np.ndarray, float]:
    """The picks' log-likelihoods with the model and as junk alone, and its first class's
    fraction."""
    cache, batch = subset.cache, subset.cache.take(subset.held_back)
    if batch is None:
        raise cache.no_data_error()
    sampling = Sampling.suited_to(model.basis, tuning.SCORING_SHIFTS, cache.priors)
    projector = cache.expectation.projector(model, sampling, parallel_map)
    found = projector.log_likelihoods(batch, cache.priors[batch.positions])
    junk = subset.junk_alone.log_likelihood(batch.low_bands)
    model = update_fractions(model, found, junk)
    return model.marginal(found, junk), junk, float(model.fractions[0])


def standard_score(differences: np.ndarray) -> float:
    """The mean of some paired differences, in standard errors."""
    if len(differences) < 2:
        return 0.0
    return float(differences.mean() * np.sqrt(len(differences)) / (differences.std(ddof=1) + 1e-3))
