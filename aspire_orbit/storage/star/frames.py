"""STAR tables from and to pandas, in the shapes that `starfile` uses."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from aspire_orbit.storage.files.limits import MAX_PARTICLES
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star.table import Table, table_of, unquote
from aspire_orbit.storage.star.writer import OutputTable

_TEXT_LABEL_ENDINGS = ("name", "file", "image", "tomogram")


def tables_from_frames(frames: Any) -> list[Table]:
    """The tables of a `DataFrame`, or of a dict of those and of dicts of single values."""
    if not isinstance(frames, Mapping):
        frames = {"particles": frames}
    elif not any(hasattr(block, "items") for block in frames.values()):
        frames = {"": frames}  # a file with one block of pairs, such as an optimisation set
    return [_table(str(name), block) for name, block in frames.items()]


def frame_from_table(table: OutputTable) -> Any:
    """A `DataFrame` whose columns are numbers where they can be. Names stay text."""
    import pandas as pd

    rows = [[unquote(token) for token in row] for row in table.rows]
    frame = pd.DataFrame(rows, columns=list(table.labels))
    for label in table.labels:
        if not label.lower().endswith(_TEXT_LABEL_ENDINGS):
            with suppress(ValueError):
                frame[label] = pd.to_numeric(frame[label])
    return frame


def _table(name: str, block: Any) -> Table:
    """One block as a table: a DataFrame is a loop, and a dict a single row."""
    if not hasattr(block, "items"):
        raise FileFault(
            f"is a {type(block).__name__}. Give a path, a pandas DataFrame, or the dict of "
            "tables that starfile.read returns"
        )
    is_loop = hasattr(block, "columns")
    if is_loop and len(block) > MAX_PARTICLES:
        raise FileFault(f"is past the limit of {MAX_PARTICLES:,} rows. Split the list")
    items = [(str(label).removeprefix("_"), values) for label, values in block.items()]
    if len({label.lower() for label, _ in items}) < len(items):
        raise FileFault(f"has a label twice in {name}. Remove one of the two")
    if odd := [label for label, _ in items if len(label.split()) != 1]:
        raise FileFault(f"has the label {odd[0]!r}, which a STAR file cannot hold. Rename it")
    table = table_of(name, {label: map(_text, v if is_loop else [v]) for label, v in items})
    table.is_loop = is_loop
    return table


def _text(value: object) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{','.join(map(_text, value))}]"
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return str(value)
