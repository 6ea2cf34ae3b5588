"""From the image on which a model was made to the voxels of the tomogram."""

import numpy as np

from aspire_orbit.storage.imod.model import Model

_FIRST_VOXEL = np.array([0.5, 0.5, 0.0])  # Its centre, in a model.
# Sizes that differ by less are of a trimmed image, or are just the reach of the points.
_LEAST_BINNING = 1.25


def to_voxels(model: Model, points: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
    """(n, 3) voxels from 0 in a tomogram of `size` (x, y, z), and what a user should be told."""
    if (model.size <= 0).any():
        unknown = "was saved with y and z swapped, and states no size. It is read as stored"
        return points - _FIRST_VOXEL, unknown * model.was_flipped
    made = f"was made on an image of {_spelt(model.size)}, and its tomogram has {_spelt(size)}"
    from_corner = points - _FIRST_VOXEL + 0.5
    for axes in ([0, 1, 2], [0, 2, 1]):
        if factor := _binning(model.size[axes], size):
            changes = ["y and z are swapped"] * (axes[1] == 2)
            changes += [f"the points are scaled by {factor:.4g}"] * (factor != 1)
            note = f"{made}, so {' and '.join(changes)}" if changes else ""
            return from_corner[:, axes] * factor - 0.5, note
    return points - _FIRST_VOXEL, (
        f"{made}, which no binning explains. It is read as stored: check that they belong together"
    )


def _binning(made_on: np.ndarray, size: np.ndarray) -> float | None:
    """The one factor from `made_on` to `size`, where binning drops a last partial voxel."""
    ratio = size.max() / made_on.max()
    whole = round(ratio) if ratio >= 1 else 1 / round(1 / ratio)
    others = [ratio] * bool(max(ratio, 1 / ratio) >= _LEAST_BINNING)
    for factor in (whole, *others):
        if (abs(made_on * factor - size) < max(factor, 1)).all():
            return float(factor)
    return None


def _spelt(size: np.ndarray) -> str:
    return " × ".join(map(str, size))
