"""Random rotations from a distribution's Fourier coefficients."""

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.distributions import relative_error, turned
from aspire_orbit.so3.grid import RotationGrid
from aspire_orbit.so3.wigner import wigner_matrices

_ASCENT_STEPS = 200
_FINER_GRIDS, _TOLERANCE = (64, 96), 0.02  # Steps a turn, tried until the coefficients are so near.
_NODE_BUDGET, _BATCH = 2**25, 16  # Nodes of all of a sample's turned grids, and grids at a time.


def draw_rotations(distribution: Bands, n: int, rng: np.random.Generator) -> np.ndarray:
    """`(n, 3, 3)` rotations whose mean Wigner matrices tend to `distribution`, if any do.

    They are nodes of a quadrature grid. The grid is turned at random every few draws, so any
    rotation can come up, and nothing is blurred as by a jitter about fixed nodes.
    """
    ell_max = len(distribution) - 1
    grid, series = _resolving_grid(distribution)
    offsets = Rotation.random(
        min(n, max(_BATCH, _NODE_BUDGET // len(grid.weights))), rng
    ).as_matrix()
    counts = np.bincount(np.arange(n) % len(offsets))
    drawn = []
    for start in range(0, len(offsets), _BATCH):
        batch = slice(start, start + _BATCH)
        pairs = zip(series, wigner_matrices(ell_max, offsets[batch]), strict=True)
        values = grid.evaluate([len(p) * (d @ p.T).T for p, d in pairs])
        for column, offset, count in zip(values.T, offsets[batch], counts[batch], strict=True):
            cumulative = np.cumsum(np.maximum(column, 0) * grid.weights, dtype=float)
            nodes = np.searchsorted(cumulative, rng.random(count) * cumulative[-1])
            drawn.append(grid.rotations[nodes] @ offset)
    return rng.permutation(np.concatenate(drawn))


def _resolving_grid(distribution: Bands) -> tuple[RotationGrid, Bands]:
    """A grid that is fine enough for the density's peaks, and the series `_before_clipping`."""
    ell_max, offset = len(distribution) - 1, Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    coarsest = max(24, 4 * ell_max)
    for steps in (coarsest, *(finer for finer in _FINER_GRIDS if finer > coarsest)):
        grid = RotationGrid(ell_max, steps)
        series = _before_clipping(distribution, grid)
        # On too coarse a grid the series fits those nodes alone, and fails once they are turned.
        found = _positive_part(turned(series, offset), grid)
        if relative_error(found, turned(distribution, offset)) < _TOLERANCE:
            break
    return grid, series


def _positive_part(series: Bands, grid: RotationGrid) -> Bands:
    """The Fourier coefficients of max(density, 0)."""
    density = grid.evaluate([len(p) * p[..., None] for p in series])[:, 0]
    return grid.coefficients(np.maximum(density, 0))


def _before_clipping(distribution: Bands, grid: RotationGrid) -> Bands:
    """The series whose positive part has the coefficients `distribution`.

    A truncated density rings below zero, and clipping alone would flatten its peaks. This is
    Nesterov's ascent on the dual of: the least ‖ρ‖ with ρ ≥ 0 and those coefficients.
    """
    series = ahead = distribution
    for step in range(_ASCENT_STEPS):
        found = _positive_part(ahead, grid)
        last, series = (
            series,
            [a + p - f for a, p, f in zip(ahead, distribution, found, strict=True)],
        )
        ahead = [
            new + step / (step + 3) * (new - old) for new, old in zip(series, last, strict=True)
        ]
    return series
