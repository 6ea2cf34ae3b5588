"""The columns of a table as numbers, with those of each row's optics group."""

from collections.abc import Iterable, Sequence

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star import values
from aspire_orbit.storage.star.table import Table

_PART_ROWS = 20_000  # Parsed at a time, which bounds the memory.
_LARGEST = 1e12  # past any length, angle or count, and safe to square or make whole


class Rows:
    """A table and its optics, which take precedence. Failures are `FileFault`s."""

    def __init__(self, table: Table, optics: Table | None = None) -> None:
        self.table = table
        self.optics = Rows(optics) if optics else None
        self._numbers: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.table.rows)

    def __contains__(self, label: str) -> bool:
        return label in self.table or (self.optics is not None and label in self.optics)

    def has(self, labels: Iterable[str]) -> bool:
        """Whether all of `labels` are there."""
        return all(label in self for label in labels)

    def texts(self, label: str) -> list[str]:
        """A column of the table itself."""
        if label not in self.table:
            raise self._lacks(label)
        return self.table.columns([label])[label]

    def load(self, labels: Iterable[str]) -> None:
        """Parse several columns in one pass, and in parts, so that little text is held."""
        wanted = [label for label in labels if label in self.table and label not in self._numbers]
        loaded = {label: np.empty(len(self)) for label in wanted}
        for start in range(0, len(self) if wanted else 0, _PART_ROWS):
            part = range(start, min(start + _PART_ROWS, len(self)))
            texts = self.table.columns(wanted, part)
            for label, column in loaded.items():
                column[start : part.stop] = values.numbers(texts, label, self.table.block, start)
        self._numbers |= loaded

    def own(self, labels: Sequence[str]) -> dict[str, np.ndarray]:
        """(rows,) numbers under those of `labels` that the table itself has, NaN where absent."""
        self.load(labels)
        return {label: self._numbers[label] for label in labels if label in self.table}

    def lenient(self, label: str, default: float | None = None) -> np.ndarray:
        """(rows,) numbers, NaN where a row has none. With no `default` the column must exist."""
        if self.optics is not None and label in self.optics:
            column = self._from_optics(self.optics, label)
        elif label in self.table:
            column = self.own([label])[label]
        elif default is None:
            raise self._lacks(label)
        else:
            return np.full(len(self), default, float)
        return np.where(abs(column) < _LARGEST, column, np.nan)

    def numbers(self, label: str, default: float | None = None) -> np.ndarray:
        """As `lenient`, but each row must have a number."""
        column = self.lenient(label, default)
        if len(lacking := np.flatnonzero(np.isnan(column))):
            raise FileFault(
                f"has no usable number for {label} in row {lacking[0] + 1} of "
                f"data_{self.table.block}. Write one there, or remove the row"
            )
        return column

    def positive(self, label: str) -> np.ndarray:
        """As `numbers`, for a size or a voltage."""
        column = self.numbers(label)
        if len(bad := np.flatnonzero(column < 1 / _LARGEST)):
            raise FileFault(
                f"has {column[bad[0]]:g} for {label} in row {bad[0] + 1} of "
                f"data_{self.table.block}. Write the true, positive value"
            )
        return column

    def vectors(self, labels: Sequence[str], default: float | None = None) -> np.ndarray:
        """(rows, len(labels)) as `numbers`."""
        self.load(labels)
        return np.stack([self.numbers(label, default) for label in labels], axis=1)

    def _from_optics(self, optics: "Rows", label: str) -> np.ndarray:
        """`(n,)` a column of the optics table, by each row's group."""
        joined = values.join_optics(self.own([values.GROUP]), optics.own([values.GROUP, label]))
        if values.GROUP in self.table and values.GROUP in optics:
            return joined[label]
        if len(np.unique(joined[label])) > 1:
            raise FileFault(
                f"has optics groups that differ in {label}, but does not say which row is in "
                f"which. Add {values.GROUP}"
            )
        return np.full(len(self), joined[label][0])

    def _lacks(self, label: str) -> FileFault:
        return FileFault(f"has no {label} for data_{self.table.block}. Add that column")
