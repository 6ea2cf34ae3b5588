"""The M step, on the sums of real E steps."""

from dataclasses import replace

import numpy as np
import pytest
from likelihood_cases import boxes_case, plain_terms
from molecules import molecule

from aspire_orbit.likelihood.maps import rotated
from aspire_orbit.likelihood.maximisation import gradient_step, wiener_solution
from aspire_orbit.likelihood.symmetry import Symmetry


def shape_error(model, truth):
    """The relative distance between two models' maps, without their spherical averages."""
    is_shape = truth.basis.layout.band > 0
    difference = (model.maps - truth.maps)[0, is_shape]
    return np.linalg.norm(difference) / np.linalg.norm(truth.maps[0, is_shape])


def expected_log_likelihood(case, posterior, model):
    """EM's objective from the Fourier sum itself, at one pose from each particle's posterior."""
    volume = model.basis.grid.volume_of(model.maps[0])
    poses = enumerate(zip(*posterior.one_sample(0), strict=True))
    terms = [plain_terms(volume, case.observations, i, *pose) for i, pose in poses]
    return np.sum(terms, axis=0) @ [2, -1]


@pytest.fixture(scope="module")
def case():
    return boxes_case()


@pytest.fixture(scope="module")
def true_sums(case):
    return case.expect(case.model)[1]


@pytest.fixture(scope="module")
def rough(case):
    """A weak map with a part of another molecule in it, and its posterior and sums."""
    other = case.model.basis.grid.signal_of(molecule(seed=3))
    other *= np.linalg.norm(case.model.maps) / np.linalg.norm(other)
    model = replace(case.model, maps=0.5 * case.model.maps + 0.2 * other)
    return model, *case.expect(model)


def test_the_true_map_is_a_fixed_point_of_the_wiener_solution(case, true_sums):
    assert shape_error(wiener_solution(case.model, true_sums), case.model) < 0.3
    assert true_sums.shift_power / true_sums.count == pytest.approx(1, abs=0.3)


def test_the_true_map_is_nearly_a_fixed_point_of_a_gradient_step(case, true_sums):
    assert shape_error(gradient_step(case.model, true_sums, 1), case.model) < 0.25


def test_a_gradient_step_raises_the_expected_log_likelihood_to_near_its_peak(case, rough):
    model, posterior, sums = rough
    before, half, whole, double = (
        expected_log_likelihood(case, posterior, gradient_step(model, sums, size))
        for size in (0, 0.5, 1, 2)
    )
    assert before < half < whole > double
    stepped = gradient_step(model, sums, 1)
    assert case.expect(stepped)[1].log_likelihood > sums.log_likelihood
    assert shape_error(stepped, case.model) < 0.7 * shape_error(model, case.model)


@pytest.mark.parametrize("step_size", [0, 0.3, 1.4])
def test_the_step_size_scales_the_step(rough, step_size):
    model, _, sums = rough
    whole, part = (gradient_step(model, sums, size).maps - model.maps for size in (1, step_size))
    assert np.linalg.norm(whole) > 0.1 * np.linalg.norm(model.maps)
    np.testing.assert_allclose(part, step_size * whole, atol=1e-6 * abs(whole).max())


@pytest.mark.parametrize("name", ["C3", "D2"])
def test_a_gradient_step_keeps_the_symmetry_that_the_particles_lack(case, name):
    basis, symmetry = case.model.basis, Symmetry(name)
    maps = symmetry.symmetrise(basis.layout, case.model.maps[0])[None]
    free = replace(case.model, maps=maps)
    imposed = replace(free, symmetries=(symmetry,))

    def asymmetry_after_a_step(model):
        x = gradient_step(model, case.expect(model)[1], 1).maps[0]
        assert np.linalg.norm(x - maps[0]) > 0.01 * np.linalg.norm(x)
        changes = [np.linalg.norm(rotated(basis, x, g) - x) for g in symmetry.rotations]
        return max(changes) / np.linalg.norm(x)

    assert asymmetry_after_a_step(imposed) < 1e-5
    assert asymmetry_after_a_step(free) > 0.01
