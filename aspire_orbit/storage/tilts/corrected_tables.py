"""An input's STAR tables with corrected optics in them, in the columns that RELION reads."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aspire_orbit.storage.lists.facts import equal_ids, rows_of_each
from aspire_orbit.storage.lists.kinds import SCALE
from aspire_orbit.storage.lists.listing import FileColumn, Source
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.results.relion_output import relion_tables
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table, table_of
from aspire_orbit.storage.star.values import GROUP, PREMULTIPLIED
from aspire_orbit.storage.star.writer import Column, as_table, with_columns
from aspire_orbit.storage.tilts.optics import DEFOCUS, is_inverted

Numbers = Mapping[str, np.ndarray]
_GROUP_NAME = "rlnOpticsGroupName"


def ctf_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that a correction can change, one value a record."""
    is_negative = is_inverted(records["inverted"], records["premultiplied"])
    columns = {SCALE: np.where(is_negative, -records["scale"], records["scale"])}
    if records["has_ctf"].any():
        columns[DEFOCUS], columns["rlnDefocusV"] = records["defocus_u"], records["defocus_v"]
        columns["rlnDefocusAngle"] = np.degrees(records["defocus_angle"])
        columns["rlnPhaseShift"] = np.degrees(records["phase_shift"])
    return columns


def changed_columns(listed: Rows, rows: np.ndarray, new: Numbers) -> dict[str, np.ndarray]:
    """Whole columns with the `new` values in `rows`, less those that are as `listed` has them."""
    changed = {}
    for label, values in new.items():
        stated = DEFOCUS if label == "rlnDefocusV" and label not in listed else label
        column = np.nan_to_num(listed.lenient(stated, float(label == SCALE)))
        # Without a column for V it follows U, whose correction may be another.
        lacks_v = stated != label and DEFOCUS in changed
        if lacks_v or not np.allclose(column[rows], values, rtol=1e-12, atol=1e-9):
            column[rows] = values
            changed[label] = column if values.dtype.kind == "f" else column.astype(int)
    return changed


def corrected_source(source: Source, rows: np.ndarray, columns: Numbers, flags: Numbers) -> Source:
    """`source`, with `columns` in the particles' `rows` and with `flags` in their optics groups.

    It has an optics table even if the input has none, since RELION reads the flags only there.
    """
    star = source.star
    if star is None:  # A bare stack.
        images = source.columns[labels.IMAGE]
        count = len(images.files if isinstance(images, FileColumn) else images)
        particles = table_of("particles", {GROUP: [1] * count})
        star = StarInput("", [particles], particles, count)
    listed, every = star.rows(), np.arange(len(star.particles.rows))
    facts = {k: v for k, v in (source.optics or {}).items() if k != PREMULTIPLIED}
    changed = changed_columns(listed, rows, columns)
    tables = relion_tables(star, every, dict(changed), facts)
    optics, particles = (
        as_table(next(t for t in tables if t.block == block)) for block in ("optics", "particles")
    )
    optics.remove(changed)
    stated = {label: values for label, values in flags.items() if label in listed or values.any()}
    if stated:
        particles, optics = _with_flags(particles, optics, rows, stated)
    others = [t for t in star.tables if t is not star.particles and t is not star.optics]
    star = replace(star, tables=[*others, optics, particles], particles=particles, optics=optics)
    return replace(source, star=star, optics=facts)


def _with_flags(
    particles: Table, optics: Table, rows: np.ndarray, flags: Numbers
) -> tuple[Table, Table]:
    """Each group gets the `flags` of its `rows`, and is split where they differ."""
    groups, numbers = (Rows(table).numbers(GROUP).astype(int) for table in (particles, optics))
    names = Rows(optics).texts(_GROUP_NAME)
    place_of = {number: place for place, number in enumerate(numbers.tolist())}
    known, origins, taken = [*place_of], [*place_of.values()], set[int]()
    settings = {label: (Rows(optics).lenient(label, 0) > 0).tolist() for label in flags}
    parts = rows_of_each(equal_ids(groups[rows], *flags.values())) if len(rows) else []
    # The largest part of a group keeps its number.
    for part, group in sorted(
        ((part, int(groups[rows[part[0]]])) for part in parts), key=lambda each: -len(each[0])
    ):
        place = place_of[group]
        if group in taken:
            origins.append(place)
            known.append(max(known) + 1)
            names.append(f"{names[place]}_{known[-1]}")
            groups[rows[part]], place = known[-1], len(known) - 1
        taken.add(group)
        for label, values in flags.items():
            settings[label][place : place + 1] = [bool(values[part[0]])]
    columns: dict[str, Column] = {GROUP: np.array(known), _GROUP_NAME: names}
    columns |= {label: np.array(values, int) for label, values in settings.items()}
    particles = as_table(with_columns("particles", particles, None, {GROUP: groups}))
    particles.remove(flags)
    return particles, as_table(with_columns("optics", optics, origins, columns))
