"""What an input says about its particles, before any of their files is looked at."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from aspire_orbit.storage.lists.facts import equal_ids, numbered
from aspire_orbit.storage.lists.list_writer import ListWriter
from aspire_orbit.storage.lists.row_names import row_of
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star.values import StatedGrid
from aspire_orbit.storage.tomograms.table import TomogramTable

WHOLE_FILE = -1
_IN_STACK = re.compile(r"([0-9]{1,18})@(.*)")


@dataclass
class FileColumn:
    """The volume or image that each row names."""

    paths: list[str]  # absolute, each once
    files: np.ndarray  # (rows,) indices into `paths`
    slots: np.ndarray  # (rows,) place in a stack from 0, or WHOLE_FILE
    counts_from_zero: bool = False

    @classmethod
    def from_paths(cls, paths: list[str]) -> "FileColumn":
        """One whole file a row."""
        return cls(paths, np.arange(len(paths)), np.full(len(paths), WHOLE_FILE))

    @classmethod
    def from_names(cls, names: list[str], locate: Callable[[list[str]], list[str]]) -> "FileColumn":
        """From a STAR column, which is used up. `3@stack.mrc` is the third volume of a stack."""
        slots = np.full(len(names), WHOLE_FILE)
        zeros = {}
        for row in [row for row, name in enumerate(names) if "@" in name]:
            if in_stack := _IN_STACK.fullmatch(names[row]):
                slots[row], names[row] = int(in_stack[1]), in_stack[2]
                if not slots[row]:
                    zeros[row] = in_stack[0]
        from_zero = bool(zeros) and _are_runs_from_zero(numbered(names)[0], slots)
        if not from_zero:
            slots[slots != WHOLE_FILE] -= 1
            for row, name in zeros.items():
                names[row] = name  # so that it is reported, as a file that does not exist
        if len(set(names)) == len(names):
            return cls(locate(names), np.arange(len(names)), slots, from_zero)
        files, distinct = numbered(names)
        return cls(locate(distinct), files, slots, from_zero)

    def take(self, rows: np.ndarray) -> "FileColumn":
        """A column of `rows` alone, with only their files."""
        used, files = np.unique(self.files[rows], return_inverse=True)
        return FileColumn([self.paths[file] for file in used], files, self.slots[rows])

    def __getitem__(self, rows: np.ndarray) -> list[str]:
        """The names of `rows`, as a STAR file spells them."""
        places = zip(self.files[rows].tolist(), self.slots[rows].tolist(), strict=True)
        return [stack_name(self.paths[file], slot) for file, slot in places]


def _are_runs_from_zero(files: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether every stack is named from 0 on with no gap, which no count from 1 explains."""
    firsts = np.unique(equal_ids(files, numbers), return_index=True)[1]
    counts = np.bincount(files[firsts])
    return bool((numbers >= 0).all() and (numbers < counts[files]).all())


@dataclass(frozen=True, eq=False)
class Volumes:
    """Where each particle's box, CTF or images are stored."""

    paths: np.ndarray  # (n,) str objects
    slots: np.ndarray  # (n,)
    stamps: np.ndarray  # (n, 2) length and modification time

    def __getitem__(self, indices: np.ndarray) -> "Volumes":
        return Volumes(self.paths[indices], self.slots[indices], self.stamps[indices])

    def names(self) -> list[str]:
        """As a STAR file spells them."""
        return list(map(stack_name, self.paths, self.slots.tolist()))

    def state(self) -> bytes:
        """Bytes that change with the files."""
        return digest(self.paths.tolist()).encode() + self.slots.tobytes() + self.stamps.tobytes()


@dataclass
class Listing:
    """The rows of a STAR file, a folder or a stack that name stored boxes or images."""

    name: str  # for messages
    names_digest: str
    boxes: FileColumn
    transfers: FileColumn | None = None
    stated_grids: list[StatedGrid] = field(default_factory=lambda: [StatedGrid()])
    halves: np.ndarray | None = None
    premultiplied: bool = False
    star: StarInput | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass
class Source:
    """What writing an input's rows out again needs. It stays in the process that opened it."""

    star: StarInput | None
    files: list[str]  # all that is read besides the files in `columns`
    # For every input row: absolute paths, and whatever else makes the list stand alone.
    columns: dict[str, FileColumn | np.ndarray]
    turns: np.ndarray | None = None  # (rows, 3, 3) from the list's frame to the box's
    # What the optics table must say, for all rows or for each. None leaves it as it is.
    optics: dict[str, float | np.ndarray] | None = None
    origin_pixels: np.ndarray | None = None  # (rows,) Å a pixel of `rlnOriginX`; None is the box's
    writer: ListWriter | None = None
    tomograms: TomogramTable | None = None  # of picks and tilt stacks
    centred: np.ndarray | None = None  # (rows, 3) their coordinates, in Å from the centre
    parts: Sequence[tuple[str, int]] = ()  # if joined, each list's `names_digest` and rows


def digest(texts: Sequence[str]) -> str:
    """A hash of a sequence of strings."""
    step = 10_000
    result = hashlib.sha256()
    for start in range(0, len(texts), step):
        result.update("\0".join([*texts[start : start + step], ""]).encode(errors="surrogatepass"))
    return result.hexdigest()


def name_row(path: str, slot: int, row: int, list_name: str) -> str:
    """How messages name a particle's file."""
    return f"{stack_name(path, slot)} ({row_of(row, list_name)})"


def stack_name(path: str, slot: int) -> str:
    """The name of a volume as a STAR file spells it."""
    return path if slot == WHOLE_FILE else f"{slot + 1}@{path}"
