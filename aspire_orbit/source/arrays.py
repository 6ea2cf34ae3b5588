"""Boxes that are already in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.basis.aspire_types import real_array
from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource

if TYPE_CHECKING:
    from aspire.volume import Volume


class ArrayVolumeSource(VolumeSource):
    """Boxes from an `(n, L, L, L)` array or an ASPIRE `Volume` stack.

    :param pixel_size: In Å. By default the `Volume`'s.
    """

    def __init__(self, volumes: Volume | np.ndarray, pixel_size: float | None = None) -> None:
        boxes = real_array("volumes", volumes, "real cubic boxes, as a Volume or an array")
        if boxes.ndim < 3 or len(set(boxes.shape[-3:])) != 1 or boxes.dtype.kind not in "fiu":
            raise InputError(
                f"`volumes` must be real cubic boxes, not {boxes.dtype} of shape {boxes.shape}"
            )
        self._boxes = boxes.reshape(-1, *boxes.shape[-3:])
        if pixel_size is None:
            pixel_size = getattr(volumes, "pixel_size", None)
        dtype = np.float64 if boxes.dtype == np.float64 else np.float32
        super().__init__(len(self._boxes), boxes.shape[-1], pixel_size, dtype)

    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        return np.array(self._boxes, self.dtype, order="C"), {}

    def keep(self, positions: np.ndarray) -> None:
        is_run = len(positions) and (np.diff(positions) == 1).all()
        self._boxes = self._boxes[slice(positions[0], positions[-1] + 1) if is_run else positions]
