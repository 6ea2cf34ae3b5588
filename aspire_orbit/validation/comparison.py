"""Two maps, aligned and scored."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import array_of
from aspire_orbit.basis.crop import Crop, resample
from aspire_orbit.basis.fourier_ball import fourier_ball, lattice_values
from aspire_orbit.basis.grids import filter_boxes, shell_correlation, voxel_radii, wave_numbers
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.basis.registration import register
from aspire_orbit.errors import InputError

FSC_THRESHOLD = 0.143
"""Where the FSC of independent half maps gives the resolution."""
_CLEARLY_BETTER = 0.8, 0.005  # The share of the misfit that is left, and the least gain.
# Cycles a box, and bands. Finer detail hardly moves the best pose.
_ALIGNMENT_WAVES, _ALIGNMENT_BANDS = 12, 16


@dataclass(frozen=True)
class Comparison:
    """How a map matches a reference, inside the box's ball, after the best rotation and shift."""

    aligned: np.ndarray
    """The map on the reference's grid and in its pose."""
    relative_error: float
    """After the best positive scale and offset, as the grey scales of two maps rarely agree."""
    correlation: float
    """With both maps cut at a quarter cycle a voxel."""
    fsc: np.ndarray
    """By shell, in cycles a box."""
    mirror_correlation: float | None = None
    """The `correlation` of the map's mirror image, if that clearly fits better."""


def compare(volume: Any, reference: Any) -> Comparison:
    """Align a map to a reference, never by a mirror, and score it.

    Each is a path, a `Volume` or an array; their box sizes may differ. Two files are matched by
    their pixel sizes, and anything else must have the same field of view.
    """
    if all(isinstance(each, str | PathLike) for each in (volume, reference)):
        return compare_files(Path(volume), Path(reference))[0]
    volume, reference = (
        storage.read_map(each)[0] if isinstance(each, str | PathLike) else each
        for each in (volume, reference)
    )
    moving, fixed = (np.squeeze(array_of(each)).astype(np.float32) for each in (volume, reference))
    for name, values in (("map", moving), ("reference", fixed)):
        is_cube = values.ndim == 3 and len(set(values.shape)) == 1 and len(values) >= 8
        if not (is_cube and 0 < np.ptp(values) < np.inf):
            raise InputError(f"the {name} must be one finite cube of side 8 or more, and not flat")
    size = len(fixed)
    moving = moving if len(moving) == size else resample(moving[None], size)[0]
    moving = moving - np.median(moving)
    found = _scored(moving, fixed)
    (share, gain), misfit = _CLEARLY_BETTER, 1 - found.correlation
    if misfit > gain:
        mirrored = _scored(np.roll(moving[::-1], 1 - size % 2, axis=0), fixed).correlation
        if 1 - mirrored < min(share * misfit, misfit - gain):
            return replace(found, mirror_correlation=mirrored)
    return found


def _scored(moving: np.ndarray, fixed: np.ndarray) -> Comparison:
    """Aligns one `(L, L, L)` map to another of the same hand, and scores it."""
    size = len(fixed)
    ball = fourier_ball(min(_ALIGNMENT_WAVES, (size - 1) // 2), _ALIGNMENT_BANDS, 1.0)
    spectra = (lattice_values(each / each.std(), ball.radius) for each in (moving, fixed))
    rotation, shift = register(ball, next(spectra), next(spectra))
    aligned = pose_volume(moving, rotation, shift * size)
    fixed = filter_boxes(fixed, wave_numbers(size) < size / 2)  # No turned map has the corners.

    inside = voxel_radii(size) <= size / 2 - 1
    smooth = filter_boxes(np.array([aligned, fixed]), wave_numbers(size) <= size / 4)
    a, b = (each[inside].astype(float) for each in (aligned, fixed))
    residual = b.std() * np.sqrt(1 - max(np.corrcoef(a, b)[0, 1], 0) ** 2)
    return Comparison(
        aligned,
        float(residual / np.sqrt(np.mean(b**2))),
        float(np.corrcoef(smooth[:, inside])[0, 1]),
        shell_correlation(aligned * inside, fixed * inside),
    )


def compare_files(path: Path, reference_path: Path) -> tuple[Comparison, float | None]:
    """Also gives the side of the reference in Å. Maps of other fields of view are cut or padded."""
    (volume, pixel), (reference, reference_pixel) = map(storage.read_map, (path, reference_path))
    side = reference_pixel and reference_pixel * len(reference)
    if pixel and side:
        size = round(side / pixel)
        if not 1 / 3 < size / len(volume) < 3:
            raise InputError(
                f"{path} spans {pixel * len(volume):g} Å and {reference_path} {side:g} Å. "
                "Correct the pixel size in the header that is wrong."
            )
        larger, smaller = max(size, len(volume)), min(size, len(volume))
        window = Crop(larger, smaller, smaller)
        volume = (window.apply if size < len(volume) else window.adjoint)(volume[None])[0]
    try:
        return compare(volume, reference), side
    except InputError as error:
        raise InputError(f"{path} and {reference_path}: {error}") from None


def last_shell(fsc: np.ndarray, threshold: float) -> float:
    """Where an FSC first falls below a threshold, in cycles a box, and at least 1."""
    below = np.flatnonzero(fsc < threshold)
    if not len(below):
        return len(fsc) - 1
    shell = below[0]
    return max(1.0, float(shell - (threshold - fsc[shell]) / (fsc[shell - 1] - fsc[shell])))
