"""What every stack of boxes can do."""

from __future__ import annotations

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import as_volume
from aspire_orbit.basis.crop import Crop, resample
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.source.arguments import check_count, check_flags, check_numbers, check_path
from aspire_orbit.source.export import box_folder, save_boxes, unsigned
from aspire_orbit.source.extent import Extent
from aspire_orbit.source.half_sets import dealt_halves, linked_groups
from aspire_orbit.source.padding import fill_padding
from aspire_orbit.source.tilts import TiltSpectra, filtered_images, pooled_boxes
from aspire_orbit.workers import Workers

if TYPE_CHECKING:
    from aspire.volume import Volume

    from aspire_orbit.source.defocus_hand import DefocusHand

Index = int | slice | ArrayLike
_BLOCK_VOXELS = 2**21  # Read at a time: 8 MB, which stays in the cache.
# Particles, the groups that they are averaged in, and the largest side in voxels.
_EXTENT_SAMPLE, _EXTENT_GROUPS, _EXTENT_SIDE = 200, 20, 64
_EXTENT_IMAGES = 1000  # One image says far less than a box, and costs far less.


class VolumeSource(ABC):
    """A lazy stack of `n` cubic boxes of side `L`, with the habits of ASPIRE's `ImageSource`."""

    name = "the boxes"
    kind = "boxes"
    """Or "picks", "stacks" or "images": a label for the summary. Code asks the flags below."""
    is_picks = False
    """Whether the boxes are extracted from tomograms as they are read."""
    is_tilt_series = False
    """Whether each particle is a series of 2-D tilt images."""
    is_single_images = False
    """Whether each particle is one 2-D image, as in single-particle analysis."""
    has_transfer = False
    premultiplied = False
    transfer_layout: str | None = None
    """Of CTF volumes in files: "cube", "half" or "weights"."""
    skip_bad = False
    contrast = 1
    """-1 if the stored protein was found to be dark, and is inverted as it is read."""
    defocus_hand: DefocusHand | None = None
    _extent: tuple[tuple[int, bytes], Extent] | None = None
    _groups: np.ndarray | None = None

    def __init__(self, n: int, L: int, pixel_size: float | None, dtype: DTypeLike) -> None:
        check_numbers(pixel_size=pixel_size)
        if pixel_size is not None and not 0 < pixel_size < np.inf:
            raise InputError(f"the pixel size must be positive, not {pixel_size}")
        self.L, self.pixel_size, self.dtype = L, pixel_size, np.dtype(dtype)
        self.total_rows = n
        self.rows = np.arange(n)
        self.halves = (self.rows % 2).astype(np.int8)

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def volumes(self) -> _Volumes:
        """`source.volumes[a:b]` reads those boxes, as an ASPIRE `Volume`."""
        return _Volumes(self)

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        name = type(self).__name__.replace("_Downsampled", "VolumeSource, downsampled")
        parts = [f"{self.n:,} {self.kind} of side {self.L}"]
        parts += [f"{self.pixel_size:.4g} Å a voxel"] if self.pixel_size else []
        return f"<{name}: {', '.join(parts + self._details())}>"

    def _details(self) -> list[str]:
        """What the `repr` says beside the size."""
        return ["with a CTF or wedge"] if self.has_transfer else []

    def __getitem__(self, index: Index) -> Self:
        """A source of some of the boxes. Nothing is read."""
        if isinstance(index, slice):
            positions = np.arange(*index.indices(self.n))
        else:
            chosen = np.ravel(index)
            if chosen.size and chosen.dtype.kind not in "biu":
                raise InputError(
                    f"`index` must be integers, a slice or a mask, not {type(index).__name__}"
                )
            positions = np.arange(self.n)[chosen if chosen.size else chosen.astype(int)]
        part = copy.copy(self)
        part.rows, part.halves = self.rows[positions], self.halves[positions]
        part._groups = None
        part.keep(positions)
        return part.with_both_halves() if getattr(index, "step", None) else part

    def with_both_halves(self) -> Self:
        """The same boxes, dealt anew if a half set has hardly any, or if a group is in both."""
        halves = dealt_halves(self.halves, self.groups(), self.facts.volume_ids)
        if halves is self.halves:
            return self
        dealt = copy.copy(self)
        dealt.halves = halves
        return dealt

    def groups(self) -> np.ndarray:
        """`(n,)` equal for particles that share pixels or a filament, and so are dependent."""
        if self._groups is None:
            self._groups = self._link()
        return self._groups

    def _link(self) -> np.ndarray:
        return linked_groups(self.facts, self.L, self.pixel_size)

    def downsample(self, L: int) -> VolumeSource:
        """A source of the boxes, Fourier-cropped to side `L`."""
        check_type("L", L, Integral, "an integer")
        if not 0 < L <= self.L:
            raise InputError(f"cannot downsample boxes of side {self.L} to {L}")
        return self if L == self.L else _Downsampled(self, L)

    def save(
        self, path: str | PathLike[str], overwrite: bool = False, *, progress: bool = False
    ) -> None:
        """Write a `.star` list with one MRC file a box beside it, or one MRC volume stack."""
        check_path("path", path)
        check_flags(overwrite=overwrite, progress=progress)
        path = Path(path)
        storage.refuse_replacing_inputs([path, box_folder(path)], self.files())
        batches = self.batches(Workers(progress=progress))
        if path.suffix.lower() != ".star":
            storage.refuse_existing([path], overwrite)
            storage.write_stack(path, batches, self.n, self.L, self.pixel_size)
            return
        if self.pixel_size is None:
            raise InputError(f"{path}: a STAR file needs a pixel size, and the source has none")
        transfers: Iterable[np.ndarray] | None
        transfers = map(self.transfer, range(self.n)) if self.has_transfer else None
        if transfers and self.transfer_layout == "half":
            transfers = unsigned(transfers)  # A signed cube would deny that the boxes are flipped.
        save_boxes(
            path, batches, transfers, self.halves, self.pixel_size, self.premultiplied, overwrite
        )

    @abstractmethod
    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        """A new array of all the boxes, and by position why any could not be read."""

    @abstractmethod
    def keep(self, positions: np.ndarray) -> None:
        """Drop what belongs to other boxes, so that a slice is small when sent to a worker."""

    def transfer(self, position: int) -> np.ndarray:
        """The transfer function of a box on the `rfftn` grid; one object while it is shared."""
        raise NotImplementedError

    @property
    def has_tilts(self) -> bool:
        """Whether the particles are images, from which the boxes are only a sum."""
        return self.is_tilt_series or self.is_single_images

    @property
    def is_extracted_boxes(self) -> bool:
        """Whether the particles came as 3-D boxes, and not as images or coordinates."""
        return not (self.has_tilts or self.is_picks)

    def tilt_spectra(self, position: int) -> TiltSpectra:
        """Those of one particle, if the source `has_tilts`."""
        raise NotImplementedError

    @property
    def facts(self) -> storage.ParticleFacts:
        """What is known of the particles beside their pixels. Without a list that is nothing."""
        same = np.zeros(self.n, int)
        return storage.ParticleFacts(same, [""], None, None, np.zeros((self.n, 3)), None, self.rows)

    def by_tomogram(self, positions: np.ndarray) -> np.ndarray:
        """The positions in the order in which they are best read."""
        return positions[np.lexsort((positions, self.facts.tomograms[positions]))]

    def sample(self, count: int) -> Self:
        """At most `count` of the particles: the same ones every time, so that shards agree.

        Rows that repeat an image are passed over, as they would make any noise look significant.
        """
        check_count("count", count, 0)
        distinct = np.sort(np.unique(self.facts.volume_ids, return_index=True)[1])
        chosen = np.random.default_rng(0).choice(distinct, min(count, len(distinct)), replace=False)
        return self[self.by_tomogram(chosen)]

    def extent(self) -> Extent:
        """The particle's size and contrast, from a `sample`. It is measured once."""
        key = self.L, hashlib.sha256(self.rows.tobytes()).digest()  # Slices copy the attribute.
        if self._extent is None or self._extent[0] != key:
            found = self._measure_extent()
            self._extent = key, found.negated() if self.contrast < 0 else found
        stored = self._extent[1]
        return stored.negated() if self.contrast < 0 else stored

    def _measure_extent(self) -> Extent:
        side = min(self.L, _EXTENT_SIDE)
        sample = self.sample(_EXTENT_IMAGES if self.is_single_images else _EXTENT_SAMPLE)
        if self.is_single_images:
            found = Extent.of(filtered_images(sample.tilt_spectra, sample.n, side))
        elif self.has_tilts:
            boxes = pooled_boxes(sample.tilt_spectra, sample.n, self.L, _EXTENT_GROUPS)
            boxes = boxes if side == self.L else resample(boxes, side)
            # The variance of summed tilts fades outwards whatever the particle is.
            found = Extent.of(boxes, use_variance=False)
        else:
            parts = []
            for block in sample.blocks():
                fill_padding(boxes := block.read()[0])  # Resampling would hide it.
                parts.append(boxes if side == self.L else resample(boxes, side))
            found = Extent.of(np.concatenate(parts))
        return replace(found, diameter=found.diameter * self.L / side)

    def describe(self, position: int) -> str:
        return f"box {self.rows[position] + 1}"

    def files(self) -> Iterable[str]:
        """Every file that the input consists of."""
        return ()

    def unusable(self) -> list[str]:
        """Why boxes of the input were left out before any was read."""
        return []

    def identity(self) -> str:
        """Equal on every machine for sources of the same boxes."""
        digest = hashlib.sha256(self.rows.tobytes())
        for block in self.blocks():
            digest.update(block.read()[0].tobytes())
        return digest.hexdigest()

    def fingerprint(self) -> str:
        """Changes when any box does."""
        return self.identity()

    def chunks(self, size: int) -> Iterator[Self]:
        return (self[start : start + size] for start in range(0, self.n, size))

    def blocks(self) -> Iterator[Self]:
        """Slices that take a few megabytes each."""
        return self.chunks(max(1, _BLOCK_VOXELS // self.L**3))

    def batches(self, workers: Workers) -> Iterator[np.ndarray]:
        with workers.bar("Writing", self.n) as bar:
            for boxes in workers.map(VolumeSource.boxes_or_error, self.blocks()):
                yield boxes
                bar.update(len(boxes))

    def not_finite(self, position: int) -> str:
        return (
            f"{self.describe(position)}: the box holds NaN or infinite values. "
            "Extract it again, or go on without it with --skip-bad."
        )

    def boxes_or_error(self) -> np.ndarray:
        boxes, problems = self.read()
        for position, box in enumerate(boxes):
            if position in problems or not np.isfinite(box).all():
                raise InputError(problems.get(position) or self.not_finite(position))
        return boxes.astype(self.dtype, copy=False)


class _Volumes:
    def __init__(self, source: VolumeSource) -> None:
        self._source = source

    def __getitem__(self, index: Index) -> Volume:
        return as_volume(self._source[index].boxes_or_error(), self._source.pixel_size)


class _Downsampled(VolumeSource):
    """Another source's boxes, Fourier-cropped to a side of `L`."""

    def __init__(self, parent: VolumeSource, L: int) -> None:
        pixel_size = parent.pixel_size and parent.pixel_size * parent.L / L
        super().__init__(parent.total_rows, L, pixel_size, parent.dtype)
        self._parent, self.rows, self.halves = parent, parent.rows, parent.halves
        self.has_transfer, self.premultiplied = parent.has_transfer, parent.premultiplied
        self.name, self.skip_bad = parent.name, parent.skip_bad
        self.transfer_layout = parent.transfer_layout
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        boxes, start = np.empty((self.n, *(self.L,) * 3), self.dtype), 0
        problems: dict[int, str] = {}
        for block in self._parent.blocks():
            large, failed = block.read()
            boxes[start : start + block.n] = resample(large, self.L)
            problems |= {start + position: why for position, why in failed.items()}
            start += block.n
        return boxes, problems

    @property
    def facts(self) -> storage.ParticleFacts:
        return self._parent.facts

    def _link(self) -> np.ndarray:
        return self._parent.groups()

    def files(self) -> Iterable[str]:
        return self._parent.files()

    def keep(self, positions: np.ndarray) -> None:
        self._parent = self._parent[positions]

    def transfer(self, position: int) -> np.ndarray:
        large, last = self._parent.transfer(position), self._last
        if last is None or last[0] is not large:
            last = self._last = large, Crop(len(large), len(large), self.L).sample(large)
        return last[1]

    def describe(self, position: int) -> str:
        return self._parent.describe(position)
