"""RELION's and Warp's `tomograms.star`: one row a tomogram."""

import os
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.parser import read_star
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.writer import OutputTable, unchanged, with_columns
from aspire_orbit.storage.tomograms.naming import NameIndex

_PATH_LABELS = (labels.SERIES_FILE, labels.WHOLE_TOMOGRAM, *labels.HALF_TOMOGRAMS)


class TomogramTable:
    """A list of tomograms. Its faults are `InputError`s that name it."""

    def __init__(
        self,
        path: str,
        data_folder: PathLike | None,
        warnings: list[str],
        tables: list[Table] | None = None,
    ) -> None:
        self.path = os.path.abspath(path)
        self._data_folder, self._warnings = data_folder, warnings
        self._located: dict[str, list[str | None]] = {}
        with faults_named(path):
            self.tables = tables or read_star(path)
            named = [table for table in self.tables if labels.TOMOGRAM in table and table.rows]
            table = next(
                (t for t in named if t.block.lower() == "global"), named[0] if named else None
            )
            if table is None:
                raise FileFault(f"has no table with {labels.TOMOGRAM}. Give a tomograms.star")
            self.rows = Rows(table)
            self.names = self.rows.texts(labels.TOMOGRAM)
            if len(set(self.names)) < len(self.names):
                twice = next(name for name in self.names if self.names.count(name) > 1)
                raise FileFault(
                    f"lists the tomogram {twice} twice. Give a list with one row for each"
                )
        self.index = NameIndex(self.names)

    def optional(self, label: str) -> np.ndarray:
        """(tomograms,) a size, NaN where it is not stated or not positive."""
        with faults_named(self.path):
            column = self.rows.lenient(label, np.nan)
        return np.where(column > 1e-6, column, np.nan)

    def paths(self, label: str) -> list[str | None]:
        """Each tomogram's absolute path under `label`, None where it has none."""
        if label not in self._located:
            self._located[label] = self._locate(label, self._data_folder, self._warnings)
        return self._located[label]

    def block(self, name: str) -> Table | None:
        """The block of a tilt series that follows in the same file."""
        return self._blocks.get(name)

    def stands_alone(self) -> bool:
        """Whether its tilt series are found from its own place, whatever the working folder."""
        if labels.SERIES_FILE not in self.rows:
            return True
        names = [name.replace("\\", "/") for name in self.rows.texts(labels.SERIES_FILE)]
        pairs = [(n, p) for n, p in zip(names, self.paths(labels.SERIES_FILE), strict=True) if p]
        folder = os.path.dirname(self.path)
        while True:
            tried = [os.path.join(folder, name) for name, _ in pairs]
            if any(map(os.path.exists, tried)) or folder == os.path.dirname(folder):
                found = [os.path.realpath(path) for _, path in pairs]
                return list(map(os.path.realpath, tried)) == found
            folder = os.path.dirname(folder)

    def moved_to(self, path: str, series: Mapping[str, OutputTable]) -> list[OutputTable]:
        """Its tables for a file at `path`, which also holds new tilt `series`, by tomogram."""
        table = self.rows.table
        columns = {
            label: [found or "" for found in self._locate(label, self._data_folder, [])]
            for label in _PATH_LABELS
            if label in table
        }
        if labels.SERIES_FILE in columns:
            columns[labels.SERIES_FILE] = [
                path if name in series or old == self.path else old
                for name, old in zip(self.names, columns[labels.SERIES_FILE], strict=True)
            ]
        # Without that column RELION takes the blocks by their order, so each keeps its place.
        tables = [
            with_columns(t.block, t, None, columns)
            if t is table
            else series.get(t.block) or unchanged(t)
            for t in self.tables
        ]
        return tables + [new for name, new in series.items() if name not in self._blocks]

    @cached_property
    def _blocks(self) -> dict[str, Table]:
        return {t.block: t for t in self.tables if t is not self.rows.table and t.rows}

    def _locate(
        self, label: str, data_folder: PathLike | None, warnings: list[str]
    ) -> list[str | None]:
        names = self.rows.texts(label) if label in self.rows else [""] * len(self.names)
        return locate_stated(names, Locator(self.path, data_folder, warnings))


def locate_stated(names: list[str], locator: Locator) -> list[str | None]:
    """The absolute path of each name, None for one that stands for no value."""
    stated = [name for name in dict.fromkeys(names) if not values.is_absent(name)]
    found = dict(zip(stated, locator.locate(stated), strict=True)) if stated else {}
    return [found.get(name) for name in names]
