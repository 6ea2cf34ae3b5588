"""One `tomograms.star` for several lists."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FileFault, PathLike
from aspire_orbit.storage.joining.columns import stacked, with_values
from aspire_orbit.storage.joining.optics import GROUP_NAME
from aspire_orbit.storage.joining.part import Part
from aspire_orbit.storage.lists.listing import FileColumn
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.writer import (
    Column,
    OutputTable,
    as_table,
    pairs,
    unchanged,
    with_columns,
    write_star,
)
from aspire_orbit.storage.tilts.geometry import series_table
from aspire_orbit.storage.tilts.optimisation_set import OptimisationSetWriter
from aspire_orbit.storage.tomograms.table import TomogramTable

_FILES = (labels.WHOLE_TOMOGRAM, *labels.HALF_TOMOGRAMS)
_IMAGES = (
    labels.MICROGRAPH,
    f"{labels.MICROGRAPH}Even",
    f"{labels.MICROGRAPH}Odd",
    "rlnTomoTiltSeriesName",
)
_GEOMETRY = (labels.SERIES_PIXEL, *labels.TOMOGRAM_SIZE, "rlnTomoHand")


class JoinedTomograms(TomogramTable):
    """A table that is in no file yet."""

    def stands_alone(self) -> bool:
        return False

    def moved_to(self, path: str, series: Mapping[str, OutputTable]) -> list[OutputTable]:
        own = {name: unchanged(block) for name in self.names if (block := self.block(name))}
        return super().moved_to(path, own | dict(series))


@dataclass(frozen=True)
class PickSetWriter:
    """Writes the tomograms of joined picks, and the set by which `particles.star` finds them."""

    table: JoinedTomograms
    names: tuple[str, ...] = OptimisationSetWriter.names

    def write(
        self, particles: ParticleList, poses: FoundPoses, folder: PathLike, final_folder: PathLike
    ) -> list[str]:
        final = os.path.abspath(final_folder)
        named = {
            labels.PARTICLES_FILE: os.path.join(final, "particles.star"),
            labels.TOMOGRAMS_FILE: os.path.join(final, "tomograms.star"),
        }
        tables = self.table.moved_to(named[labels.TOMOGRAMS_FILE], {})
        write_star(Path(folder, "tomograms.star"), tables)
        write_star(Path(folder, "optimisation_set.star"), [pairs("", named)])
        return []


def listed_tomograms(
    part: Part, names: Iterable[str]
) -> tuple[TomogramTable | None, dict[str, int]]:
    """The list's `tomograms.star`, and the row there of each of `names` that it has."""
    table, places = part.source.tomograms, {}
    for name in names if table else ():
        with suppress(FileFault):  # Its rows were skipped when the list was opened.
            if table and (place := table.index.find(name)) is not None:
                places[name] = place
    return table, places


def tomogram_key(table: TomogramTable | None, place: int | None, files: Sequence[str]) -> Hashable:
    """Equal for one tomogram: its geometry, and its `files` or else its tilt series."""
    key: list[Hashable] = [os.path.realpath(path) for path in files if not values.is_absent(path)]
    if table is None or place is None:
        return tuple(key)
    if not files:
        path, block = table.paths(labels.SERIES_FILE)[place], table.block(table.names[place])
        is_apart = path is not None and path != table.path
        key.append(os.path.realpath(path) if path and is_apart else block and tuple(block.rows))
    stated = table.rows.table.columns(_GEOMETRY, range(place, place + 1))
    return *key, *(f"{values.numbers(stated, label, 'global')[0]:.5g}" for label in stated)


def join_tomograms(
    name: str,
    parts: Sequence[Part],
    tomogram_names: Sequence[Mapping[str, str]],
    group_names: Sequence[Mapping[str, str]],
) -> tuple[JoinedTomograms | None, list[str]]:
    """The tomograms that the lists use, by their new names, and the columns that were dropped."""
    tables, blocks, done = [], [], set[str]()
    for part, renamed, groups in zip(parts, tomogram_names, group_names, strict=True):
        table, found = listed_tomograms(part, (old for old in renamed if renamed[old] not in done))
        if table is None or not found:
            continue
        places, names = [*found.values()], [renamed[old] for old in found]
        done.update(names)
        located = {
            label: [table.paths(label)[place] or "None" for place in places]
            for label in (*_FILES, labels.SERIES_FILE)
            if label in table.rows
        }
        for at, (place, new) in enumerate(zip(places, names, strict=True)):
            if block := _moved_series(table, place, new):
                blocks.append(block)
                if labels.SERIES_FILE in located:
                    located[labels.SERIES_FILE][at] = "None"
        located |= _absolute_images(table.rows.table, table.path, places)
        columns: dict[str, Column] = {labels.TOMOGRAM: names, **located}
        if GROUP_NAME in table.rows:
            old = table.rows.texts(GROUP_NAME)
            columns[GROUP_NAME] = [groups.get(old[place], old[place]) for place in places]
        tables.append(as_table(with_columns("global", table.rows.table, places, columns)))
    if not tables:
        return None, []
    joined, dropped = stacked("global", tables)
    return JoinedTomograms(f"the tomograms of {name}", None, [], [joined, *blocks]), dropped


def _moved_series(table: TomogramTable, place: int, name: str) -> Table | None:
    """A tilt series as a block of the joined table, unless its own file will do.

    RELION finds a series by its block's name, and its images from the working folder.
    """
    try:
        block = series_table(table, place)
    except InputError:  # Picks need none, and stacks without one were skipped.
        return None
    path = table.paths(labels.SERIES_FILE)[place] or table.path
    images = _absolute_images(block, path, range(len(block.rows)))
    if images or path == table.path or name != table.names[place]:
        return replace(with_values(block, images), block=name)
    return None


def _absolute_images(table: Table, path: str, rows: Iterable[int]) -> dict[str, list[str]]:
    """`rows` of those columns of tilt images that name existing files by relative paths."""
    found, wanted = {}, np.array([*rows])
    for label, names in table.columns(_IMAGES).items():
        column = FileColumn.from_names([*names], Locator(path, None, []).locate).take(wanted)
        absolute = column[np.arange(len(wanted))]
        if all(map(os.path.isfile, column.paths)) and absolute != [names[at] for at in wanted]:
            found[label] = absolute
    return found
