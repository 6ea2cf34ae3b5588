"""A checked list of particles of any kind, whose pixels are read on demand."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.accounting import check_rows
from aspire_orbit.storage.lists.facts import ParticleFacts
from aspire_orbit.storage.lists.listing import FileColumn, Source, digest
from aspire_orbit.storage.lists.stored_grids import StoredGrids
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.results import posed_rows
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.volumes.resampling import Grid

SKIP_BAD = "--skip-bad goes on without such particles."


@dataclass(eq=False, repr=False, kw_only=True)
class ParticleList(ABC):
    """The usable particles of an input. Made by `open_particles`; safe to read from threads.

    Boxes and picks have `read_box`; stacks and images have `read_tilts`.
    """

    kind: ClassVar[str]  # "boxes", "stacks", "picks" or "images"
    per_particle: ClassVar[tuple[str, ...]] = ()  # the fields of a kind that `take` indexes

    path: PathLike  # as given
    name: str  # for messages
    size: int  # of what is read, which need not be that of the files
    pixel_size: float
    rows: np.ndarray  # (n,) each particle's input row, from 0
    total_rows: int
    halves: np.ndarray | None  # (n,) 0 or 1
    facts: ParticleFacts
    names_digest: str
    source: Source | None
    stored: StoredGrids | None = None  # picks have none, as they are cut to `size`
    premultiplied: bool = False
    turned: bool = False  # whether the boxes were turned when they were cut
    transfer_layout: str | None = None  # of the CTF volumes: "cube", "half" or "weights"
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)  # why each input row was dropped

    def __getstate__(self) -> dict[str, Any]:
        """Workers get neither the STAR tables nor the messages, which grow with the whole list."""
        return vars(self) | {"source": None, "warnings": [], "skipped": [], "left_out": {}}

    @property
    def n(self) -> int:
        """The number of particles."""
        return len(self.rows)

    @property
    def has_transfer(self) -> bool:
        """Whether the particles have CTF volumes."""
        return self.transfer_layout is not None

    @property
    def grid(self) -> Grid:
        """That on which the particles are read."""
        return Grid(self.size, self.pixel_size)

    def input_grid(self) -> Grid:
        """That of the files of the first optics group."""
        return self.stored.grids[0] if self.stored else self.grid

    def whole_grid(self) -> Grid:
        """The largest that the files of all particles fill."""
        return self.stored.shared() if self.stored else self.grid

    def on_grid(self, grid: Grid) -> Self:
        """The same particles, cropped in real and in Fourier space as they are read."""
        return replace(self, size=grid.size, pixel_size=grid.pixel_size)

    @abstractmethod
    def describe(self, index: int) -> str:
        """A particle's file and row, for messages."""

    @abstractmethod
    def state(self) -> Iterable[bytes]:
        """Bytes that change with anything that reading these particles gives."""

    def read_box(self, index: int, out: np.ndarray) -> None:
        """Fill `out`, C-contiguous float32 of shape (size, size, size). NaN is not looked for."""
        raise self._lacks("boxes")

    def read_transfer(self, index: int) -> np.ndarray:
        """(size, size, size // 2 + 1) a signed CTF in `numpy.fft.rfftn` layout, read-only."""
        raise self._lacks("CTF volumes")

    def read_tilts(self, index: int) -> Tilts:
        """Stacks and images only: a particle's images and their optics. NaN is not looked for."""
        raise self._lacks("2-D images")

    def with_box(self, size: int) -> Self:
        """Picks only: the same picks, cut at `size` voxels."""
        raise self._lacks("tomograms")

    def take(self, indices: ArrayLike | slice) -> Self:
        """The particles at `indices`, as a list of their own."""
        chosen = as_index(indices, self.n)
        fields = {
            name: getattr(self, name)
            for name in ("rows", "halves", "facts", "stored", *self.per_particle)
        }
        taken: dict[str, Any] = {k: v[chosen] for k, v in fields.items() if v is not None}
        return replace(self, **taken)

    def identity(self) -> str:
        """A hash of the input's own content: the same on any machine and for any subset."""
        return digest([self.names_digest, f"{self.total_rows} {self.size} {self.pixel_size:.6g}"])

    def fingerprint(self) -> str:
        """A hash that changes with these particles' files, as they were when the list opened."""
        result = hashlib.sha256(f"{self.identity()} {self.premultiplied} {self.turned}".encode())
        for part in self.state():
            result.update(part)
        return result.hexdigest()

    def row_state(self) -> bytes:
        """The part of `state` that says which rows these are, and their halves."""
        return self.rows.tobytes() + (b"" if self.halves is None else self.halves.tobytes())

    def files(self) -> Iterator[str]:
        """Every file that the whole input consists of: its lists, and all that they name."""
        source = self.whole_source()
        yield from source.files
        for column in source.columns.values():
            if isinstance(column, FileColumn):
                yield from column.paths

    def check_complete(self) -> None:
        """Stop unless each row of the input is in this list or in `left_out`."""
        left_out = self.table_rows(np.array([*self.left_out], int))[0]
        check_rows(self.name, self.listed_rows(), self.table_rows(self.rows)[0], left_out)

    def whole_source(self) -> Source:
        """The input's tables and files, which only the process that opened it has."""
        if self.source is None:
            raise RuntimeError("A list that was pickled has no STAR tables. Open the input again.")
        return self.source

    def written_source(self) -> Source:
        """`whole_source`, with any corrections in its tables."""
        return self.whole_source()

    def table_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows for the input `rows`, and for each its place in `rows`."""
        return rows, np.arange(len(rows))

    def listed_poses(self, poses: FoundPoses) -> tuple[np.ndarray, np.ndarray]:
        """The list's A and origin in Å for each of the table's rows of `poses`."""
        return posed_rows.in_list_frame(self.whole_source(), self.rows[poses.indices], poses)

    def obstacles(self, indices: np.ndarray) -> list[str]:
        """What would keep RELION from using the particles `indices`."""
        return []

    def listed_rows(self) -> int:
        """The rows of the input's table. A folder or a stack has one for each particle."""
        star = self.whole_source().star
        return star.listed_rows if star else self.total_rows

    def _read_on_grid(
        self, index: int, read_stored: Callable[[int], np.ndarray], dimensions: int
    ) -> np.ndarray:
        """A particle at `size`. `read_stored` reads it from its file, given the size that it
        has."""
        assert self.stored is not None
        return self.stored.read(index, self.rows.item(index), read_stored, self.grid, dimensions)

    def _lacks(self, what: str) -> ValueError:
        return ValueError(f"{self.name} has no {what}: it is a list of {self.kind}.")


def check_out(out: np.ndarray, size: int) -> None:
    """Refuse an array that `read_box` cannot fill in place."""
    if out.shape != (size,) * 3 or out.dtype != np.float32 or not out.flags.c_contiguous:
        raise ValueError(f"out must be a C-contiguous float32 cube of side {size}.")


def as_index(indices: ArrayLike | slice, count: int) -> np.ndarray:
    """`indices` into a list of `count` particles, as an array."""
    if isinstance(indices, slice):
        return np.arange(*indices.indices(count))
    chosen = np.atleast_1d(indices)
    return chosen if chosen.size else chosen.astype(int)
