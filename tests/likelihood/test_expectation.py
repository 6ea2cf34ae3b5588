"""The E step on single images, against a sum over every pose of the likelihood as it is defined.

Only the protocols are used, so this holds for whichever `Expectation` images are given.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from aspire.operators import CTFFilter
from likelihood_cases import Case, adjoint_sum, fourier_sum, plain_terms
from micrographs import astigmatic_filters, simulate_images
from molecules import molecule
from scipy.special import logsumexp

from aspire_orbit.likelihood.maps import scaled_to_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.likelihood.symmetry import C1, Symmetry
from aspire_orbit.so3.view_grid import view_grid
from aspire_orbit.source.images import AspireImages

SIZE, COUNT, STEPS = 20, 24, 24
GRID = view_grid(STEPS)
PRIORS = ParticlePriors(np.linspace(0.8, 1.2, COUNT), np.zeros(COUNT))
MILD_FILTERS = [CTFFilter(300, d, 0.98 * d, a) for d, a in ((2e4, 0.3), (3e4, 1.2), (4e4, 2.2))]
POWER_ERROR, ASTIGMATIC_ERROR = 0.055, 0.15
"""Of one image's Σ W |x|², for which the E step takes W to be even round each ring. The second is
for defoci that differ by 30%. Means are closer."""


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


def with_empty_shell(model, shell):
    up_to, below = (model.at(s).at(model.basis.resolution).maps for s in (shell, shell - 1))
    return replace(model, maps=model.maps - up_to + below)


def images_case(filters, symmetry=None):
    volume = molecule(SIZE, symmetry=symmetry)
    source = AspireImages(simulate_images(SIZE, COUNT, 2, 0.7, 8.0, filters, volume))
    case = Case.of(source, None, volume, 0.7)
    assert case.expectation.is_flat
    maps = scaled_to_snr(case.model.basis, case.model.maps[0], 40)[None]
    return replace(case, model=replace(case.model, maps=maps))


@pytest.fixture(scope="module")
def case():
    return images_case(MILD_FILTERS)


@pytest.fixture(scope="module", params=[0, 1], ids=["finest", "coarser"])
def steps(case, request):
    """A projector of the whole model, and brute force for the map cut to its resolution.

    The last shell is empty, as the E step cuts projections at their last ring.
    """
    resolution = case.model.basis.resolution - request.param
    sampling = Sampling(resolution, STEPS, 1000)
    model = with_empty_shell(case.model, resolution)
    return case.expectation.projector(model, sampling), BruteForce.of(case, model.at(resolution))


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


def test_strong_astigmatism_changes_the_log_likelihood_little():
    case = images_case(astigmatic_filters())
    sampling = Sampling(case.model.basis.resolution, STEPS, 1000)
    found = case.expectation.projector(case.model, sampling).log_likelihoods(case.batch, PRIORS)
    brute = BruteForce.of(case, case.model)
    errors = (found[:, 0] - brute.log_likelihoods) / brute.mean(brute.powers)
    assert abs(errors).max() < ASTIGMATIC_ERROR
    assert abs(errors.mean()) < 0.02


@pytest.mark.parametrize("name", ["C3", "D2"])
def test_one_asymmetric_unit_stands_for_all_orientations(name):
    case, group = images_case(MILD_FILTERS, name), Symmetry(name)
    basis, sampling = case.model.basis, Sampling(case.model.basis.resolution, 48, 1000)
    x = scaled_to_snr(basis, group.symmetrise(basis.layout, case.model.maps[0]), 15)
    projectors = [
        case.expectation.projector(case.model.with_class(0, x, each), sampling)
        for each in (group, C1)
    ]
    (unit, unit_sums), (whole, whole_sums) = (p.expect(case.batch, PRIORS) for p in projectors)
    errors = unit.log_likelihoods - whole.log_likelihoods
    found, expected = (
        group.symmetrise(basis.layout, sums.backprojections[0]) for sums in (unit_sums, whole_sums)
    )
    # Counting the unit's share wrongly would add the log of the group's order.
    assert abs(errors).max() < 0.3
    assert abs(errors.mean()) < 0.05
    assert relative_error(found, expected) < 0.05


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
    inner = basis.at(basis.resolution - 1)  # The last shell loses what lies past the last ring.
    is_shape = inner.layout.band > 0
    found, expected = (basis.converted(x, inner) for x in (sums.backprojections[0], expected))
    assert found @ expected / (expected @ expected) == pytest.approx(1, abs=0.03)
    # A few samples stand for each posterior, which adds noise.
    assert relative_error(found, expected) < 0.13
    assert relative_error(found[is_shape], expected[is_shape]) < 0.13
