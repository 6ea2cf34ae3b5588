"""A checked list of particles of any kind, whose pixels are read on demand."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.accounting import check_rows, check_written
from aspire_orbit.storage.lists.facts import ParticleFacts
from aspire_orbit.storage.lists.listing import FileColumn, Source, digest
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.results import posed_rows
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.results.relion_limits import odd_box_warnings, path_warnings
from aspire_orbit.storage.star.frames import frame_from_table
from aspire_orbit.storage.star.poses import euler_matrices
from aspire_orbit.storage.star.writer import OutputTable, write_star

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
    size: int
    pixel_size: float
    rows: np.ndarray  # (n,) each particle's input row, from 0
    total_rows: int
    halves: np.ndarray | None  # (n,) 0 or 1
    facts: ParticleFacts
    names_digest: str
    source: Source | None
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
        chosen = _as_index(indices, self.n)
        fields = {
            name: getattr(self, name) for name in ("rows", "halves", "facts", *self.per_particle)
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

    def write_results(
        self,
        folder: PathLike,
        poses: FoundPoses,
        rejected: Mapping[int, str],
        final_folder: PathLike,
        rejected_poses: FoundPoses | None = None,
    ) -> list[str]:
        """Write `particles.star` and `rejected.star`, and for stacks an optimisation set.

        `rejected` gives the reason for each index in this list. Paths in the files are those that
        hold once they are moved to `final_folder`. Returns warnings about going on in RELION.
        Every particle must be in `poses` or in `rejected`, and every input row is written once.
        `rejected_poses` has those of the rejected particles that were posed.
        """
        kept = np.asarray(poses.indices, int)
        check_rows(self.name, self.n, kept, np.array([*rejected], int))
        tables = self._rejected_tables(rejected, rejected_poses)
        left_out = write_star(Path(folder, "rejected.star"), tables)["particles"]
        used = write_star(Path(folder, "particles.star"), self._tables(poses))["particles"]
        # A selection may also name a row more than once.
        repeats = len(self.table_rows(self.rows)[0]) - len(self.table_rows(np.unique(self.rows))[0])
        check_written(self.name, self._listed_rows() + repeats, used, left_out)
        return self._relion_warnings(poses)

    def check_complete(self) -> None:
        """Stop unless each row of the input is in this list or in `left_out`."""
        left_out = self.table_rows(np.array([*self.left_out], int))[0]
        check_rows(self.name, self._listed_rows(), self.table_rows(self.rows)[0], left_out)

    def results_table(self, poses: FoundPoses) -> Any:
        """The rows of `particles.star`, as a `pandas.DataFrame`."""
        return frame_from_table(next(t for t in self._tables(poses) if t.block == "particles"))

    def write_poses(
        self,
        path: PathLike,
        *,
        indices: ArrayLike,
        angles_deg: ArrayLike,
        shifts_angstrom: ArrayLike,
        halves: ArrayLike,
        confidence: ArrayLike,
    ) -> list[str]:
        """Write one list, as `write_results` writes `particles.star`, and return its warnings.

        `angles_deg` is (m, 3) rot, tilt, psi and `shifts_angstrom` (m, 3) x, y, z, in the box's
        frame; `halves` is (m,) 0 or 1; `confidence` (m,).
        """
        poses = FoundPoses(
            _as_index(indices, self.n),
            euler_matrices(np.reshape(angles_deg, (-1, 3))),
            np.reshape(shifts_angstrom, (-1, 3)),
            np.asarray(halves),
            np.asarray(confidence),
        )
        write_star(path, self._tables(poses))
        return self._relion_warnings(poses)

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

    def _tables(self, poses: FoundPoses) -> list[OutputTable]:
        poses = poses.checked()
        rows, owners = self.table_rows(self.rows[poses.indices])
        columns = posed_rows.pose_columns(poses, owners, *self.listed_poses(poses))
        return posed_rows.posed_tables(self.written_source(), rows, columns, poses.keeps_frame)

    def _rejected_tables(
        self, rejected: Mapping[int, str], poses: FoundPoses | None
    ) -> list[OutputTable]:
        """The rows that were left out, in the input's order."""
        # A selection from the list still answers for all of its rows.
        others = np.setdiff1d(np.arange(self.total_rows), self.rows)
        absent = dict.fromkeys(others.tolist(), "not selected") | self.left_out
        posed = [] if poses is None else np.asarray(poses.indices, int).tolist()
        indices = [*posed, *sorted(rejected.keys() - posed)]
        reasons = [*(rejected[index] for index in indices), *absent.values()]
        gone = np.array([*self.rows[indices], *absent], int)
        order = np.argsort(gone, kind="stable")
        rows, in_order = self.table_rows(gone[order])
        owners, source = order[in_order], self.written_source()
        words = [reasons[owner] for owner in owners.tolist()]
        if poses is None or not posed:
            return posed_rows.rejected_tables(source, rows, words)
        poses = poses.checked()
        places = np.argsort(owners, kind="stable")[: np.sum(owners < len(posed))]
        columns = posed_rows.pose_columns(poses, owners[places], *self.listed_poses(poses))
        return posed_rows.partly_posed_tables(
            source, rows, words, places, columns, poses.keeps_frame, self.pixel_size
        )

    def _listed_rows(self) -> int:
        """The rows of the input's table. A folder or a stack has one for each particle."""
        star = self.whole_source().star
        return star.listed_rows if star else self.total_rows

    def _relion_warnings(self, poses: FoundPoses) -> list[str]:
        """What RELION will make of the list with these poses."""
        source = self.whole_source()
        named = [c.paths for c in source.columns.values() if isinstance(c, FileColumn)]
        return [
            *self.obstacles(_as_index(poses.indices, self.n)),
            *path_warnings(name for names in named for name in names),
            *odd_box_warnings(self.size, self.kind == "picks"),
            *([] if poses.keeps_frame else posed_rows.prior_warnings(source)),
        ]

    def _lacks(self, what: str) -> ValueError:
        return ValueError(f"{self.name} has no {what}: it is a list of {self.kind}.")


def check_out(out: np.ndarray, size: int) -> None:
    """Refuse an array that `read_box` cannot fill in place."""
    if out.shape != (size,) * 3 or out.dtype != np.float32 or not out.flags.c_contiguous:
        raise ValueError(f"out must be a C-contiguous float32 cube of side {size}.")


def _as_index(indices: ArrayLike | slice, count: int) -> np.ndarray:
    if isinstance(indices, slice):
        return np.arange(*indices.indices(count))
    chosen = np.atleast_1d(indices)
    return chosen if chosen.size else chosen.astype(int)
