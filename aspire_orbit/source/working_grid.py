"""Large boxes are cropped as they are read, to what a run can use. Maps go back on their grid."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from aspire_orbit.basis.aspire_types import as_volume
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import LARGEST_AS_STORED, SubtomogramSource
from aspire_orbit.storage import Grid
from aspire_orbit.storage.volumes.resampling import resampled

if TYPE_CHECKING:
    from aspire.volume import Volume

_Source = TypeVar("_Source", bound=VolumeSource)
_FIELD = 1.8  # Diameters: room for shifts, for the CTF's spread and for a wider mask.
_PIXELS_ACROSS = 44  # The diameter. The search uses up to 20 waves across it.
_SIZES = (64, 80)


def on_working_grid(source: _Source, diameter: float | None) -> _Source:
    """`source` itself unless its boxes are large. `diameter` is the user's, in Å."""
    if not (isinstance(source, SubtomogramSource) and _is_large(source)):
        return source
    whole = source.particles.whole_grid()
    diameter = diameter or source.extent().diameter * source.particles.pixel_size
    window = min(whole.size, 2 * int(np.ceil(_FIELD * diameter / whole.pixel_size / 2)))
    side = window * whole.pixel_size
    size = min(int(np.clip(8 * round(side / diameter * _PIXELS_ACROSS / 8), *_SIZES)), window)
    return source.on_grid(Grid(size, side / size))


def on_grid_of_moments(source: _Source, size: int, pixel_size: float | None) -> _Source:
    """Large boxes on the grid that stored moments were made on."""
    if isinstance(source, SubtomogramSource) and _is_large(source) and pixel_size:
        return source.on_grid(Grid(size, pixel_size))
    return source


def regridding(source: VolumeSource | None) -> tuple[Grid, Grid] | None:
    """The grid that `source` is read on and that of its files, if they differ."""
    if not isinstance(source, SubtomogramSource):
        return None
    working, stored = source.particles.grid, source.particles.input_grid()
    return None if working.matches(stored) else (working, stored)


def density_scale(source: VolumeSource | None) -> float:
    """What keeps a map on the input's grey scale there: an image sums the voxels along its ray."""
    grids = regridding(source)
    return grids[1].pixel_size / grids[0].pixel_size if grids and source and source.has_tilts else 1


def noise_scale(source: VolumeSource | None) -> float:
    """The share of white noise's variance that the cropping leaves."""
    grids, dimensions = regridding(source), 2 if source and source.has_tilts else 3
    return (grids[1].pixel_size / grids[0].pixel_size) ** dimensions if grids else 1


def input_volume(
    maps: np.ndarray, source: VolumeSource | None, pixel_size: float | None
) -> "Volume":
    """`(..., L, L, L)` maps of `source` with voxels of `pixel_size`, on the grid of its files."""
    if (grids := regridding(source)) is None:
        return as_volume(maps, pixel_size)
    maps = resampled(maps * np.float32(density_scale(source)), *grids, 3)
    return as_volume(maps, grids[1].pixel_size)


def _is_large(source: SubtomogramSource) -> bool:
    return not source.is_picks and source.particles.whole_grid().size > LARGEST_AS_STORED
