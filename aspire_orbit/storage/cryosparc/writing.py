"""`particles.cs` and `particles.csg`, for cryoSPARC's job Import Result Group."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from aspire_orbit.storage.cryosparc.alignments import POSED, is_3d_alignment
from aspire_orbit.storage.cryosparc.dataset import UID, Fields, slot_of, write_dataset
from aspire_orbit.storage.cryosparc.joining import Particles
from aspire_orbit.storage.cryosparc.labels import CTF_OF_ROWS
from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.locating import EXPORTED
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.kinds import SCALE
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.lists.star_input import read_input
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels, pixel_size
from aspire_orbit.storage.star.poses import euler_matrices
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.values import PHASE_FLIPPED, PREMULTIPLIED

DATASET_NAMES = _DATASET, _GROUP = ("particles.cs", "particles.csg")
# The rest of cryoSPARC's slot of poses, with values that say nothing.
_ONES = ("alpha", "alpha_min", "weight", "pose_ess", "shift_ess", "class_ess", "class_posterior")
_ZEROS = ("error", "error_min", "resid_pow", "slice_pow", "image_pow", "cross_cor")


@dataclass(frozen=True, eq=False)
class DatasetWriter:
    """Writes the input's rows again, with the poses and the CTFs that `particles.star` got."""

    given: Particles
    files: np.ndarray  # (rows,) indices into `paths`
    paths: list[str]  # of the stacks, absolute
    names: tuple[str, ...] = DATASET_NAMES

    def write(
        self, particles: ParticleList, poses: FoundPoses, folder: PathLike, final_folder: PathLike
    ) -> list[str]:
        rows = particles.rows[poses.indices]
        fields = {
            name: self._values(name, rows, final_folder)
            for name in self.given.fields
            # What was found against another map would contradict the new poses.
            if not (is_3d_alignment(slot_of(name)) or name.startswith("components"))
        }
        warnings = []
        if len(rows):
            # Taken from that list, so that the two cannot disagree on a repair or a unit.
            listed = read_input(os.path.join(folder, "particles.star"), None).rows()
            fields["blob/psize_A"] = listed.numbers(pixel_size.OPTICS).astype("f4")
            fields |= _repaired(fields, listed) | _alignments(listed)
            if any(listed.lenient(flag, 0).any() for flag in (PHASE_FLIPPED, PREMULTIPLIED)):
                warnings.append(
                    f"The images are phase-flipped or premultiplied, which {_DATASET} cannot "
                    "record. Extract them again before you go on in cryoSPARC."
                )
        write_dataset(Path(folder, _DATASET), fields)
        _write_group(Path(folder, _GROUP), fields)
        return warnings

    def _values(self, name: str, rows: np.ndarray, final_folder: PathLike) -> np.ndarray:
        """A field in `rows`, with text as bytes and with paths as an export has them."""
        if name == "blob/path":
            return np.array([_exported(p, final_folder) for p in self.paths])[self.files[rows]]
        values = self.given.fields[name][rows]
        if values.dtype.kind == "U":
            values = np.char.encode(values, "utf-8", "replace")
        start = os.path.dirname(self.given.files.get(slot_of(name), ""))
        return moved_paths(name, values, start, final_folder)


def moved_paths(name: str, values: np.ndarray, start: str, folder: PathLike) -> np.ndarray:
    """The field `name` of a dataset in `start`, for one in `folder`. Only exported paths change."""
    if not (name.endswith("path") and values.dtype.kind == "S" and values.ndim == 1):
        return values
    distinct, indices = np.unique(values, return_inverse=True)
    moved = [
        _exported(os.path.join(start, path[1:]), folder)
        if path.startswith(EXPORTED) and path.isprintable()
        else os.fsencode(path)
        for path in map(os.fsdecode, distinct.tolist())
    ]
    return np.array(moved, "S")[indices]


def _exported(path: str, folder: PathLike) -> bytes:
    """`path` from `folder`. Links among the folders are followed, as `..` would follow them."""
    real = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.fsencode(EXPORTED + os.path.relpath(real, os.path.realpath(folder)))


def _repaired(fields: Fields, listed: Rows) -> Fields:
    """The fields that a repair can change. Rows that it did not change keep their exact values."""
    repaired = {}
    for name, (label, factor) in CTF_OF_ROWS.items():
        if label in listed:
            new, old = listed.numbers(label) / factor, fields.get(name, np.zeros(len(listed)))
            repaired[name] = np.where(np.isclose(new, old, 0, 1e-5), old, new).astype("f4")
    scales = listed.numbers(SCALE, 1) * np.where(fields.get("ctf/scale", 1) < 0, -1, 1)
    inverted = (scales < 0) ^ (listed.numbers(labels.INVERTED, 0) > 0)
    if inverted.any() and not inverted.all():  # The smaller part gets the opposite sign.
        usual = inverted == (inverted.mean() > 0.5)
        signs = fields.get("blob/sign", np.full(len(listed), -1))
        sign = 1 if signs[usual].mean() > 0 else -1
        repaired["blob/sign"] = np.where(usual, sign, -sign).astype("f4")
    return repaired


def _alignments(listed: Rows) -> Fields:
    count, pixel_sizes = len(listed), listed.numbers(pixel_size.OPTICS)
    rotations = Rotation.from_matrix(euler_matrices(listed.vectors(labels.ANGLES))).inv()
    slot = {
        "split": (listed.numbers(labels.SUBSET) - 1).astype("u4"),
        "shift": (listed.vectors(labels.ORIGINS[:2]) / pixel_sizes[:, None]).astype("f4"),
        "pose": rotations.as_rotvec().astype("f4"),
        "psize_A": pixel_sizes.astype("f4"),
        "class": (listed.numbers(labels.CLASS, 1) - 1).astype("u4"),
        **dict.fromkeys(_ONES, np.ones(count, "f4")),
        **dict.fromkeys(_ZEROS, np.zeros(count, "f4")),
    }
    return {f"{POSED}/{name}": values for name, values in slot.items()}


def _write_group(path: Path, fields: Fields) -> None:
    slots = {slot_of(name) for name in fields if "/" in name}
    entry = {"metafile": EXPORTED + _DATASET, "num_items": len(fields[UID])}
    group = {
        "group": {
            "description": "Particles with the poses that aspire-orbit found.",
            "name": "particles",
            "title": "Posed particles",
            "type": "particle",
        },
        "results": {slot: entry | {"type": f"particle.{slot}"} for slot in slots},
    }
    with atomic_write(path) as file:
        file.write(yaml.safe_dump(group).encode())
