"""The optics groups of several lists, each with a number and a name of its own."""

from collections.abc import Sequence

import numpy as np

from aspire_orbit.storage.joining.columns import BEAM_TILT, FLAGS, with_values
from aspire_orbit.storage.joining.part import Part
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.values import GROUP
from aspire_orbit.storage.star.writer import Column, as_table, with_columns

GROUP_NAME = "rlnOpticsGroupName"
# RELION 3.0 has these in every row, and later ones read them only from the optics table.
_OF_GROUPS = (*labels.MICROSCOPE, *BEAM_TILT, *FLAGS)


def renumber_groups(parts: Sequence[Part]) -> list[dict[str, str]]:
    """Numbers the groups in use from 1, through all lists. Gives each list's new group names."""
    if not all(part.optics and GROUP in part.optics and GROUP in part.particles for part in parts):
        for part in parts:  # Picks, which need none.
            part.optics = None
            part.particles.remove([GROUP])
        return [{} for _ in parts]
    stated = [label for part in parts if part.optics for label in part.optics.labels]
    moved = list({label.lower(): label for label in (*_OF_GROUPS, *stated)}.values())
    count, taken, renamed = 0, set[str](), []
    for part in parts:
        optics = _regrouped(part, [label for label in moved if label.lower() != GROUP.lower()])
        old = optics.table.columns([GROUP_NAME]).get(GROUP_NAME, [])
        names = []
        for name in old:
            while name in taken:
                name = part.own(name)
            taken.add(name)
            names.append(name)
        columns: dict[str, Column] = {GROUP: count + 1 + np.arange(len(optics))}
        part.optics = with_values(optics.table, columns | ({GROUP_NAME: names} if names else {}))
        part.set({GROUP: count + 1 + Rows(part.particles).numbers(GROUP).astype(int)})
        renamed.append(dict(zip(old[::-1], names[::-1], strict=True)))
        count += len(optics)
    return renamed


def _regrouped(part: Part, moved: Sequence[str]) -> Rows:
    """The groups in use, split by the rows' columns `moved`, which become theirs.

    The rows are left with their group's place in that table.
    """
    assert part.optics is not None
    columns = part.particles.columns([label for label in moved if label not in part.optics])
    groups = Rows(part.particles).numbers(GROUP).tolist()
    of_row = numbered(map(repr, zip(groups, *columns.values(), strict=True)))[0]
    firsts = np.unique(of_row, return_index=True)[1].tolist()
    place_of = {group: at for at, group in enumerate(Rows(part.optics).numbers(GROUP).tolist())}
    places = [place_of[groups[row]] for row in firsts]
    values = {label: [texts[row] for row in firsts] for label, texts in columns.items()}
    part.particles.remove(moved)
    part.set({GROUP: of_row})
    return Rows(as_table(with_columns("optics", part.optics, places, values)))
