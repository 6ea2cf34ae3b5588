"""Which file holds each tomogram of a list of picks, and what is stated about its size."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from glob import escape, glob
from typing import Protocol

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named, uncompressed_name
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.results.published import RESULT_MAP
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.text_rows import read_lines
from aspire_orbit.storage.tomograms.files import TomogramFiles
from aspire_orbit.storage.tomograms.finding import files_in, find_table, list_stem
from aspire_orbit.storage.tomograms.naming import NameIndex, stem
from aspire_orbit.storage.tomograms.ome_zarr import is_zarr
from aspire_orbit.storage.tomograms.opening import open_tomogram
from aspire_orbit.storage.tomograms.table import TomogramTable, locate_stated

_SUFFIXES = (".mrc", ".rec", ".em", ".map")
_TIFF = (".tif", ".tiff")  # found only to be refused as what they are
_USUAL_FOLDERS = ("", "tomograms", "Tomograms", "reconstruction", "../reconstruction")
_FILE_LABELS = (labels.WHOLE_TOMOGRAM, *labels.HALF_TOMOGRAMS)
_Paths = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Tomogram:
    """A tomogram's voxels, and what a `tomograms.star` says of it. Unknown numbers are NaN."""

    name: str  # as that table, or else its file, has it
    files: TomogramFiles
    series_pixel: float  # Å
    voxel: float  # Å
    extent: np.ndarray  # (3,) x, y, z in Å


class Finder(Protocol):
    """Knows where the tomograms of a list are."""

    @property
    def table(self) -> TomogramTable | None:
        """The `tomograms.star` that lists them."""

    def open(self, name: str, row: int, is_nameless: bool) -> Tomogram:
        """The tomogram `name`, first used in `row`. Raises an `InputError` that names it."""


@dataclass
class _Offer:
    """The tomograms of one source, by name."""

    where: str
    names: list[str]
    paths: list[_Paths]
    is_given: bool = False
    index: NameIndex = field(init=False)

    def __post_init__(self) -> None:
        self.index = NameIndex(self.names)


class Chooser:
    """Finds the tomograms `names` of a list. One source serves them all.

    The folders `near` are searched after the usual ones.
    """

    def __init__(
        self,
        star: StarInput,
        names: list[str],
        given: PathLike | None,
        data_folder: PathLike | None,
        near: Sequence[str] = (),
    ) -> None:
        self._near = [os.path.abspath(folder) for folder in near]
        self._star, self._names, self._data_folder = star, names, data_folder
        self._given = None if given is None else os.path.abspath(given)
        self.table = table = find_table(star, given, data_folder)
        self._table_files = (
            _whole_or_halves([table.paths(f) for f in _FILE_LABELS]) if table else []
        )
        offers = []
        for offer in (offer for offer in self._offers() if offer.names):
            offers.append(offer)
            if offer.is_given or any(map(offer.index.has, names)):
                offers = [offer]
                break
        if not offers:
            raise InputError(
                f"{star.name} is a pick list, and the files of its tomograms were not found. Give "
                "--tomograms: a tomograms.star that names them, a Dynamo map file, a tomogram or "
                "a folder of them."
            )
        self._offer = offers[0]

    def open(self, name: str, row: int, is_nameless: bool) -> Tomogram:
        """The tomogram `name`, first used in `row`. Raises an `InputError` that names it."""
        offer, table = self._offer, self.table
        with faults_named(f"The tomogram {name} (row {row + 1} of {self._star.name})"):
            place = offer.index.find(name)
            if place is None and len(offer.names) == len(self._names) == 1:
                place = self._only_one(name, is_nameless)
            if place is None:
                raise FileFault(
                    f"is not among the tomograms of {offer.where}, such as {offer.names[0]}. "
                    "Give --tomograms that has it"
                )
            paths = offer.paths[place]
            listed = table.index.find(name) if table else None
            if table and listed is None:
                listed = table.index.find(offer.names[place])
        with faults_named(f"{' with '.join(paths)} (the tomogram {name} of {self._star.name})"):
            files = open_tomogram(paths)
        if table is None or listed is None:
            return Tomogram(stem(paths[0]), files, math.nan, math.nan, np.full(3, np.nan))
        pixel = table.optional(labels.SERIES_PIXEL)[listed]
        sizes = np.array([table.optional(label)[listed] for label in labels.TOMOGRAM_SIZE])
        # The binning is that of the table's own files.
        is_own = paths == self._table_files[listed]
        binning = table.optional("rlnTomoTomogramBinning")[listed] if is_own else math.nan
        return Tomogram(table.names[listed], files, pixel, pixel * binning, pixel * sizes)

    def _only_one(self, name: str, is_nameless: bool) -> int | None:
        """A single tomogram serves a list of one, if the user chose it or the list names none."""
        offer = self._offer
        if not (is_nameless or offer.where == self._given == offer.paths[0][0]):
            return None
        warning = (
            f"The picks of {name} are cut from {offer.paths[0][0]}, which has another name. "
            "If that is wrong, give --tomograms."
        )
        if not (is_nameless and offer.is_given) and warning not in self._star.warnings:
            self._star.warnings.append(warning)
        return 0

    def _offers(self) -> Iterator[_Offer]:
        """The sources of files, best first."""
        given, table = self._given, self.table
        of_table = []
        if table:
            found = {n: p for n, p in zip(table.names, self._table_files, strict=True) if p}
            is_given = bool(given and uncompressed_name(given).endswith(".star"))
            of_table = [_Offer(table.path, list(found), list(found.values()), is_given)]
        if given and os.path.isdir(given) and not is_zarr(given):
            inside = [offer for offer in of_table if os.path.dirname(offer.where) == given]
            yield from [_folder(given), *inside, _folder(os.path.join(given, "tomograms"))]
            yield from self._tiffs([given, os.path.join(given, "tomograms")])
            return
        if given and (is_zarr(given) or uncompressed_name(given).endswith(_SUFFIXES + _TIFF)):
            yield _Offer(given, [given], [(given,)], True)
            return
        if given and not uncompressed_name(given).endswith(".star"):
            yield self._map_file(given)
            return
        yield from [*of_table, self._own_columns()] if given else [self._own_columns(), *of_table]
        folder = os.path.dirname(os.path.abspath(self._star.name))
        if all(name.isdigit() for name in self._names):
            maps = files_in(folder, ".doc")
            maps = [p for p in maps if os.path.basename(p)[:-4] == list_stem(self._star)] or maps
            if len(maps) == 1:
                yield self._map_file(maps[0])
        yield self._names_as_paths()
        bases = [self._data_folder, folder, os.path.dirname(table.path) if table else None]
        folders = [
            os.path.abspath(os.path.join(base, usual))
            for base in filter(None, bases)
            for usual in _USUAL_FOLDERS
        ]
        folders += self._near
        yield from map(_folder, folders)
        yield from self._tiffs(folders)

    def _tiffs(self, folders: list[str]) -> Iterator[_Offer]:
        """The TIFF files of each folder in which one has the name of a tomogram."""
        for folder in folders:
            paths = files_in(folder, *_TIFF)
            names = [os.path.splitext(os.path.basename(path))[0] for path in paths]
            offer = _Offer(folder, names, [(path,) for path in paths])
            if any(map(offer.index.has, self._names)):
                yield offer

    def _own_columns(self) -> _Offer:
        """The lists that we write name the file in each row."""
        star, table = self._star, self._star.particles
        label = labels.TOMOGRAM if labels.TOMOGRAM in table else labels.MICROGRAPH
        found = {}
        if any(its in table for its in _FILE_LABELS):
            columns = table.columns([label, *_FILE_LABELS])
            blank = [""] * len(table.rows)
            located = [
                locate_stated(columns.get(its, blank), self._locator(star.name))
                for its in _FILE_LABELS
            ]
            names = columns.get(label, [self._names[0]] * len(blank))
            found = {n: p for n, p in zip(names, _whole_or_halves(located), strict=True) if p}
        return _Offer(star.name, list(found), list(found.values()))

    def _names_as_paths(self) -> _Offer:
        names = [name for name in self._names if uncompressed_name(name).endswith(_SUFFIXES)]
        paths = Locator(self._star.name, self._data_folder, []).locate(names) if names else []
        found = {n: (p,) for n, p in zip(names, paths, strict=True) if os.path.isfile(p)}
        return _Offer(self._star.name, list(found), list(found.values()))

    def _map_file(self, path: str) -> _Offer:
        """Dynamo's: a number and a path on each line."""
        found: dict[str, str] = {}
        with faults_named(path):
            for line, text in read_lines(path):
                if text[0] in "#%":
                    continue
                number, *rest = text.split(None, 1)
                if not (rest and number.isascii() and number.isdigit()):
                    raise FileFault(
                        f"has no tomogram number and path in line {line}. Give a Dynamo map file, "
                        "a tomograms.star, a tomogram or a folder of them"
                    )
                name = rest[0].strip().strip("\"'")
                if found.setdefault(number.lstrip("0") or "0", name) != name:
                    raise FileFault(f"has tomogram {number} again in line {line}. Remove one")
        self._star.files.append(path)
        paths = self._locator(path).locate(list(found.values())) if found else []
        return _Offer(path, list(found), [(path,) for path in paths], True)

    def _locator(self, path: str) -> Locator:
        return Locator(path, self._data_folder, self._star.warnings)


def _folder(folder: str) -> _Offer:
    paths = [
        p for p in files_in(folder, *_SUFFIXES) if not RESULT_MAP.fullmatch(os.path.basename(p))
    ]
    # Where both are there, the MRC file is the faster to read.
    stores, stems = glob(os.path.join(escape(folder), "*.zarr")), set(map(stem, paths))
    paths += sorted(path for path in stores if stem(path) not in stems)
    return _Offer(folder, [os.path.basename(path) for path in paths], [(path,) for path in paths])


def _whole_or_halves(columns: list[list[str | None]]) -> list[_Paths]:
    """The whole tomogram's path, or those of its halves if only they exist."""
    return [
        (first, second)
        if first and second and not (whole and os.path.exists(whole))
        else (whole,)
        if whole
        else ()
        for whole, first, second in zip(*columns, strict=True)
    ]
