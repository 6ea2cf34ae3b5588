"""A map's isosurface: three still pictures, and the small copy that `viewer.js` turns."""

from base64 import b64encode
from dataclasses import dataclass

import numpy as np
from skimage.measure import marching_cubes

from aspire_orbit.basis.crop import resample

_GRID, _SIDE = 48, 96  # Voxels of the page's copy, and pixels of a picture.
_ENCLOSED_POWER = 0.85  # The share of the map's power inside the first threshold.
_LIGHT = np.array([0.77, 0.5, -0.4])  # Towards the viewer, up and to the left.
_COLOUR = np.array([125, 180, 230])


@dataclass(frozen=True)
class Surface:
    """A map with the protein bright, cut to what its mask leaves."""

    density: np.ndarray
    """`(48, 48, 48)`, with the solvent at 0 and the peak at 1. All zero for a flat map."""
    solvent: float
    peak: float
    """These two are on the map's own grey scale."""
    level: float
    """The contour of `density` that holds most of its power, however much solvent there is."""

    @classmethod
    def of(cls, volume: np.ndarray) -> "Surface":
        """From an `(L, L, L)` map."""
        solvent = float(np.median(volume[::2, ::2, ::2]))
        cube = _without_margin(volume - solvent).astype(np.float32)
        if cube.max() <= 0:
            return cls(np.zeros((_GRID,) * 3, np.float32), solvent, solvent, 0.5)
        density = cube / cube.max()
        density = density if len(cube) == _GRID else resample(density[None], _GRID)[0]
        top = float(density.max())
        values = np.sort(density[density > 0])[::-1] / top
        power = np.cumsum(values**2, dtype=float)
        level = min(float(values[np.searchsorted(power, _ENCLOSED_POWER * power[-1])]), 0.9)
        return cls(density / top, solvent, solvent + top * float(cube.max()), level)

    @property
    def map_level(self) -> float:
        """The contour on the map's own grey scale."""
        return self.solvent + self.level * (self.peak - self.solvent)

    def encoded(self) -> str:
        """`density` from 0 to 1 as one byte a voxel, x fastest, in base 64."""
        return b64encode(np.rint(255 * self.density.clip(0, 1)).astype(np.uint8).tobytes()).decode()

    def views(self) -> np.ndarray:
        """`(3, 96, 96, 4)` RGBA pictures along z, y and x, laid out as the central slices are.

        Each is seen from the side that does not mirror the map. A flat map leaves them transparent.
        """
        pictures = np.zeros((3, _SIDE, _SIDE, 4), np.uint8)
        fine = resample(self.density[None], _SIDE)[0]
        if not fine.min() < self.level < fine.max():
            return pictures
        points, _, normals, _ = marching_cubes(fine, self.level)
        for axis, sign in enumerate((1, -1, 1)):
            order, signs = [axis, *np.delete(range(3), axis)], np.array([sign, 1, 1])
            _draw(pictures[axis], points[:, order] * signs, normals[:, order] * signs)
        return pictures[:, ::-1]


def _without_margin(volume: np.ndarray) -> np.ndarray:
    """The smallest centred cube that holds all but zeros, with a voxel to spare."""
    is_filled = volume != 0
    used = is_filled.any((0, 1)) | is_filled.any((0, 2)) | is_filled.any((1, 2))
    margin = max(min(used.argmax(), used[::-1].argmax(), len(volume) // 3) - 1, 0)
    return volume[(slice(margin, len(volume) - margin),) * 3]


def _draw(picture: np.ndarray, points: np.ndarray, normals: np.ndarray) -> None:
    """Shade `(n, 3)` vertices with outward normals, as (towards the viewer, up, right)."""
    # Wherever a pixel's ray meets the surface, marching cubes has put a vertex.
    on_rays = np.flatnonzero((points[:, 1:] % 1 == 0).all(1))
    on_rays = on_rays[np.argsort(-points[on_rays, 0])]
    pixels, first = np.unique(points[on_rays, 1:].astype(int) @ [_SIDE, 1], return_index=True)
    if not len(pixels):
        return
    height, diffuse = points[on_rays[first], 0], (normals[on_rays[first]] @ _LIGHT).clip(0, 1)
    distance = (height.max() - height) / (np.ptp(height) + 1)
    brightness = (0.3 + 0.75 * diffuse) * (1 - 0.4 * distance)
    colours = brightness[:, None] * _COLOUR + 45 * diffuse[:, None] ** 24
    picture.reshape(-1, 4)[pixels] = np.c_[colours.clip(0, 255), np.full(len(pixels), 255)]
