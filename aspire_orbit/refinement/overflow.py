"""Where a map's density runs out of the box, which tells a filament from a membrane."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.mask import voxel_points, without_sphere

_CAP = np.cos(np.radians(45))  # Both caps together are 29% of the sphere.


@dataclass(frozen=True)
class Overflow:
    """The density that both half maps have at the edge of the box, beyond its spherical average."""

    level: float
    """Its mean power over that of the whole map."""
    axis: np.ndarray
    """(x, y, z): the axis that it is round about, or else that along which most of it lies."""
    at_ends: float
    """The share of it within 45° of that axis, counting twice the end that has less."""

    @classmethod
    def of(cls, halves: np.ndarray, axis: np.ndarray | None = None) -> "Overflow":
        """From `(2, L, L, L)` unmasked half maps, and their axis if they are round about one."""
        size = halves.shape[-1]
        points = voxel_points(size)
        radii = np.linalg.norm(points, axis=-1) / (size / 2)
        power = np.prod(without_sphere(halves).clip(0), axis=0, dtype=float) + 1e-300
        is_outer = (radii > tuning.AT_THE_EDGE**2) & (radii < 1)
        level = power[is_outer].mean() / power[radii < 1].mean()
        directions = points[is_outer] / (radii[is_outer, None] * size / 2)
        # Squared, so that noise, which is everywhere, weighs little.
        shares = (power[is_outer] / power[is_outer].max()) ** 2
        shares /= shares.sum()
        if axis is None:
            axis = np.linalg.eigh(directions.T * shares @ directions)[1][:, -1]
        axis = axis / np.linalg.norm(axis)
        ends = (shares[directions @ end > _CAP].sum() for end in (axis, -axis))
        return cls(float(level), axis, 2 * float(min(ends)))
