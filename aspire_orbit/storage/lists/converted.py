"""Another program's list of 2-D images as RELION's two tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from aspire_orbit.storage.lists.facts import equal_ids
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.table import Table, table_of
from aspire_orbit.storage.star.values import GROUP
from aspire_orbit.storage.star.writer import Column, as_table, with_columns


def converted_input(
    name: str,
    columns: Mapping[str, Column],
    optics: Mapping[str, np.ndarray],
    *,
    apart: Sequence[np.ndarray] = (),
    kept: Table | None = None,
) -> StarInput:
    """The particles with `columns`, after those of the input that are `kept` as they are.

    `optics` has a finite number a row. Rows share an optics group where they agree in all of
    those and in each of `apart`, and the groups are numbered from 1 in the order of `apart[0]`.
    """
    count = len(columns[labels.IMAGE])
    groups = equal_ids(np.zeros(count), *optics.values(), *reversed(apart))
    firsts = np.unique(groups, return_index=True)[1]
    numbers = range(1, len(firsts) + 1)
    settings = {GROUP: numbers, "rlnOpticsGroupName": [f"opticsGroup{n}" for n in numbers]}
    settings |= {label: [f"{v:.7g}" for v in values[firsts]] for label, values in optics.items()}
    optics_table = table_of("optics", {**settings, labels.DIMENSIONS: [2] * len(firsts)})
    kept = kept if kept and kept.labels else None
    particles = as_table(with_columns("particles", kept, None, {**columns, GROUP: groups + 1}))
    return StarInput(name, [optics_table, particles], particles, count, optics_table)
