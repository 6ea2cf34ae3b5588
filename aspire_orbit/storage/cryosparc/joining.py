"""A job's particles, whose slots are spread over several files and joined by `uid`."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import yaml

from aspire_orbit.errors import InputError
from aspire_orbit.storage.cryosparc.dataset import UID, Fields, read_dataset, slot_of
from aspire_orbit.storage.files.locating import EXPORTED, Locator
from aspire_orbit.storage.files.streams import (
    FileFault,
    PathLike,
    faults_named,
    open_decompressed,
)

_PASSTHROUGH = "passthrough"
_ESSENTIAL = {"blob", "ctf"}
_JOB = re.compile(r"(?<![A-Za-z0-9])J[0-9]+")
_MAX_GROUP_BYTES = 1 << 20


@dataclass
class Particles:
    """The fields of all slots, in the order of the main file's rows."""

    fields: Fields
    files: dict[str, str] = field(default_factory=dict)  # the absolute path for each slot
    warnings: list[str] = field(default_factory=list)

    def add(self, path: str, other: Fields, slots: set[str], rows: np.ndarray) -> None:
        """Take the `rows` of `slots` from the fields of another file."""
        for name in (name for name in other if slot_of(name) in slots):
            self.fields[name], self.files[slot_of(name)] = other[name][rows], path

    def is_inherited(self, slot: str) -> bool:
        """Whether an earlier job made `slot`."""
        return _is_passthrough(self.files[slot])


def read_with_passthrough(path: str) -> Particles:
    """A `.cs` file, and the slots that it lacks from the passthrough files beside it."""
    main, own = read_dataset(path), Path(os.path.abspath(path))
    particles = Particles({UID: main[UID]})
    particles.add(str(own), main, _slots(main), np.arange(len(main[UID])))
    made = _slots(main)
    others = [p for p in own.parent.glob("*.cs") if _is_passthrough(str(p)) and p != own]
    job = _JOB.findall(own.name) or _JOB.findall(own.parent.name)
    obstacles: list[tuple[set[str], InputError]] = []
    for other_path in map(str, sorted(others, key=lambda p: (_JOB.findall(p.name) != job, p))):
        offered = _ESSENTIAL
        try:
            with faults_named(other_path):
                other = read_dataset(other_path)
                offered = _slots(other) - made
                # Those of micrographs and of the job's other outputs have other uids.
                if offered and np.isin(main[UID], other[UID]).any():
                    _inherit(particles, other_path, other, offered, _rows(main[UID], other[UID]))
        except InputError as error:
            obstacles.append((offered, error))
    for offered, obstacle in obstacles:
        lost = offered - particles.files.keys()
        if lost & _ESSENTIAL:
            raise obstacle
        if lost or offered is _ESSENTIAL:
            particles.warnings.append(f"{obstacle} Nothing is taken from it.")
    return particles


def read_group(path: str, data_folder: PathLike | None) -> Particles:
    """The slots that a `.csg` file lists, each from the file that it names."""
    warnings: list[str] = []
    slots_in: dict[str, set[str]] = {}
    for slot, metafile in _metafiles(path).items():
        slots_in.setdefault(metafile, set()).add(slot)
    particles = None
    for metafile in sorted(slots_in, key=_is_passthrough):
        (located,) = Locator(path, data_folder, warnings).locate([metafile])
        beside = os.path.join(os.path.dirname(os.path.abspath(path)), os.path.basename(located))
        if not (metafile.startswith(EXPORTED) or os.path.exists(located)):
            located = beside
        with faults_named(f"{located} (named by {path})"):
            fields = read_dataset(located)
            if lacking := slots_in[metafile] - _slots(fields):
                raise FileFault(f"has no slot {min(lacking)}. Export the particles again")
            if particles is None:
                particles = Particles({UID: fields[UID]}, warnings=warnings)
                rows = np.arange(len(fields[UID]))
            else:
                rows = _rows(particles.fields[UID], fields[UID])
            particles.add(located, fields, slots_in[metafile], rows)
    assert particles is not None
    return particles


def _metafiles(path: str) -> dict[str, str]:
    """The file for each slot."""
    with open_decompressed(path) as stream:
        text = stream.read(_MAX_GROUP_BYTES)
    try:
        group = yaml.load(text, yaml.BaseLoader)  # Gives nothing but text, lists and dicts.
        kind = group["group"]["type"]
        metafiles = {slot: result["metafile"] for slot, result in group["results"].items()}
        is_sound = metafiles and all(v.isprintable() for v in (kind, *metafiles.values()))
    except (yaml.YAMLError, RecursionError, LookupError, TypeError, AttributeError, ValueError):
        is_sound = False
    if not is_sound:
        raise FileFault(
            "is not a cryoSPARC result group, or is damaged. Give the .cs file beside it"
        )
    if kind not in ("particle", "template"):
        raise FileFault(f"is a group of type {kind!r}. Give that of the particles")
    return metafiles


def _inherit(
    particles: Particles, path: str, other: Fields, offered: set[str], rows: np.ndarray
) -> None:
    """Adds the new slots. An essential one that another file gave already must agree with it."""
    for slot in sorted(offered & _ESSENTIAL & particles.files.keys()):
        names = [name for name in other if slot_of(name) == slot and name in particles.fields]
        if any(other[name][rows].tobytes() != particles.fields[name].tobytes() for name in names):
            particles.warnings.append(
                f"The slot {slot} is taken from {particles.files[slot]}, though {path} has other "
                "values for the same particles. If that is wrong, give the job's .csg file."
            )
    particles.add(path, other, offered - particles.files.keys(), rows)


def _rows(wanted: np.ndarray, uids: np.ndarray) -> np.ndarray:
    """Where in `uids` each of `wanted` is. Both are uint64, so that none is rounded."""
    if np.array_equal(wanted, uids):
        return np.arange(len(uids))
    known, firsts, counts = np.unique(uids, return_index=True, return_counts=True)
    if len(lacking := wanted[~np.isin(wanted, known)]):
        raise FileFault(
            f"lacks {len(lacking):,} of the {len(wanted):,} particles, such as uid {lacking[0]}. "
            "Give files of one output of one job"
        )
    places = np.searchsorted(known, wanted)
    if len(repeated := wanted[counts[places] > 1]):
        raise FileFault(f"has uid {repeated[0]} in several rows. Export the particles again")
    return firsts[places]


def _slots(fields: Fields) -> set[str]:
    return {slot_of(name) for name in fields if name != UID}


def _is_passthrough(path: str) -> bool:
    return _PASSTHROUGH in os.path.basename(path)
