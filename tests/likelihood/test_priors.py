"""The priors on the orientations."""

import numpy as np
import pytest
from molecules import degrees_between

from aspire_orbit.likelihood.priors import ParticlePriors, grid_features, orientation_log_prior
from aspire_orbit.likelihood.tuning import ANGULAR_STEPS, INITIAL_NORMAL_FRACTIONS
from aspire_orbit.so3.view_grid import view_grid


def test_priors_on_rotations_are_densities():
    grid = view_grid(ANGULAR_STEPS)
    features = grid_features(grid)
    near = degrees_between(grid.rotations, np.eye(3)) < 50
    normals = ParticlePriors(np.ones(1), np.zeros(1), normals=np.array([[0.6, 0, 0.8]]))
    listed = ParticlePriors(np.ones(1), np.zeros(1), rotations=grid.rotations[[500]])
    logs = (
        orientation_log_prior(features[near].mean(0), 1000, features),
        *(
            g.orientation_log_prior(INITIAL_NORMAL_FRACTIONS, grid.rotations)[0]
            for g in (normals, listed)
        ),
    )
    for values in logs:
        assert np.exp(values) @ grid.weights == pytest.approx(1, abs=0.06)
    assert logs[0][near].mean() > 2
