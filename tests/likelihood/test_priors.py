"""The priors on the orientations."""

import numpy as np
import pytest
from molecules import degrees_between, random_rotations

from aspire_orbit.likelihood.priors import (
    ParticlePriors,
    grid_log_prior,
    mean_features,
    orientation_log_prior,
    rotation_features,
    view_concentration,
)
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.likelihood.tuning import ANGULAR_STEPS, INITIAL_NORMAL_FRACTIONS
from aspire_orbit.so3.view_grid import view_grid


def test_priors_on_rotations_are_densities():
    grid = view_grid(ANGULAR_STEPS)
    features = rotation_features(grid.rotations)
    near = degrees_between(grid.rotations, np.eye(3)) < 50
    normals = ParticlePriors(np.ones(1), np.zeros(1), normals=np.array([[0.6, 0, 0.8]]))
    listed = ParticlePriors(np.ones(1), np.zeros(1), rotations=grid.rotations[[500]])
    logs = (
        orientation_log_prior(features[near].mean(0), 1000, grid.rotations),
        *(
            g.orientation_log_prior(INITIAL_NORMAL_FRACTIONS, grid.rotations)[0]
            for g in (normals, listed)
        ),
    )
    for values in logs:
        assert np.exp(values) @ grid.weights == pytest.approx(1, abs=0.06)
    assert logs[0][near].mean() > 2


@pytest.mark.parametrize("name", ["C1", "D3"])
def test_the_prior_on_a_grid_is_that_of_its_rotations(name):
    grid, means = Symmetry(name).grid(16), rotation_features(random_rotations(3)).mean(0)
    expected = orientation_log_prior(means, 500, grid.rotations)
    assert expected.std() > 0.5
    np.testing.assert_allclose(grid_log_prior(means, 500, grid).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("name", ["C1", "D3", "O"])
def test_mean_features_are_those_of_the_nodes_and_their_mates(name):
    rng, group = np.random.default_rng(0), Symmetry(name)
    grid = group.grid(16)
    nodes, probabilities = rng.integers(len(grid.weights), size=(5, 3)), rng.random(5)
    mates = (grid.rotations[nodes][:, :, None] @ group.rotations).reshape(5, -1, 3, 3)
    expected = probabilities @ [rotation_features(each).mean(0) for each in mates]
    found = mean_features(grid, nodes, probabilities, group)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_concentration_is_one_for_one_view_and_its_opposite_and_zero_for_all():
    grid = view_grid(16)
    one = grid.spin_rotations @ random_rotations(1)
    both = np.r_[one, np.diag([1, -1, -1]) @ one]
    assert view_concentration(rotation_features(both).mean(0)) == pytest.approx(1, abs=1e-4)
    assert view_concentration(grid.weights @ rotation_features(grid.rotations)) < 0.001
