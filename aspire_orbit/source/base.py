"""What every stack of boxes can do."""

from __future__ import annotations

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import as_volume
from aspire_orbit.basis.crop import Crop, resample
from aspire_orbit.errors import InputError
from aspire_orbit.source.export import save_boxes
from aspire_orbit.workers import Workers

if TYPE_CHECKING:
    from aspire.volume import Volume

Index = int | slice | ArrayLike
_BLOCK_VOXELS = 2**21


class VolumeSource(ABC):
    """A lazy stack of `n` cubic boxes of side `L`, with the habits of ASPIRE's `ImageSource`."""

    _name = "the boxes"
    _has_transfer = False
    _premultiplied = False
    _skip_bad = False

    def __init__(self, n: int, L: int, pixel_size: float | None, dtype: DTypeLike) -> None:
        if pixel_size is not None and not 0 < pixel_size < np.inf:
            raise InputError(f"the pixel size must be positive, not {pixel_size}")
        self.L, self.pixel_size, self.dtype = L, pixel_size, np.dtype(dtype)
        self._total_rows = n
        self._rows = np.arange(n)
        self._halves = (self._rows % 2).astype(np.int8)

    @property
    def n(self) -> int:
        return len(self._rows)

    @property
    def volumes(self) -> _Volumes:
        """`source.volumes[a:b]` reads those boxes, as an ASPIRE `Volume`."""
        return _Volumes(self)

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, index: Index) -> Self:
        """A source of some of the boxes. Nothing is read."""
        if isinstance(index, slice):
            positions = np.arange(*index.indices(self.n))
        else:
            positions = np.atleast_1d(np.arange(self.n)[np.asarray(index)])
        part = copy.copy(self)
        part._rows, part._halves = self._rows[positions], self._halves[positions]
        part._keep(positions)
        return part

    def downsample(self, L: int) -> VolumeSource:
        """A source of the boxes, Fourier-cropped to side `L`."""
        if not 0 < L <= self.L:
            raise InputError(f"cannot downsample boxes of side {self.L} to {L}")
        return self if L == self.L else _Downsampled(self, L)

    def save(
        self, path: str | PathLike[str], overwrite: bool = False, *, progress: bool = False
    ) -> None:
        """Write a `.star` list with one MRC file a box beside it, or one MRC volume stack."""
        path = Path(path)
        batches = self._batches(Workers(progress=progress))
        if path.suffix.lower() != ".star":
            storage.refuse_existing([path], overwrite)
            storage.write_stack(path, batches, self.n, self.L, self.pixel_size)
            return
        if self.pixel_size is None:
            raise InputError(f"{path}: a STAR file needs a pixel size, and the source has none")
        transfers = map(self._transfer, range(self.n)) if self._has_transfer else None
        save_boxes(
            path, batches, transfers, self._halves, self.pixel_size, self._premultiplied, overwrite
        )

    @abstractmethod
    def _read(self) -> tuple[np.ndarray, dict[int, str]]:
        """A new array of all the boxes, and by position why any could not be read."""

    @abstractmethod
    def _keep(self, positions: np.ndarray) -> None:
        """Drop what belongs to other boxes, so that a slice is small when sent to a worker."""

    def _transfer(self, position: int) -> np.ndarray:
        """The transfer function of a box on the `rfftn` grid; one object while it is shared."""
        raise NotImplementedError

    def _describe(self, position: int) -> str:
        return f"box {self._rows[position] + 1}"

    def _unusable(self) -> list[str]:
        """Why boxes of the input were left out before any was read."""
        return []

    def _identity(self) -> str:
        """Equal on every machine for sources of the same boxes."""
        digest = hashlib.sha256(self._rows.tobytes())
        for block in self._blocks():
            digest.update(block._read()[0].tobytes())
        return digest.hexdigest()

    def _fingerprint(self) -> str:
        """Changes when any box does."""
        return self._identity()

    def _chunks(self, size: int) -> Iterator[Self]:
        return (self[start : start + size] for start in range(0, self.n, size))

    def _blocks(self) -> Iterator[Self]:
        """Slices that take a few megabytes each."""
        return self._chunks(max(1, _BLOCK_VOXELS // self.L**3))

    def _batches(self, workers: Workers) -> Iterator[np.ndarray]:
        with workers.bar("Writing", self.n) as bar:
            for boxes in workers.map(VolumeSource._boxes_or_error, self._blocks()):
                yield boxes
                bar.update(len(boxes))

    def _not_finite(self, position: int) -> str:
        return (
            f"{self._describe(position)}: the box holds NaN or infinite values. "
            "Extract it again, or go on without it with --skip-bad."
        )

    def _boxes_or_error(self) -> np.ndarray:
        boxes, problems = self._read()
        for position, box in enumerate(boxes):
            if position in problems or not np.isfinite(box).all():
                raise InputError(problems.get(position) or self._not_finite(position))
        return boxes.astype(self.dtype, copy=False)


class _Volumes:
    def __init__(self, source: VolumeSource) -> None:
        self._source = source

    def __getitem__(self, index: Index) -> Volume:
        return as_volume(self._source[index]._boxes_or_error(), self._source.pixel_size)


class _Downsampled(VolumeSource):
    def __init__(self, parent: VolumeSource, L: int) -> None:
        pixel_size = parent.pixel_size and parent.pixel_size * parent.L / L
        super().__init__(parent._total_rows, L, pixel_size, parent.dtype)
        self._parent, self._rows, self._halves = parent, parent._rows, parent._halves
        self._has_transfer, self._premultiplied = parent._has_transfer, parent._premultiplied
        self._name, self._skip_bad = parent._name, parent._skip_bad
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def _read(self) -> tuple[np.ndarray, dict[int, str]]:
        boxes, start = np.empty((self.n, *(self.L,) * 3), self.dtype), 0
        problems: dict[int, str] = {}
        for block in self._parent._blocks():
            large, failed = block._read()
            boxes[start : start + block.n] = resample(large, self.L)
            problems |= {start + position: why for position, why in failed.items()}
            start += block.n
        return boxes, problems

    def _keep(self, positions: np.ndarray) -> None:
        self._parent = self._parent[positions]

    def _transfer(self, position: int) -> np.ndarray:
        large, last = self._parent._transfer(position), self._last
        if last is None or last[0] is not large:
            last = self._last = large, Crop(len(large), len(large), self.L).sample(large)
        return last[1]

    def _describe(self, position: int) -> str:
        return self._parent._describe(position)
