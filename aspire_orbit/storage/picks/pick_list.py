"""A list of places in tomograms, from which boxes are cut on demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.limits import MAX_BOX_SIZE, MIN_BOX_SIZE
from aspire_orbit.storage.files.streams import FAULTS, explain
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.lists.neighbours import add_neighbours
from aspire_orbit.storage.lists.particle_list import SKIP_BAD, ParticleList, check_out
from aspire_orbit.storage.lists.row_names import row_of
from aspire_orbit.storage.picks.slips import Slip
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels


@dataclass(eq=False, repr=False, kw_only=True)
class PickList(ParticleList):
    """Picks. The frame is the tomogram's, and positions are from its centre.

    A box is centred on the voxel nearest to the list's coordinates. Its origin, and what that
    rounding leaves, are in the particle's shift.
    """

    kind = "picks"
    per_particle = ("tomograms", "centres", "roundings")

    tomograms: np.ndarray  # (n,) `TomogramFiles`
    centres: np.ndarray  # (n, 3) whole voxels from 0, as x, y, z
    roundings: np.ndarray  # (n, 3) Å from the coordinates to `centres`
    is_centred: bool  # whether the coordinates count from the tomogram's centre
    binning: float  # a voxel over the pixel of the tilt series, or else over that of the list
    has_given_box: bool
    reopen: "Callable[[Slip], PickList] | None"  # the whole list, with a slip undone

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"reopen": None}

    @property
    def coordinate_labels(self) -> tuple[str, ...]:
        return labels.CENTRED if self.is_centred else labels.COORDINATES

    def tomogram_sizes(self) -> np.ndarray:
        """(n, 3) x, y, z in voxels."""
        return np.array([files.shape[::-1] for files in self.tomograms])

    def places(self, slip: Slip) -> np.ndarray:
        """(n, 3) the voxel of each particle's centre, were `slip` undone."""
        voxels = self.centres - self.roundings / self.pixel_size
        origins = (self.facts.shifts - self.roundings) / self.pixel_size
        return slip.moved(voxels, self.tomogram_sizes(), self.is_centred) - origins @ slip.turn.T

    def with_slip_undone(self, slip: Slip) -> "PickList":
        """These picks at their new places. Those that only the slip had put outside come back."""
        self.whole_source()
        assert self.reopen is not None
        moved = self.reopen(slip)
        add_neighbours(moved)
        return moved.take(np.flatnonzero(np.isin(moved.rows, [*self.rows, *self.left_out])))

    def with_box(self, size: int) -> Self:
        if not (MIN_BOX_SIZE <= size <= MAX_BOX_SIZE and size == int(size)):
            raise InputError(f"--box must be {MIN_BOX_SIZE} to {MAX_BOX_SIZE} voxels, not {size}.")
        return replace(self, size=int(size))

    def describe(self, index: int) -> str:
        x, y, z = self.centres[index]
        path, row = self.tomograms[index].paths[0], self.rows[index]
        return f"{path} at ({x}, {y}, {z}) ({row_of(row, self.name)})"

    def state(self) -> Iterator[bytes]:
        texts = {files: ascii((files.paths, files.stamps)) for files in set(self.tomograms)}
        order, distinct = numbered(texts[files] for files in self.tomograms)
        yield from (self.row_state(), self.centres.tobytes(), order.tobytes())
        yield from (text.encode() for text in distinct)

    def read_box(self, index: int, out: np.ndarray) -> None:
        check_out(out, self.size)
        try:
            self.tomograms[index].cut(self.centres[index], out)
        except FAULTS as error:
            raise InputError(f"{self.describe(index)} {explain(error)}. {SKIP_BAD}") from error

    def listed_poses(self, poses: FoundPoses) -> tuple[np.ndarray, np.ndarray]:
        shifts = poses.shifts - self.roundings[poses.indices]
        return super().listed_poses(replace(poses, shifts=shifts))
