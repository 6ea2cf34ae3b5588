"""The compiled sum over poses, against the same sum in NumPy."""

import numpy as np
import pytest
from scipy.special import logsumexp

from aspire_orbit.likelihood.kernels import PoseSampler, in_vectors
from aspire_orbit.likelihood.tuning import POSE_SAMPLES
from aspire_orbit.so3.view_grid import OrderLayout, Templates, spin_waves, view_grid


@pytest.mark.parametrize("spread", [1.0, 3.0, 30.0])
@pytest.mark.parametrize(
    ("steps", "sizes", "shifts"), [(16, [3, 3, 2, 2, 1], 5), (20, [4, 2, 2, 1], 3)]
)
def test_the_draws_follow_the_posterior(spread, steps, sizes, shifts):
    """The kernel takes orders and spins in pairs and shifts in fours, so some are left over."""
    rng, grid, layout = np.random.default_rng(0), view_grid(steps), OrderLayout(np.array(sizes))
    turned = rng.normal(size=(layout.count, grid.views)).astype("f")
    expansions = rng.normal(0, spread / 6, (shifts, layout.count)).astype("f")
    log_priors, powers = rng.normal(size=(2, steps, grid.views)).astype("f")
    shift_priors = -rng.random(shifts)
    series = Templates(layout, turned).spin_series(expansions.T)
    matches = spin_waves(grid, layout.ell_max) @ series
    scores = (matches + log_priors - powers + shift_priors[:, None, None]).astype(float)
    sampler, starts = PoseSampler(grid, layout, in_vectors(turned)), np.array([0, len(expansions)])
    (evidence,), (draws,), (mean,) = sampler.draw(
        expansions, starts, shift_priors, log_priors[None], powers[None], POSE_SAMPLES
    )
    assert evidence == pytest.approx(logsumexp(scores), abs=0.002)
    assert mean == pytest.approx(scores.ravel()[draws].mean(), abs=0.001)
    # The draws walk through the spins of one view after another.
    posterior = np.exp(scores - logsumexp(scores))
    reached = np.cumsum(posterior.swapaxes(1, 2)).reshape(shifts, -1, steps).swapaxes(1, 2)
    quantiles = (np.arange(POSE_SAMPLES) + 0.5) / POSE_SAMPLES
    assert np.all(reached.ravel()[draws] > quantiles - 0.002)
    assert np.all((reached - posterior).ravel()[draws] < quantiles + 0.002)
