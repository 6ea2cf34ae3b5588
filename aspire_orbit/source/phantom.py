"""A made-up molecule, for the demo and for tests."""

import numpy as np

from aspire_orbit.basis.grids import soft_ball

_DOMAINS = 7  # Of falling size, so that the molecule has no symmetry.
_BEADS = 60  # In the largest domain.


def phantom(size: int, seed: int = 0) -> np.ndarray:
    """`(size,) * 3`: folded chains of beads, in domains of unequal size, with no symmetry."""
    rng = np.random.default_rng(seed)
    centre, beads = np.zeros(3), []
    for share in np.linspace(1, 0.3, _DOMAINS):
        bead = centre
        for _ in range(int(share * _BEADS)):
            bead = bead + rng.normal(0, 0.07, 3) + 0.14 / share * (centre - bead)
            beads.append(bead)
        step = rng.normal(size=3) - 2 * centre
        centre = centre + 0.45 * step / np.linalg.norm(step)
    points = np.array(beads) - np.mean(beads, axis=0)
    points *= 0.36 * size / np.quantile(np.linalg.norm(points, axis=1), 0.98)
    axis = np.arange(size) - size // 2
    x, y, z = np.exp(-0.5 * ((axis - points.T[..., None]) / (size / 28)) ** 2)
    density = np.einsum("bz,by,bx->zyx", z, y, x, optimize=True)
    # Protein has one density, however many beads meet.
    return (np.tanh(density / 3) * soft_ball(size, size / 2 - 1, 2)).astype(np.float32)
