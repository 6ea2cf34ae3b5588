"""A map aligned to an atomic model, in both hands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aspire_orbit.basis.atoms import atom_density
from aspire_orbit.basis.crop import rescale
from aspire_orbit.basis.grids import (
    filter_boxes,
    radial_function,
    shell_means,
    to_fourier,
    wave_numbers,
)
from aspire_orbit.basis.registration import dense_centre
from aspire_orbit.errors import InputError
from aspire_orbit.storage.atomic_models import AtomicModel, read_model
from aspire_orbit.validation.hand import HandTest, judge_hand
from aspire_orbit.validation.map_comparison import (
    Comparison,
    best_pose,
    mirror_image,
    scored_at,
)

_MODEL_WAVES, _MODEL_BANDS = 16, 24  # With a model, the pose must suit the detail that has a hand.
_MODEL_BOX = 1.1, 2.0  # The least and the most, in diameters of the model.
_MODEL_VOXELS = 128  # At most. Larger maps are cropped in Fourier space.


@dataclass(frozen=True, repr=False, kw_only=True)
class ModelComparison(Comparison):
    """With an atomic model, whose density is the `reference`, with its centre of mass mid-box."""

    model: AtomicModel
    hand: HandTest
    shift: np.ndarray
    """`(3,)` in Å, with `aligned(r) = map(matrixᵀ (r + shift))` about the centres of the boxes."""


def compare_with_model(
    volume: np.ndarray, pixel_size: float | None, name: str, path: Path
) -> tuple[ModelComparison, float]:
    """Also gives the side in Å of the box that they were compared in."""
    model = read_model(path)
    if not pixel_size:
        raise InputError(f"{name} states no pixel size, which a comparison with a model needs.")
    span = len(volume) * pixel_size
    if not 1 / 10 < model.diameter / span < 2:
        raise InputError(
            f"{name} spans {span:g} Å, and the model {path} is {model.diameter:.0f} Å wide. "
            "Correct the map's pixel size, or give the model of what the map shows."
        )
    voxels = max(
        8, round(np.clip(span / model.diameter, *_MODEL_BOX) * model.diameter / pixel_size)
    )
    size, side = min(voxels, _MODEL_VOXELS), voxels * pixel_size
    # The molecule may lie anywhere in a box that is about to be cut.
    volume = volume.astype(np.float32, copy=False)
    coarse = rescale(volume, 32, len(volume) / 32) if len(volume) > 32 else volume
    offset = np.rint(dense_centre(coarse) * len(volume)).astype(int)
    volume = np.roll(volume, -offset[::-1], (0, 1, 2))
    volume -= np.median(volume[::2, ::2, ::2])
    moving = rescale(volume, size, voxels / size)
    fixed = atom_density(model.positions - model.centre, model.weights, size, side / size)

    (found, shift), (mirrored, _) = (
        _on_model(each, fixed) for each in (moving, mirror_image(moving))
    )
    hand = judge_hand(found.fsc, mirrored.fsc)
    if hand.verdict == "mirror":
        found = replace(found, mirror_correlation=mirrored.correlation)
    shift = shift * side + found.matrix @ offset * pixel_size
    return ModelComparison(**vars(found), model=model, hand=hand, shift=shift), side


def _on_model(moving: np.ndarray, fixed: np.ndarray) -> tuple[Comparison, np.ndarray]:
    """The better of the poses that suit the outline and the detail, and its shift."""
    trials = []
    for pair in ((moving, fixed), (_whitened(moving), _whitened(fixed))):
        rotation, shift = best_pose(*pair, _MODEL_WAVES, _MODEL_BANDS)
        trials.append((scored_at(moving, fixed, rotation, shift), shift))
    return max(trials, key=lambda trial: np.sum(trial[0].fsc.clip(0) ** 2))


def _whitened(volume: np.ndarray) -> np.ndarray:
    """With one power in every shell, so that each counts as it does in an FSC."""
    power = shell_means(abs(to_fourier(volume)) ** 2)
    weights = (power + 1e-6 * power.max()) ** -0.5
    return filter_boxes(volume, radial_function(weights, wave_numbers(len(volume))))
