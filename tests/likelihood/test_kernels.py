"""The compiled sum over poses, against the same sum in NumPy."""

import numpy as np
import pytest
from scipy.special import logsumexp

from aspire_orbit.likelihood.kernels import PoseSampler
from aspire_orbit.likelihood.tuning import POSE_SAMPLES
from aspire_orbit.so3.view_grid import spin_waves, view_grid


@pytest.mark.parametrize("spread", [1.0, 3.0, 30.0])
def test_the_draws_follow_the_posterior(spread):
    rng, grid = np.random.default_rng(0), view_grid(16)
    series = (spread / 3 * rng.normal(size=(5, 9, grid.views))).astype("f")
    offsets, priors = rng.normal(size=(16, grid.views)).astype("f"), -rng.random(5)
    scores = (spin_waves(grid, 4) @ series + offsets + priors[:, None, None]).ravel()
    draws = np.empty(POSE_SAMPLES, np.int64)
    evidence, mean = PoseSampler(spin_waves(grid, 4), grid.views).draw(
        series, offsets, priors, draws
    )
    assert evidence == pytest.approx(logsumexp(scores), abs=0.002)
    assert mean == pytest.approx(scores[draws].mean(), abs=0.001)
    posterior = np.exp(scores - logsumexp(scores))
    quantiles = (np.arange(POSE_SAMPLES) + 0.5) / POSE_SAMPLES
    assert np.all(np.cumsum(posterior)[draws] > quantiles - 0.002)
    assert np.all((np.cumsum(posterior) - posterior)[draws] < quantiles + 0.002)
