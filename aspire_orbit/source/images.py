"""ASPIRE's `ImageSource` as a source of single images."""

import hashlib
import tempfile
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.constant import constant_error
from aspire_orbit.source.tilts import (
    TiltSpectra,
    half_disc,
    image_spectra,
    summed_boxes,
    summed_transfer,
)

_SMALLEST_SIDE = 8  # Pixels. Smaller images have too few shells.
_BATCH_PIXELS = 2**22  # Transformed at a time, which bounds the memory.
_MOST_BYTES_IN_MEMORY = 2**28


def is_image_source(given: Any) -> bool:
    """Told by its members, since importing ASPIRE has side effects."""
    return hasattr(given, "unique_filters") and hasattr(given, "images")


def as_source(given: Any) -> VolumeSource:
    """One of our sources as it is, or an `ImageSource` adapted."""
    if is_image_source(given):
        return AspireImages(given)
    if not isinstance(given, VolumeSource):
        raise InputError(
            "`src` must be a source, such as a SubtomogramSource or one of ASPIRE's ImageSources, "
            f"not {type(given).__name__}"
        )
    return given.with_both_halves()


class AspireImages(VolumeSource):
    """The spectra and filters of an `ImageSource`. Its poses and amplitudes are never read.

    ASPIRE runs its whole pipeline at each access, so the images are read once, here. Large sets
    are kept in a temporary file.
    """

    kind = "images"
    is_single_images = True
    has_transfer = True

    def __init__(self, images: Any, pixel_size: float | None = None, skip_bad: bool = False):
        from aspire_orbit.source.aspire_filters import SourceTransfers

        self.origin = images
        """The `ImageSource`, which workers do not get."""
        if pixel_size is not None and images.pixel_size not in (None, pixel_size):
            raise InputError(f"the source already has a pixel size of {images.pixel_size}")
        super().__init__(images.n, int(images.L), pixel_size or images.pixel_size, np.float32)
        self.name, self.skip_bad = f"the {type(images).__name__}", skip_bad
        if self.L < _SMALLEST_SIDE or not self.n:
            raise InputError(f"{self.name} has {self.n} images of side {self.L}: too few or small")
        if images.has_metadata("_rlnRandomSubset"):
            subsets = np.asarray(images.get_metadata("_rlnRandomSubset"), float)
            if set(subsets.ravel()) == {1, 2}:
                self.halves = subsets.astype(np.int8) - 1

        points, step = len(half_disc(self.L / 2)), max(1, _BATCH_PIXELS // self.L**2)
        self._spectra, self._slots = _table(self.n, points, np.complex64), np.arange(self.n)
        is_constant = True
        for start in range(0, self.n, step):
            pixels = images.images[start : min(start + step, self.n)].asnumpy()
            is_constant = is_constant and bool((pixels == pixels[:, :1, :1]).all())
            with np.errstate(invalid="ignore", over="ignore"):
                self._spectra[start : start + step] = image_spectra(pixels.astype(np.float32)).T
        if is_constant:
            raise constant_error(self.name, self.n)

        transfers = SourceTransfers.of(images, self.pixel_size)
        # A row holds the filter, and after it the weight if any image is premultiplied.
        columns = [transfers.filters]
        columns += [transfers.weights] * (transfers.weights != transfers.filters)
        self._filter_slots = transfers.indices
        self._filters = _table(len(transfers.filters), len(columns) * points, np.float32)
        for row, *filters in zip(self._filters, *columns, strict=True):
            row[:] = np.concatenate([each.on_half_disc(self.L) for each in filters])
        self.contrast = self.extent().sign

    def tilt_spectra(self, position: int) -> TiltSpectra:
        values = self._spectra[self._slots[position], :, None]
        if not np.isfinite(values).all():
            raise InputError(self.not_finite(position))
        row = self._filters[self._filter_slots[position], :, None]
        transfer, weight = row[: len(values)], row[-len(values) :]
        return TiltSpectra(np.eye(3)[None], values * (weight * self.contrast), transfer * weight)

    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        return summed_boxes(self.tilt_spectra, self.n, self.L)

    def transfer(self, position: int) -> np.ndarray:
        return summed_transfer(self.tilt_spectra(position), self.L)

    def keep(self, positions: np.ndarray) -> None:
        self._slots, self._filter_slots = self._slots[positions], self._filter_slots[positions]

    def describe(self, position: int) -> str:
        return f"image {self.rows[position] + 1}"

    def identity(self) -> str:
        digest = hashlib.sha256(self.rows.tobytes() + self.halves.tobytes())
        for slot, filter_slot in zip(self._slots, self._filter_slots, strict=True):
            digest.update(self._spectra[slot].tobytes() + self._filters[filter_slot].tobytes())
        return digest.hexdigest()

    def __copy__(self) -> "AspireImages":
        """Slices share the tables."""
        other = object.__new__(AspireImages)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets only the rows of its slice."""
        used, filter_slots = np.unique(self._filter_slots, return_inverse=True)
        return vars(self) | {
            "origin": None,
            "_spectra": self._spectra[self._slots],
            "_slots": np.arange(self.n),
            "_filters": self._filters[used],
            "_filter_slots": filter_slots,
        }


def _table(rows: int, columns: int, dtype: type) -> np.ndarray:
    if rows * columns * np.dtype(dtype).itemsize <= _MOST_BYTES_IN_MEMORY:
        return np.empty((rows, columns), dtype)
    with tempfile.TemporaryFile() as file:  # The mapping outlives the file's name and handle.
        return np.asarray(np.memmap(file, dtype, "w+", shape=(rows, columns)))
