"""`compare` from files to a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from aspire_orbit import storage
from aspire_orbit.storage.volumes.maps import read_origin, write_placed_map
from aspire_orbit.validation.comparison import compare_files
from aspire_orbit.validation.map_comparison import Comparison
from aspire_orbit.validation.model_comparison import ModelComparison


def compare_into(
    path: Path, reference: Path, output: Path | None, overwrite: bool
) -> tuple[Comparison, float | None]:
    """As `compare_files`. `output` gets the aligned map, where a viewer shows the reference."""
    if output is None:
        return compare_files(path, reference)
    storage.refuse_replacing_inputs([output], [path, reference])
    storage.refuse_existing([output], overwrite)
    result, side = compare_files(path, reference)
    if isinstance(result, ModelComparison):
        volume, pixel_size = storage.read_map(path)
        assert pixel_size and side
        size = max(len(volume), round(side / pixel_size))
        sections = _posed_sections(volume, result.matrix, result.shift / pixel_size, size)
        origin = result.model.centre - size // 2 * pixel_size
        write_placed_map(output, sections, size, pixel_size, origin)
    else:
        size = len(result.aligned)
        pixel_size = side and side / size
        write_placed_map(output, result.aligned, size, pixel_size, read_origin(reference))
    return result, side


def _posed_sections(
    volume: np.ndarray, rotation: np.ndarray, shift: np.ndarray, size: int
) -> Iterator[np.ndarray]:
    """`r ↦ map(gᵀ (r + shift))` on `size` voxels a side. It uses `volume` up.

    By cubic splines, as the exact transform of a large map takes 16 times its memory.
    """
    solvent, centre = float(np.median(volume[0])), len(volume) // 2
    splines = ndimage.spline_filter(volume, output=volume, mode="mirror")
    plane = np.indices((size, size))[::-1] - size // 2
    for z in range(size):
        points = np.stack([*plane, np.full((size, size), z - size // 2)]) + shift[:, None, None]
        voxels = np.tensordot(rotation.T, points, 1)[::-1] + centre
        yield ndimage.map_coordinates(splines, voxels, cval=solvent, prefilter=False)
