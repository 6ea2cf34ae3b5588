"""cisTEM's table of particles in RELION's labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aspire_orbit.storage.cistem.stacks import named_stacks, unnamed_stack
from aspire_orbit.storage.files.streams import FileFault, PathLike
from aspire_orbit.storage.lists.converted import converted_input
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels, pixel_size, values
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.writer import Column

_POSITION, _STACK, _SUBSET = "cisTEMPositionInStack", "cisTEMStackFilename", "cisTEMAssignedSubset"
_DEFOCUS, _MICROGRAPH = "cisTEMDefocus1", "cisTEMOriginalImageFilename"
_ACTIVITY, _OCCUPANCY, _PHASE = "cisTEMImageActivity", "cisTEMOccupancy", "cisTEMPhaseShift"
_ANGLES = ("cisTEMAnglePhi", "cisTEMAngleTheta", "cisTEMAnglePsi")
_SHIFTS = ("cisTEMXShift", "cisTEMYShift")
_MICROSCOPE = ("cisTEMMicroscopeVoltagekV", "cisTEMMicroscopeCsMM", "cisTEMAmplitudeContrast")
# Those that need only another name.
_OF_ROWS = dict(zip(_ANGLES, labels.ANGLES, strict=True)) | {
    _DEFOCUS: "rlnDefocusU",
    "cisTEMDefocus2": "rlnDefocusV",
    "cisTEMDefocusAngle": "rlnDefocusAngle",
    _PHASE: "rlnPhaseShift",
}
_OF_GROUPS = dict(zip(_MICROSCOPE, labels.MICROSCOPE, strict=True)) | {
    "cisTEMPixelSize": pixel_size.OPTICS,
    "cisTEMBeamTiltX": "rlnBeamTiltX",
    "cisTEMBeamTiltY": "rlnBeamTiltY",
}
_NUMBERS = (*_OF_ROWS, *_OF_GROUPS, *_SHIFTS, _SUBSET)


def from_cistem(
    name: str, tables: Sequence[Table], data_folder: PathLike | None
) -> StarInput | None:
    """The particles of a cisTEM list. None for any other file."""
    found = [t for t in tables if any(label.lower().startswith("cistem") for label in t.labels)]
    if not found:
        return None
    filled = [table for table in found if table.rows]
    if len(filled) != 1:
        raise FileFault(
            "has particles in several tables. Join them into one"
            if filled
            else "lists no particles. Give a list with at least one row"
        )
    table, warnings = filled[0], list[str]()
    rows = Rows(table)
    rows.load([*_NUMBERS, _POSITION, _ACTIVITY, _OCCUPANCY])
    if _DEFOCUS in rows and rows.numbers(_DEFOCUS).any():
        rows.vectors(_MICROSCOPE)  # A CTF needs them, and the message should have cisTEM's label.
    columns: dict[str, Column] = {labels.IMAGE: _image_names(name, rows, data_folder, warnings)}
    columns |= {new: rows.numbers(old) for old, new in _OF_ROWS.items() if old in rows}
    if 0 < abs(phases := rows.numbers(_PHASE, 0)).max() <= 2 * np.pi:
        # cisTEM writes radians and reads degrees, and no phase plate gives under 7° throughout.
        columns[_OF_ROWS[_PHASE]] = np.degrees(phases)
        warnings.append(
            f"{_PHASE} in {name} is at most {abs(phases).max():.3g}, so it is read as radians, "
            "which cisTEM writes. If it is in degrees, remove the column."
        )
    for shift, origin in zip(_SHIFTS, labels.ORIGINS, strict=False):
        columns[origin] = 0 - rows.numbers(shift, 0)
    if (subsets := rows.numbers(_SUBSET, 0)).max() >= 1:
        columns[labels.SUBSET] = subsets.astype(int)
    if micrographs := _names(rows, _MICROGRAPH):
        columns[labels.MICROGRAPH] = micrographs
    optics = {new: rows.numbers(old) for old, new in _OF_GROUPS.items() if old in rows}
    kept = replace(table)
    kept.remove([*_NUMBERS, _STACK, _MICROGRAPH])
    star = converted_input(name, columns, optics, kept=kept)
    star.warnings, star.left_out = warnings, _inactive(rows)
    return star


def _names(rows: Rows, label: str) -> list[str] | None:
    """A column of file names, unless cisTEM left it out or empty."""
    names = [text.strip() for text in rows.texts(label)] if label in rows else []
    return None if all(map(values.is_absent, names)) else names


def _image_names(
    name: str, rows: Rows, data_folder: PathLike | None, warnings: list[str]
) -> list[str]:
    places = rows.numbers(_POSITION) if _POSITION in rows else np.arange(1.0, len(rows) + 1)
    if len(bad := np.flatnonzero((places < 1) | (places != places.round()))):
        raise FileFault(
            f"has {places[bad[0]]:g} for {_POSITION} in row {bad[0] + 1}. Count images from 1"
        )
    if named := _names(rows, _STACK):
        files, stacks = numbered(named)
        paths = named_stacks(name, stacks, data_folder, warnings)
    else:
        files = np.zeros(len(rows), int)
        paths = [unnamed_stack(name, int(places.max()), data_folder, warnings)]
    return [f"{place:.0f}@{paths[file]}" for place, file in zip(places, files, strict=True)]


def _inactive(rows: Rows) -> dict[int, str]:
    """The rows that cisTEM's own reconstruction passes over."""
    unoccupied = np.flatnonzero(rows.numbers(_OCCUPANCY, 100) == 0).tolist()
    inactive = np.flatnonzero(rows.numbers(_ACTIVITY, 1) < 0).tolist()
    reasons = dict.fromkeys(unoccupied, "zero occupancy") | dict.fromkeys(inactive, "inactive")
    if len(reasons) == len(rows):
        raise FileFault(
            f"has no active row: each has a negative {_ACTIVITY} or a {_OCCUPANCY} of 0. "
            "Give the list of another class"
        )
    return reasons
