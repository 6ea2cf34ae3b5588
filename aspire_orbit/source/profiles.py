"""Radial profiles about places in a tomogram, from a few thousand voxels each."""

from contextlib import suppress
from itertools import pairwise

import numpy as np

from aspire_orbit.storage.files.streams import FAULTS
from aspire_orbit.storage.tomograms.files import TomogramFiles

_CORE_ANGSTROM, _CORE_VOXELS = 25.0, 1.5  # The radius of the innermost ball is the larger one.
_GROWTH = 1.25  # From one shell's radius to the next.
_SHELL_VOXELS = 400  # Drawn for each shell; a small one has fewer distinct ones.
_WIDTH = 2  # Shells on each side of a step.


class RadialSteps:
    """Steps at all radii up to `reach` voxels, for solid and for hollow particles."""

    def __init__(self, reach: float, pixel_size: float) -> None:
        self.reach = reach
        core = max(_CORE_ANGSTROM / pixel_size, _CORE_VOXELS)
        count = max(int(np.log(reach / core) / np.log(_GROWTH)) + 1, 2 * _WIDTH)
        radii = np.r_[0, core * _GROWTH ** np.arange(count)]
        rng = np.random.default_rng(0)
        shells = []
        for inner, outer in pairwise(radii):
            points = rng.standard_normal((_SHELL_VOXELS, 3))
            lengths = np.cbrt(rng.uniform(inner**3, outer**3, _SHELL_VOXELS))
            points *= (lengths / np.linalg.norm(points, axis=1))[:, None]
            shells.append(np.unique(np.rint(points[:, ::-1]).astype(np.int32), axis=0)[:, ::-1])
        self._offsets = np.ascontiguousarray(np.concatenate(shells).T)
        self._starts = np.cumsum([0, *map(len, shells[:-1])])
        edges, shell = np.arange(1, count - _WIDTH + 1)[:, None], np.arange(count)
        within = shell < edges
        self._inner = np.r_[within, within & (shell >= edges - _WIDTH)].T.astype(float)
        self._outer = np.tile(~within & (shell < edges + _WIDTH), (2, 1)).T.astype(float)

    def at(self, tomogram: TomogramFiles, centres: np.ndarray) -> np.ndarray:
        """`(m, steps)` the mean inside each step less that outside, about `(m, 3)` voxels.

        The unit is the standard deviation there, so that gold and grey scales do not count. It is
        NaN where the tomogram has nothing to tell.
        """
        found = np.full((len(centres), self._inner.shape[1]), np.nan)
        sizes = np.array(tomogram.shape[::-1], np.uint32)
        is_inside = ((centres >= 0) & (centres < sizes)).all(1)
        points = centres[is_inside].T.astype(np.int32)[:, :, None] + self._offsets[:, None]
        # A negative index is a huge one when it is unsigned.
        is_known = (points.view(np.uint32) < sizes[:, None, None]).all(0)
        # The pass names a file that cannot be read.
        with suppress(*FAULTS), np.errstate(all="ignore"):
            values = tomogram.values_at(*(points * is_known))
            counts = np.add.reduceat(is_known, self._starts, 1, float)
            values -= values[:, :1].copy()
            values *= is_known
            sums, total = np.add.reduceat(values, self._starts, 1), counts.sum(1)
            variance = np.einsum("mp,mp->m", values, values) / total - (sums.sum(1) / total) ** 2
            inner, outer = (sums @ side / (counts @ side) for side in (self._inner, self._outer))
            found[is_inside] = (inner - outer) / np.sqrt(variance)[:, None]
        return np.where(np.isfinite(found), found, np.nan)
