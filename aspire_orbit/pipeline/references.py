"""The user's reference maps and models, on the grid of the particles."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import array_of
from aspire_orbit.basis.atoms import atom_density
from aspire_orbit.basis.crop import rescale
from aspire_orbit.basis.grids import voxel_radii
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.storage.atomic_models import is_model, read_model

_MOST_UNLIKE = 4  # Times wider or narrower than the boxes.


def listed(given: Any) -> list[Any]:
    """None, one reference, a sequence of them or a `Volume` stack, as a list."""
    if given is None:
        return []
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    if not (hasattr(given, "asnumpy") or hasattr(given, "__array__")):
        check_type("reference", given, str | PathLike, "a path, a Volume or an array")
    is_stack = not isinstance(given, str | PathLike) and array_of(given).ndim == 4
    return [given[i] for i in range(len(given))] if is_stack else [given]


def on_grid(given: Any, source: VolumeSource) -> np.ndarray:
    """`(L, L, L)` with its own contrast, the solvent at zero, and the same point at the centre.

    A map that states no pixel size is taken to span the same field as the boxes.
    """
    if isinstance(given, str | PathLike) and is_model(given):
        return _of_model(given, source)
    if isinstance(given, str | PathLike):
        name, (volume, pixel_size) = str(given), storage.read_map(given)
    else:
        name, volume = "the reference", np.squeeze(array_of(given))
        pixel_size = getattr(given, "pixel_size", None)
    is_cube = volume.ndim == 3 and len(set(volume.shape)) == 1 and len(volume) >= 8
    if not (is_cube and np.isfinite(volume).all() and np.ptp(volume)):
        raise InputError(f"{name} must be one finite cube of side 8 or more, and not flat")
    size = len(volume)
    step = source.pixel_size / pixel_size if pixel_size and source.pixel_size else size / source.L
    if not 1 / _MOST_UNLIKE < step * source.L / size < _MOST_UNLIKE:
        raise InputError(
            f"{name} spans {size * (pixel_size or 1):g} Å and the particles' boxes "
            f"{source.L * (source.pixel_size or 1):g} Å. Correct the pixel size that is wrong."
        )
    solvent = np.median(volume[voxel_radii(size) > 0.45 * size])
    placed = rescale(volume.astype(np.float32) - solvent, source.L, step)
    return placed * np.float32(1 / (abs(placed).max() + 1e-30))


def _of_model(path: str | PathLike[str], source: VolumeSource) -> np.ndarray:
    """An atomic model's density, with its own axes and its centre of mass at the centre."""
    model = read_model(path)
    if not source.pixel_size:
        raise InputError(f"{path} is a model, so the particles need a pixel size. Give one.")
    side = source.L * source.pixel_size
    offsets = model.positions - model.centre
    # Its ends may reach past a tight box, but not its bulk.
    if np.median(abs(offsets).max(1)) > side / 2 or model.diameter < 2 * source.pixel_size:
        raise InputError(
            f"The model {path} is {model.diameter:.0f} Å wide and the particles' boxes {side:g} Å. "
            "Correct their pixel size, or give the model of what they show."
        )
    density = atom_density(offsets, model.weights, source.L, source.pixel_size)
    return density / abs(density).max()
