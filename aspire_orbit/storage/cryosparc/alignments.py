"""cryoSPARC's poses in RELION's columns."""

import re

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.storage.cryosparc.dataset import Fields, integers, numbers
from aspire_orbit.storage.cryosparc.joining import Particles
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import relion_angles_deg

POSED, _MULTI, _PLANAR = "alignments3D", "alignments3D_multi", "alignments2D"
_OF_ONE_CLASS = re.compile(r"alignments(?:3D)?_class(?:3D)?_([0-9]{1,6})")
_SHAPES = {"pose": (3,), "shift": (2,), "psize_A": (), "split": ()}


def is_3d_alignment(slot: str) -> bool:
    """Whether `slot` holds poses against some map."""
    return slot in (POSED, _MULTI) or bool(_OF_ONE_CLASS.fullmatch(slot))


def pose_columns(particles: Particles, pixel_sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Angles, origins, half sets and classes, by the latest job that found any."""
    fields = particles.fields
    slots = [s for s in particles.files if is_3d_alignment(s) and f"{s}/pose" in fields]
    slot = min(slots, key=lambda s: (particles.is_inherited(s), s != POSED), default=_PLANAR)
    if f"{slot}/pose" not in fields:
        return {}
    if slot not in (POSED, _PLANAR):
        fields, slot = _of_best_class(fields, slot, slots), POSED
    if slot == POSED:
        vectors = numbers(fields, f"{slot}/pose", (3,))
        angles = relion_angles_deg(Rotation.from_rotvec(vectors).inv().as_matrix())
        columns = dict(zip(labels.ANGLES, angles.T, strict=True))
    else:
        columns = {labels.ANGLES[2]: np.degrees(numbers(fields, f"{slot}/pose"))}
    if f"{slot}/shift" in fields:
        # The job's own pixels: it may have worked on a smaller box, or before a new extraction.
        own = numbers(fields, f"{slot}/psize_A") if f"{slot}/psize_A" in fields else pixel_sizes
        origins = numbers(fields, f"{slot}/shift", (2,)).T * np.where(own > 0, own, pixel_sizes)
        columns.update(zip(labels.ORIGINS, origins, strict=False))
    for name, label in (("split", labels.SUBSET), ("class", labels.CLASS)):
        if f"{slot}/{name}" in fields and np.ptp(values := integers(fields, f"{slot}/{name}")):
            columns[label] = values.astype(int) + 1
    return columns


def _of_best_class(fields: Fields, slot: str, slots: list[str]) -> Fields:
    """A classification as one slot `POSED`, with each row's most probable class."""
    if slot != _MULTI:
        by_number = {int(found[1]): s for s in slots if (found := _OF_ONE_CLASS.fullmatch(s))}
        classes = np.array(sorted(by_number))
        fields = _stacked(fields, [by_number[number] for number in classes])
    shape = fields[f"{_MULTI}/pose"].shape[1:2]
    if shape in ((), (0,)):
        raise FileFault(f"has no classes in {_MULTI}/pose. Export the particles again")
    best = numbers(fields, f"{_MULTI}/class_posterior", shape).argmax(1)
    chosen = {f"{POSED}/class": best if slot == _MULTI else classes[best]}
    for name, each in _SHAPES.items():
        if (values := fields.get(f"{_MULTI}/{name}")) is not None:
            has_axis = values.shape[1:] == (*shape, *each)
            chosen[f"{POSED}/{name}"] = values[np.arange(len(best)), best] if has_axis else values
    return chosen


def _stacked(fields: Fields, slots: list[str]) -> Fields:
    """A slot for each class as `_MULTI`, which has an axis for them."""
    stacked = {}
    for name, shape in (_SHAPES | {"class_posterior": ()}).items():
        if name == "class_posterior" or any(f"{slot}/{name}" in fields for slot in slots):
            values = np.stack([numbers(fields, f"{slot}/{name}", shape) for slot in slots], 1)
            stacked[f"{_MULTI}/{name}"] = (
                values.clip(0, 2).astype(int) if name == "split" else values
            )
    return stacked
