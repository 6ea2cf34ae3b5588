"""Fitting a spherical mask to the density that the two half maps share."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import voxel_radii
from aspire_orbit.refinement import tuning


@dataclass(frozen=True)
class SphericalMask:
    """The ball that holds the molecule."""

    diameter: float
    """In voxels."""
    centre: np.ndarray | None = None
    """(x, y, z) in box lengths, if the molecule stands on a membrane. That would draw the centre
    of all the density to itself."""
    axis: np.ndarray | None = None
    """(x, y, z): the normal of that membrane."""

    @classmethod
    def of(cls, halves: np.ndarray, diameter: float) -> "SphericalMask":
        """From `(2, L, L, L)` unmasked half maps of a molecule about `diameter` voxels wide.

        What runs out of the box and is the same all round one axis is a membrane. The molecule is
        then outlined by the rest: the part of the map that changes about that axis.
        """
        size = halves.shape[-1]
        radii, shared = voxel_radii(size), np.prod(without_sphere(halves), axis=0)
        extent = _extent(shared, radii, diameter)
        is_outer = (radii > min(diameter, tuning.AT_THE_EDGE**2 * size) / 2) & (radii < size / 2)
        if extent < tuning.AT_THE_EDGE * size or shared[is_outer].sum() <= 0:
            return cls(extent)
        points = voxel_points(size)
        axis = _axis_of(halves[:, is_outer], points[is_outer], shared[is_outer])
        turning = np.prod(_without_means(halves, _rings(points, axis)), axis=0)
        if turning[is_outer].sum() > (1 - tuning.AXIAL_SHARE) * shared[is_outer].sum():
            return cls(extent)
        power = turning.clip(0) ** 2 * (radii < diameter / 2)  # Squared, so noise weighs little.
        centre = np.tensordot(power, points, 3) / (power.sum() + 1e-300)
        own_radii = np.linalg.norm(points - centre, axis=-1)
        extent = _extent(
            turning - tuning.MEMBRANE_ROUGHNESS * turning[is_outer].mean(), own_radii, diameter
        )
        return cls(
            float(np.clip(extent, tuning.MIN_MEMBRANE_MASK * diameter, diameter)),
            centre / size,
            axis,
        )

    def shape_of(self, volumes: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`(n, L, L, L)` maps less what wrong poses give too: the spherical average, a membrane.

        The maps are centred on the point `moved` of those that gave the mask, in box lengths.
        """
        if self.axis is not None:
            size = volumes.shape[-1]
            volumes = _without_means(volumes, _rings(voxel_points(size) + size * moved, self.axis))
        return without_sphere(volumes)


def without_sphere(volumes: np.ndarray) -> np.ndarray:
    """`(n, L, L, L)` maps, each less its spherical average."""
    return _without_means(volumes, np.rint(2 * voxel_radii(volumes.shape[-1])))


def voxel_points(size: int) -> np.ndarray:
    """`(L, L, L, 3)`: (x, y, z) from the box's centre, in voxels."""
    return np.moveaxis(np.indices((size,) * 3)[::-1] - size // 2, 0, -1)


def _axis_of(values: np.ndarray, points: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """The direction about which `(2, P)` values of the halves at `(P, 3)` points change least."""
    from scipy.optimize import minimize  # Slow to import, and only a membrane needs it.

    def change(axis: np.ndarray) -> float:
        return float(np.prod(_without_means(values, _rings(points, axis)), axis=0).sum())

    # It is near a principal axis: the shortest of a flat membrane, the longest of a small vesicle.
    axis, *across = sorted(np.linalg.eigh(points.T * shared @ points)[1].T, key=change)
    options = {"maxfev": tuning.AXIS_TRIALS, "initial_simplex": 0.1 * np.eye(3, 2)}
    tilt = minimize(
        lambda t: change(axis + t @ across), [0, 0], method="Nelder-Mead", options=options
    )
    return axis + tilt.x @ across


def _rings(points: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """A label for each ring about an axis. Rings are a voxel wide and half a voxel high."""
    heights = points @ (axis / np.linalg.norm(axis))
    widths = np.rint(np.sqrt(np.maximum(np.vecdot(points, points) - heights**2, 0)))
    return np.rint(2 * (heights - heights.min())) * (widths.max() + 1) + widths


def _without_means(volumes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each map less its mean over the voxels that have the same whole-number label."""
    labels = labels.astype(np.intp)
    counts = np.bincount(labels.ravel()).clip(1)
    means = np.array([np.bincount(labels.ravel(), each.ravel()) / counts for each in volumes])
    return volumes - means.astype(np.float32)[:, labels]


def _extent(shared: np.ndarray, radii: np.ndarray, diameter: float) -> float:
    """The diameter past which the halves' product is on the whole below `SOLVENT_POWER`."""
    usual = max(float(shared[radii < diameter / 2].mean()), 0)
    shells = np.rint(radii).astype(np.intp).ravel()
    excess = np.bincount(shells, shared.ravel() - tuning.SOLVENT_POWER * usual)[
        : len(radii) // 2 + 1
    ]
    return float(2 * np.cumsum(excess).argmax() + 1)
