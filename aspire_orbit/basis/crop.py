"""Cutting large boxes down to what a calculation needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aspire_orbit.basis.grids import wave_vectors


@dataclass(frozen=True)
class Crop:
    """Keeps the central `window` voxels of a box of `size`, resampled to `working` voxels.

    Its rows are orthonormal (but for an even `working`, whose Nyquist plane is dropped), so white
    noise keeps its variance.
    """

    size: int
    window: int
    working: int

    @classmethod
    def around(cls, size: int, diameter: float, waves: float) -> "Crop":
        """Room for a ball of `diameter` voxels, with at least `waves` cycles across the window."""
        window = min(size, 2 * int(np.ceil(0.6 * diameter)))
        return cls(size, window, min(window, 2 * int(np.ceil(waves)) + 1))

    @property
    def scale(self) -> float:
        """Working voxels in one voxel of the box."""
        return self.working / self.window

    def apply(self, boxes: np.ndarray) -> np.ndarray:
        """`(n, size, size, size)` to `(n, working, working, working)`."""
        return boxes if self.working == self.size else _along_each_axis(self._matrix, boxes)

    def adjoint(self, boxes: np.ndarray) -> np.ndarray:
        return boxes if self.working == self.size else _along_each_axis(self._matrix.T, boxes)

    def sample(self, transfer: np.ndarray) -> np.ndarray:
        """A function on the box's `rfftn` grid, at the nearest points to the working grid's."""
        if self.working == self.size:
            return transfer
        waves = wave_vectors(self.working)
        x, y, z = (
            np.rint(axis * (self.size / self.window)).astype(int)
            for axis in (waves[0, 0, 0], waves[1, 0, :, 0], waves[2, :, 0, 0])
        )
        return transfer[np.ix_(z, y, x.clip(max=self.size // 2))]

    @cached_property
    def _matrix(self) -> np.ndarray:
        """`(working, size)`: cuts an axis to the window, and resamples it to the working size."""
        source = np.arange(self.size) - self.size // 2
        target = np.arange(self.working) - self.working // 2
        if self.working == self.window:
            return (target[:, None] == source).astype(float)
        reach = (self.working - 1) // 2
        gap = target[:, None] / self.working - source / self.window
        kernel = np.cos(2 * np.pi * gap[..., None] * np.arange(-reach, reach + 1)).sum(-1)
        inside = np.isin(source, np.arange(self.window) - self.window // 2)
        return kernel * inside / np.sqrt(self.working * self.window)


def resample(boxes: np.ndarray, size: int) -> np.ndarray:
    """Fourier crop or pad `(n, L, L, L)` boxes to `size`, keeping their density."""
    old = boxes.shape[-1]
    crop = Crop(max(old, size), max(old, size), min(old, size))
    return (crop.apply(boxes) if size < old else crop.adjoint(boxes)) * (size / old) ** 1.5


def rescale(volume: np.ndarray, size: int, step: float) -> np.ndarray:
    """A map on a grid of `size` voxels that are `step` of its own apart, about the same centre."""
    old = np.arange(len(volume)) - len(volume) // 2
    new, blur = step * (np.arange(size) - size // 2), max(step, 1.0)
    return _along_each_axis(np.sinc((new[:, None] - old) / blur) / blur, volume[None])[0]


def _along_each_axis(matrix: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    matrix = matrix.astype(boxes.dtype)
    new, old = matrix.shape
    boxes = matrix @ boxes.reshape(-1, old, old * old)
    boxes = matrix @ boxes.reshape(-1, old, old)
    return (boxes.reshape(-1, old) @ matrix.T).reshape(-1, new, new, new)
