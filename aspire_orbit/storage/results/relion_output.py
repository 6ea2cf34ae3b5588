"""Particle lists in RELION's layout since 3.1, fresh or on top of the input's tables."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.results.found_poses import checked_halves
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.values import GROUP, PREMULTIPLIED, numbers
from aspire_orbit.storage.star.writer import (
    Column,
    OutputTable,
    unchanged,
    with_columns,
    without_columns,
    write_star,
)

Columns = dict[str, Column]

# RELION demands these, though it uses none of them with 3-D CTF volumes.
_MICROSCOPE = dict(zip(labels.MICROSCOPE, ("300", "2.7", "0.1"), strict=True))
# RELION moves these to the optics table, and turns pixels into Å, only in a list that has none.
_OF_GROUPS = (*labels.MICROSCOPE, "rlnBeamTiltX", "rlnBeamTiltY")
_PIXEL_SIZE = "rlnImagePixelSize"
_IN_PIXELS = ("rlnHelicalTrackLength", *(f"{label}Prior" for label in labels.PIXEL_ORIGINS))
_GRID_LABELS = ("rlnImagePixelSize", "rlnImageSize", "rlnDetectorPixelSize", "rlnMagnification")


def write_particle_list(
    path: PathLike,
    image_names: Sequence[PathLike],
    size: int,
    pixel_size: float,
    *,
    ctf_names: Sequence[PathLike] | None = None,
    premultiplied: bool = False,
    halves: ArrayLike | None = None,
) -> None:
    """Write a new list of boxes with the names as given, and with `halves` of 0 or 1."""
    columns: Columns = {labels.IMAGE: [os.fspath(name) for name in image_names]}
    if ctf_names is not None:
        columns[labels.CTF] = [os.fspath(name) for name in ctf_names]
    if halves is not None:
        columns[labels.SUBSET] = checked_halves(halves, len(image_names)) + 1
    facts = {_PIXEL_SIZE: pixel_size, "rlnImageSize": size, labels.DIMENSIONS: 3}
    if premultiplied:
        facts[PREMULTIPLIED] = 1
    write_star(path, relion_tables(None, np.arange(len(image_names)), columns, facts))


def relion_tables(
    star: StarInput | None,
    rows: np.ndarray,
    columns: Columns,
    facts: Mapping[str, float | np.ndarray] | None,
    dropped: Sequence[str] = (),
) -> list[OutputTable]:
    """`columns`, on top of `rows` of the input's particles less the columns `dropped`.

    With `facts`, the optics table is made complete and gets them: one number for all, or one
    for each of the input's rows. Otherwise it stays as it was.
    """
    particles, optics = (star.particles, star.optics) if star else (None, None)
    optics_tables = [unchanged(optics)] if optics else []
    if facts is not None:
        groups, known = _groups(star, rows)
        columns = columns | {GROUP: groups}
        if not (particles and (labels.MICROGRAPH in particles or labels.TOMOGRAM in particles)):
            # relion_refine groups its noise estimates by this column.
            columns[labels.MICROGRAPH] = ["tomogram"] * len(groups)
        optics_columns = _optics_columns(star, known, groups, rows, facts)
        optics_tables = [with_columns("optics", optics, None, optics_columns)]
        if particles and not optics and _PIXEL_SIZE in optics_columns:
            pixel_of = dict(zip(known, map(float, optics_columns[_PIXEL_SIZE]), strict=True))
            pixels = np.array([pixel_of[group] for group in groups.tolist()])
            columns = _in_angstrom(particles, rows, pixels, dropped) | columns
    others = [t for t in star.tables if t is not particles and t is not optics] if star else []
    others = [table for table in others if table.rows or table.block.lower() != "particles"]
    # RELION 5 writes its general block first. Others come last, where they cannot hide ours.
    return [
        *(unchanged(table) for table in others if table.block.lower() == "general"),
        *optics_tables,
        without_columns(with_columns("particles", particles, rows.tolist(), columns), dropped),
        *(unchanged(table) for table in others if table.block.lower() != "general"),
    ]


def _in_angstrom(
    table: Table, rows: np.ndarray, pixel_sizes: np.ndarray, dropped: Sequence[str]
) -> Columns:
    """RELION 3.1's columns for the lengths that `rows` of an older list give in pixels."""
    old = [label for label in _IN_PIXELS if label not in dropped and f"{label}Angst" not in table]
    return {
        f"{label}Angst": np.nan_to_num(values[rows]) * pixel_sizes
        for label, values in Rows(table).own(old).items()
    }


def _groups(star: StarInput | None, rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The optics group of each particle, and of each row of the optics table."""
    if star is None:
        return np.ones(len(rows), int), [1]
    stated = _group_numbers(star.particles)
    if star.optics is None:
        groups = (_microscope_numbers(star.particles) if stated is None else stated)[rows]
        return groups, np.unique(groups).tolist() or [1]
    known = _group_numbers(star.optics)
    if known is None:
        known, stated = np.arange(1, len(star.optics.rows) + 1), None
    return np.full(len(rows), known[0]) if stated is None else stated[rows], known.tolist()


def _group_numbers(table: Table) -> np.ndarray | None:
    """None unless every row has a number that RELION accepts."""
    if GROUP not in table:
        return None
    values = numbers(table.columns([GROUP]), GROUP, table.block)
    is_valid = (values >= 0) & (values < 2**31) & (values == values.round())
    return values.astype(int) if is_valid.all() else None


def _microscope_numbers(table: Table) -> np.ndarray:
    """A group from 1 for each microscope, beam tilt and grid, where each row states them."""
    if not (stated := table.columns([*_OF_GROUPS, *_GRID_LABELS])):
        return np.ones(len(table.rows), int)
    return numbered(map(" ".join, zip(*stated.values(), strict=True)))[0] + 1


def _optics_columns(
    star: StarInput | None,
    known: list[int],
    groups: np.ndarray,
    rows: np.ndarray,
    facts: Mapping[str, float | np.ndarray],
) -> Columns:
    """What the input's optics table lacks, and `facts` where it has them wrong."""
    stated = (
        star.optics.columns(["rlnOpticsGroupName", *_MICROSCOPE, *facts])
        if star and star.optics
        else {}
    )
    used, firsts = np.unique(groups, return_index=True)
    first_rows = dict(zip(used.tolist(), rows[firsts].tolist(), strict=True))
    microscope = {label: [text] * len(known) for label, text in _MICROSCOPE.items()}
    of_groups = labels.MICROSCOPE if star and star.optics else _OF_GROUPS
    for place, group in enumerate(known):
        row = first_rows.get(group, 0)
        in_row = star.particles.columns(of_groups, range(row, row + 1)) if star else {}
        for label, (text,) in in_row.items():
            microscope.setdefault(label, [text] * len(known))[place] = text
    columns: Columns = {GROUP: np.array(known)}
    columns["rlnOpticsGroupName"] = [f"opticsGroup{group}" for group in known]
    columns |= microscope | stated
    for label, fact in facts.items():
        values = [np.take(fact, first_rows.get(group, 0), mode="clip") for group in known]
        texts = [f"{value:.8g}" for value in values]
        for row, old in enumerate(numbers(stated, label, "optics") if label in stated else ()):
            if old == values[row] or known[row] not in first_rows:
                texts[row] = stated[label][row]
        columns[label] = texts
    return columns
