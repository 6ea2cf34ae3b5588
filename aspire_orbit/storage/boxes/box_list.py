"""A list of 3-D boxes in files."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.boxes import contents
from aspire_orbit.storage.files.streams import FAULTS, FileFault, explain
from aspire_orbit.storage.lists.listing import Volumes, digest, name_row
from aspire_orbit.storage.lists.particle_list import SKIP_BAD, ParticleList, check_out
from aspire_orbit.storage.results.relion_limits import relion_warnings
from aspire_orbit.storage.star.pixel_size import agree
from aspire_orbit.storage.volumes.resampling import Grid
from aspire_orbit.storage.volumes.volume_file import VolumeFile


@dataclass(eq=False, repr=False, kw_only=True)
class BoxList(ParticleList):
    """Boxes, with or without CTF volumes. Their frame is that of the stored voxels."""

    kind = "boxes"
    per_particle = ("boxes", "transfers")

    boxes: Volumes
    transfers: Volumes | None
    pixel_size_is_from_header: bool

    def describe(self, index: int) -> str:
        return self._name(self.boxes, index)

    def state(self) -> Iterator[bytes]:
        # The order is fixed: moments files and checkpoints hold the hash.
        columns = [self.boxes, self.transfers] if self.transfers else [self.boxes]
        yield from (digest(volumes.paths.tolist()).encode() for volumes in columns)
        yield self.row_state()
        yield from (volumes.slots.tobytes() + volumes.stamps.tobytes() for volumes in columns)

    def read_box(self, index: int, out: np.ndarray) -> None:
        check_out(out, self.size)
        try:
            if self._stored_grid(index).matches(self.grid):
                self._read_stored(index, out)
            else:
                out[:] = self._read_on_grid(
                    index,
                    lambda size: self._read_stored(index, np.empty((size,) * 3, np.float32)),
                    3,
                )
        except FAULTS as error:
            raise InputError(f"{self.describe(index)} {explain(error)}. {SKIP_BAD}") from error

    def read_transfer(self, index: int) -> np.ndarray:
        if (ctfs := self.transfers) is None:
            return super().read_transfer(index)
        stamp = tuple(ctfs.stamps[index].tolist())
        try:
            return contents.read_transfer(
                ctfs.paths[index],
                ctfs.slots.item(index),
                self._stored_grid(index),
                self.grid,
                stamp,
            )
        except FAULTS as error:
            raise InputError(f"{self._name(ctfs, index)} {explain(error)}. {SKIP_BAD}") from error

    def obstacles(self, indices: np.ndarray) -> list[str]:
        names = [volumes[indices].names() for volumes in (self.boxes, self.transfers) if volumes]
        return relion_warnings(*names, premultiplied=self.premultiplied)

    def _name(self, volumes: Volumes, index: int) -> str:
        slot, row = volumes.slots.item(index), self.rows.item(index)
        return name_row(volumes.paths[index], slot, row, self.name)

    def _stored_grid(self, index: int) -> Grid:
        assert self.stored is not None
        return self.stored.of(index)

    def _read_stored(self, index: int, out: np.ndarray) -> np.ndarray:
        """Fills `out`, which has the size of the box's file."""
        slot, usual = self.boxes.slots.item(index), self._stored_grid(index).pixel_size
        with VolumeFile(self.boxes.paths[index]) as file:
            contents.check_box(file.header, slot, len(out))
            stated = file.header.pixel_size
            if self.pixel_size_is_from_header and stated and not agree(stated, usual):
                raise FileFault(
                    f"has a pixel size of {stated:g} Å among boxes of {usual:g} Å. List it in an "
                    "optics group of its own, or give --pixel-size if the header is wrong"
                )
            file.read_into(out, max(slot, 0))
        return out
