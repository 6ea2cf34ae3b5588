"""Writing STAR tables as RELION reads them: LF line ends, and nothing between the rows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.star.table import Table, quote

Column = np.ndarray | Sequence[str]


@dataclass
class OutputTable:
    """A table whose rows of tokens are made as they are written."""

    block: str
    labels: Sequence[str]
    rows: Iterable[Sequence[bytes]]
    is_loop: bool = True


def unchanged(table: Table) -> OutputTable:
    """`table` as it was read."""
    rows = ([line] for line in table.rows) if table.is_loop else table.tokens()
    return OutputTable(table.block, table.labels, rows, table.is_loop)


def as_table(table: OutputTable) -> Table:
    """A loop as it would be read back."""
    return Table(table.block, True, list(table.labels), [b" ".join(row) for row in table.rows])


def with_columns(
    block: str,
    table: Table | None,
    rows: Iterable[int] | None,
    columns: Mapping[str, Column],
) -> OutputTable:
    """`rows` of `table`, where `columns` replace those of the same label or come last."""
    new_rows = zip(*map(_tokens, columns.values()), strict=True)
    if table is None:
        return OutputTable(block, list(columns), new_rows)
    if not columns:
        return OutputTable(block, table.labels, table.tokens(rows))
    labels = table.labels + [label for label in columns if label not in table]
    positions = [at if (at := table.position(c)) is not None else labels.index(c) for c in columns]
    for label, position in zip(columns, positions, strict=True):
        labels[position] = label  # RELION knows a label in one letter case only

    def merged() -> Iterator[list[bytes]]:
        padding = [b""] * (len(labels) - len(table.labels))
        for tokens, new_tokens in zip(table.tokens(rows), new_rows, strict=True):
            tokens += padding
            for position, token in zip(positions, new_tokens, strict=True):
                tokens[position] = token
            yield tokens

    return OutputTable(block, labels, merged())


def without_columns(table: OutputTable, labels: Iterable[str]) -> OutputTable:
    """`table` less the columns `labels`, in any letter case. Its rows must be lists of tokens."""
    dropped = {label.lower() for label in labels}
    kept = [at for at, label in enumerate(table.labels) if label.lower() not in dropped]
    if len(kept) == len(table.labels):
        return table
    rows = ([row[at] for at in kept] for row in table.rows)
    return OutputTable(table.block, [table.labels[at] for at in kept], rows, table.is_loop)


def pairs(block: str, values: Mapping[str, object]) -> OutputTable:
    """A block with one value a label."""
    return OutputTable(block, list(values), [[quote(str(v)) for v in values.values()]], False)


def _tokens(values: Column) -> Iterable[bytes]:
    if not isinstance(values, np.ndarray) or values.dtype.kind in "OU":
        return map(quote, values)
    pattern = b"%.6f" if values.dtype.kind == "f" else b"%d"
    return (pattern % value for value in values)


def write_star(path: PathLike, tables: Iterable[OutputTable]) -> dict[str, int]:
    """Write `tables`, each as a block of its own. Returns the rows written in each loop."""
    written: dict[str, int] = {}
    with atomic_write(path) as file:
        for table in tables:
            file.write(f"\n# version 30001\n\ndata_{table.block}\n\n".encode())
            labels = [f"_{label}".encode() for label in table.labels]
            if table.is_loop:
                file.write(b"loop_\n")
                file.writelines(b"%s #%d\n" % (label, i) for i, label in enumerate(labels, 1))
                count = 0
                for row in table.rows:
                    file.write(b" ".join(row) + b"\n")
                    count += 1
                written.setdefault(table.block, count)
            else:
                (row,) = table.rows
                file.writelines(b"%s %s\n" % pair for pair in zip(labels, row, strict=True))
            file.write(b"\n")
    return written
