"""The E step on single images, against a sum over every pose of the likelihood as it is defined.

Only the protocols are used, so this holds for whichever `Expectation` images are given.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from likelihood_cases import Case, adjoint_sum, fourier_sum, plain_terms
from micrographs import simulate_images
from molecules import molecule
from scipy.special import logsumexp

from aspire_orbit.likelihood.maps import scaled_to_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.so3.view_grid import view_grid
from aspire_orbit.source.images import AspireImages

SIZE, COUNT, STEPS = 20, 24, 24
GRID = view_grid(STEPS)
PRIORS = ParticlePriors(np.linspace(0.8, 1.2, COUNT), np.zeros(COUNT))
POWER_ERROR = 0.12
"""Of one image's Σ W |x|², which the E step takes from W in a few shells. Means are closer."""


@dataclass(frozen=True)
class BruteForce:
    """Arrays are `(n, rotations, shifts)`, or broadcast to that."""

    model: Model
    matches: np.ndarray
    powers: np.ndarray
    posterior: np.ndarray
    log_likelihoods: np.ndarray
    """`(n,)`."""
    centred: np.ndarray
    """`(n, shifts, P)` z with each shift taken out."""

    @classmethod
    def of(cls, case, model):
        seen, shifts = case.observations, case.expectation.shifts(model)
        shifts = shifts[np.linalg.norm(shifts, axis=1) <= 3 * model.shift_sigma]
        volume = model.basis.grid.volume_of(model.maps[0])
        parts = np.array_split((seen.waves @ GRID.rotations).reshape(-1, 3), 100)
        spectra = np.concatenate([fourier_sum(volume, part) for part in parts])
        spectra = spectra.reshape(len(GRID.rotations), -1)
        values = seen.values * PRIORS.scales[:, None]
        centred = values[:, None] * np.exp(-2j * np.pi * shifts @ seen.waves.T)
        matches = np.array([(spectra.conj() @ each.T).real for each in centred])
        powers = ((seen.weights * PRIORS.scales[:, None] ** 2) @ abs(spectra.T) ** 2)[..., None]
        shift_priors = -np.sum(shifts**2, axis=1) / (2 * model.shift_sigma**2)
        log_priors = np.log(GRID.weights)[:, None] + shift_priors - logsumexp(shift_priors)
        scores = 2 * matches - powers + log_priors
        totals = logsumexp(scores, axis=(1, 2))
        return cls(model, matches, powers, np.exp(scores - totals[:, None, None]), totals, centred)

    def mean(self, values):
        return np.sum(self.posterior * values, axis=(1, 2))


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def case():
    source = AspireImages(simulate_images(SIZE, COUNT, snr=2, shift=0.7, pixel_size=8.0))
    case = Case.of(source, None, molecule(SIZE), 0.7)
    assert case.expectation.is_flat
    maps = scaled_to_snr(case.model.basis, case.model.maps[0], 40)[None]
    return replace(case, model=replace(case.model, maps=maps))


@pytest.fixture(scope="module", params=[0, 2], ids=["finest", "coarser"])
def steps(case, request):
    """A projector of the whole model, and brute force for the map cut to its resolution."""
    resolution = case.model.basis.resolution - request.param
    sampling = Sampling(resolution, STEPS, 1000)
    projector = case.expectation.projector(case.model, sampling)
    return projector, BruteForce.of(case, case.model.at(resolution))


def test_the_log_likelihood_is_the_sum_over_all_poses(case, steps):
    projector, brute = steps
    posterior, sums = projector.expect(case.batch, PRIORS)
    assert np.median(brute.log_likelihoods) > 2
    powers = brute.mean(brute.powers)
    for found in posterior, projector.posterior(case.batch, PRIORS):
        # A log-likelihood is a small difference of large terms, so its error scales with those.
        errors = (found.log_likelihoods[:, 0] - brute.log_likelihoods) / powers
        assert abs(errors).max() < POWER_ERROR
        assert abs(errors.mean()) < 0.02
    fraction = case.model.fractions[0]
    mixture = np.logaddexp(posterior.log_likelihoods + np.log(fraction), np.log1p(-fraction))
    assert (sums.count, sums.log_likelihood) == (COUNT, pytest.approx(mixture.sum(), rel=1e-4))


def test_matches_and_powers_are_those_of_the_sampled_poses(case, steps):
    projector, brute = steps
    found = projector.expect(case.batch, PRIORS)[0]
    volume = brute.model.basis.grid.volume_of(brute.model.maps[0])
    for i in range(0, COUNT, 4):
        poses = zip(found.rotations[i, 0], found.shifts[i, 0], strict=True)
        terms = [plain_terms(volume, case.observations, i, *pose) for pose in poses]
        match, power = np.mean(terms, axis=0) * PRIORS.scales[i] ** np.array([1, 2])
        assert found.matches[i, 0] == pytest.approx(match, rel=0.02)
        assert found.powers[i, 0] == pytest.approx(power, rel=POWER_ERROR)
    assert relative_error(found.matches[:, 0], brute.mean(brute.matches)) < 0.05
    assert relative_error(found.powers[:, 0], brute.mean(brute.powers)) < 0.06


def test_the_backprojection_is_the_adjoint_weighted_by_the_posterior(case, steps):
    projector, brute = steps
    basis, fraction = brute.model.basis, case.model.fractions[0]
    members = fraction / (fraction + (1 - fraction) * np.exp(-brute.log_likelihoods))
    pairs = zip(members, brute.posterior, brute.centred, strict=True)
    by_rotation = sum(member * posterior @ centred for member, posterior, centred in pairs)
    volume = sum(
        adjoint_sum(2 * values, case.observations.waves @ rotation, SIZE)
        for values, rotation in zip(by_rotation, GRID.rotations, strict=True)
    )
    expected = basis.grid.signal_of(volume)
    sums = projector.expect(case.batch, PRIORS)[1]
    assert sums.members[0] == pytest.approx(members.sum(), rel=0.02)
    assert sums.backprojections.shape == (1, basis.layout.count)
    is_shape = basis.layout.band > 0
    found = sums.backprojections[0]
    assert found @ expected / (expected @ expected) == pytest.approx(1, abs=0.03)
    # A few samples stand for each posterior, which adds noise.
    assert relative_error(found, expected) < 0.13
    assert relative_error(found[is_shape], expected[is_shape]) < 0.13
