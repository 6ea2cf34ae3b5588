"""A tomogram on disk, in whichever format, and cutting boxes from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

SINGLE_IMAGE = "is a single image, not a tomogram. Give 3-D tomograms"
RESIZED = "has changed its size since the list was opened. Run again"


@dataclass(frozen=True, eq=False)
class TomogramFiles(ABC):
    """Holds nothing open, so threads can share it and workers can be sent it.

    Failures to read are among `streams.FAULTS`.
    """

    paths: tuple[str, ...]  # one, or two halves that are added
    stamps: tuple[tuple[int, int], ...]  # the length and modification time of each
    shape: tuple[int, ...]  # z, y, x
    pixel_size: float | None  # as the files state it
    doubts: tuple[str, ...] = ()  # for warnings, worded to follow its name

    @abstractmethod
    def region(self, inside: tuple[slice, ...]) -> np.ndarray:
        """The voxels in these ranges of z, y and x, which must be inside. Not to be changed."""

    @abstractmethod
    def values_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A new float64 array of those voxels, which must be inside."""

    def cut(self, centre: np.ndarray, out: np.ndarray) -> None:
        """Fill the cube `out`, with the voxel `centre` (x, y, z) at its side // 2.

        What lies outside the tomogram gets the mean of the rest.
        """
        size = len(out)
        corner = [at - size // 2 for at in centre.tolist()[::-1]]
        inside = tuple(
            slice(max(c, 0), min(c + size, n)) for c, n in zip(corner, self.shape, strict=True)
        )
        part = out[
            tuple(slice(s.start - c, s.stop - c) for s, c in zip(inside, corner, strict=True))
        ]
        with np.errstate(all="ignore"):
            values = self.region(inside)
            if part.size < out.size:
                out[:] = values.mean(dtype=float)
            np.copyto(part, values, casting="unsafe")
