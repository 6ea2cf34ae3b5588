"""What the maps leave unexplained in their own particles."""

import numpy as np

from aspire_orbit.refinement.posterior import DRAWS
from aspire_orbit.refinement.priors import search_grid
from aspire_orbit.refinement.settling import Settled
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.so3.wigner import rotate_bands

_SAMPLE, _FEWEST = 128, 16  # Members. They fix the handicap to about a tenth.
_MOST_HANDICAP = 3.0  # A particle that loses more is so strong that it is never in doubt.


def residuals(settled: Settled, k: int, most: int) -> np.ndarray:
    """`(m, count)`: z - W x of at most `most` members of class `k`, in the frame of its map.

    Each is turned back from a pose drawn from its posterior. The unit is the measured noise.
    """
    pool, found, model = settled.pool, settled.last, settled.model
    frame, layout, shells = pool.frame, pool.frame.basis.layout, shells_of(pool.frame)
    members = found.positions[settled.memberships[:, k] > 0.5][:most]
    particles = pool.take(members) if len(members) else None
    if particles is None:
        return np.zeros((0, layout.count))
    order = np.argsort(found.positions)
    rows = order[np.searchsorted(found.positions[order], particles.positions)]
    rotations = search_grid().rotations[found.posterior.nodes[rows, k, DRAWS // 2]]
    values = frame.expand(particles, found.posterior.shifts[rows, k, DRAWS // 2])
    posed = layout.join(
        rotate_bands(layout.split(model.signals[k].astype("f")[:, None]), rotations)
    )
    gains = pool.guides.gains[particles.positions]
    for i, weights in enumerate(particles.weights):
        values[:, i] -= gains[i] * shells.weigh(shells.density(weights), posed[:, i])
    turned_back = layout.join(rotate_bands(layout.split(values), rotations.swapaxes(1, 2)))
    return turned_back.T / np.sqrt(shells.curvatures)


def handicap(settled: Settled) -> float:
    """The log-likelihood that a particle loses to an empty pick by being counted as noise itself.

    The measured noise includes the particles' power, so the true noise is only a share β of it.
    The likelihood ratio of a map of energy E then has a mean of exp(-(1 - β) E / 2) on noise, where
    a fair one has a mean of 1. This is that exponent, for the class in which it is least.
    """
    curvatures, losses = shells_of(settled.pool.frame).curvatures, []
    for k, signal in enumerate(settled.model.signals):
        left = residuals(settled, k, _SAMPLE)
        if len(left) >= _FEWEST:
            losses.append((1 - left.var(0, ddof=1)) @ (curvatures * signal**2) / 2)
    return float(np.clip(min(losses, default=0), 0, _MOST_HANDICAP))
