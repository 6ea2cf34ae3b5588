"""The tables of a list of any kind, from a STAR file, an optimisation set or pandas."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named
from aspire_orbit.storage.lists.list_writer import ListWriter
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.frames import tables_from_frames
from aspire_orbit.storage.star.parser import read_star
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table, first_value
from aspire_orbit.storage.tomograms.table import TomogramTable

_TABLE_NAME = "the table"
STOPGAP_X, M_X = "orig_x", "wrpCoordinateX1"
_PICK_LABELS = (labels.COORDINATES[0], labels.CENTRED[0], "ptmCoordinateX", STOPGAP_X, M_X)


@dataclass
class StarInput:
    """A list's tables, and where they came from."""

    name: str  # for messages; relative paths are looked for from here, as from a file
    tables: list[Table]
    particles: Table
    listed_rows: int  # as the input has them, before any conversion or check
    optics: Table | None = None
    files: list[str] = field(default_factory=list)  # the list, and the set that led to it
    set_values: dict[str, str] = field(default_factory=dict)  # the set's other files, located
    warnings: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)  # images that the list itself rules out
    writer: ListWriter | None = None
    tomograms: TomogramTable | None = None  # of joined lists, which is in no file

    def rows(self) -> Rows:
        """The particles' columns, joined with their optics."""
        return Rows(self.particles, self.optics)

    def halves(self) -> np.ndarray | None:
        """(rows,) 0 or 1, if the list has half sets."""
        if labels.SUBSET not in self.particles:
            return None
        subsets = self.particles.columns([labels.SUBSET])[labels.SUBSET]
        halves = values.read_halves(subsets)
        if halves is None and len(set(subsets)) > 1:
            self.warnings.append(
                f"{labels.SUBSET} in {self.name} is not 1 or 2 in every row, so it is not used."
            )
        return halves


Converter = Callable[[str, Sequence[Table], PathLike | None], StarInput | None]


def read_input(
    given: Any, data_folder: PathLike | None, converters: Sequence[Converter] = ()
) -> StarInput:
    """Read a list, or the one that an optimisation set points to, from a path or from pandas.

    Tables that list no particles in RELION's labels are offered to each of `converters`.
    """
    is_path = isinstance(given, str)
    name, warnings = given if is_path else _TABLE_NAME, list[str]()
    files, set_values = [os.path.abspath(name)] * is_path, {}
    with faults_named(name):
        tables = read_star(name) if is_path else tables_from_frames(given)
        is_set = any(labels.PARTICLES_FILE in table for table in tables) and not _lists(tables)
        if is_set:
            set_values = read_set(name, tables, data_folder, warnings)
            if labels.PARTICLES_FILE not in set_values:
                raise FileFault(
                    f"is an optimisation set with an empty {labels.PARTICLES_FILE}, so it has no "
                    "particles. Give the set of a picking or extraction job, or a list of picks"
                )
    if is_set:
        listed = set_values.pop(labels.PARTICLES_FILE)
        with faults_named(f"{listed} (the {labels.PARTICLES_FILE} of {name})"):
            name, tables = listed, read_star(listed)
        files.append(listed)
    with faults_named(name):
        for convert in () if _lists(tables) else converters:
            if star := convert(name, tables, data_folder):
                star.files = files
                star.warnings += _unread_rows(name, [], max(tables, key=lambda t: len(t.commented)))
                return star
        particles = _particle_table(tables)
        optics = _optics_table([table for table in tables if table is not particles])
    warnings += _unread_rows(name, tables, particles)
    listed_rows = len(particles.rows)
    return StarInput(name, tables, particles, listed_rows, optics, files, set_values, warnings)


def read_set(
    path: str, tables: Sequence[Table], data_folder: PathLike | None, warnings: list[str]
) -> dict[str, str]:
    """The absolute path of each file that an optimisation set names, by its label."""
    known = {label.lower(): label for label in (labels.PARTICLES_FILE, labels.TOMOGRAMS_FILE)}
    located = {}
    for label in (label for table in tables for label in table.labels):
        name = first_value(tables, label) or ""
        if label.lower().endswith("file") and not values.is_absent(name):
            (found,) = Locator(path, data_folder, warnings).locate([name])
            located[known.get(label.lower(), label)] = found
    return located


def _unread_rows(name: str, tables: Sequence[Table], particles: Table) -> list[str]:
    """Warnings on what looks like particles, but is not in the particle table."""
    found = [
        f"The {len(table.rows):,} picks in data_{table.block} of {name} are not used: the "
        f"particles are those of data_{particles.block}. To use them, give them as a list."
        for table in tables
        if table is not particles and table.rows and any(label in table for label in _PICK_LABELS)
    ]
    if lines := particles.commented:
        found.append(
            f"{len(lines):,} lines of {name} look like rows but start with #, so they are "
            f"comments. The first is line {lines[0]}. Put quotes around a name that starts with #."
        )
    return found


def _lists(tables: Sequence[Table]) -> list[Table]:
    named = [table for table in tables if labels.IMAGE in table]
    return named or [table for table in tables if any(label in table for label in _PICK_LABELS)]


def _particle_table(tables: Sequence[Table]) -> Table:
    """The one table that lists particles or picks. Anything else is refused, with advice."""
    named = _lists(tables)
    filled = [table for table in named if table.rows]
    if len(filled) == 1:
        return filled[0]
    if filled:
        blocks = ", ".join(f"data_{table.block}" for table in filled[:3])
        raise FileFault(f"has particles in several tables ({blocks}). Join them into one")
    if named:
        raise FileFault("lists no particles. Give a list with at least one row")
    if any(labels.TOMOGRAM in t or labels.TOMOGRAMS_FILE in t for t in tables):
        raise FileFault(
            "names tomograms but no particles: picks are needed. Give a list of picks or of "
            "particles as the input, and the list of tomograms as --tomograms"
        )
    raise FileFault(
        f"has no {labels.IMAGE} column and no coordinates. Give a list of particles or of picks"
    )


def _optics_table(tables: Sequence[Table]) -> Table | None:
    found = [table for table in tables if table.block.lower() == "optics" and table.rows]
    if len(found) > 1:
        raise FileFault("has several optics tables. Join them into one")
    return found[0] if found else None
