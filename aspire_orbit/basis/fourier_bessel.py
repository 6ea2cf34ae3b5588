"""The Fourier-Bessel basis on plain arrays. `SteerableFBBasis3D` gives it ASPIRE's shape."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from aspire_orbit.basis.bessel import bessel_zeros
from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.octants import OctantTransform
from aspire_orbit.errors import InputError
from aspire_orbit.so3.bands import band_of_rows, split_bands
from aspire_orbit.so3.wigner import rotate_bands

MAX_MATRIX_BYTES = 2 * 2**30  # A basis whose sampled functions take more is refused.
_LARGEST_UNCROPPED = 48  # Voxels. Larger windows are Fourier-cropped before they are expanded.


class FourierBessel:
    """Coefficients are `(n, count)`, in the order (band, m, shell). A limit of None is Nyquist."""

    def __init__(
        self,
        size: int,
        ell_max: int | None,
        shells: int | None,
        dtype: DTypeLike = np.float32,
        diameter: float | None = None,
    ) -> None:
        self.size, self.dtype = size, np.dtype(dtype)
        self.diameter = float(size if diameter is None else diameter)
        if not 4 <= self.diameter <= size:
            raise InputError(f"the diameter must be 4 to {size} voxels, not {self.diameter:g}")
        if (ell_max is not None and ell_max < 0) or (shells is not None and shells < 1):
            raise InputError("ell_max must be at least 0 and shells at least 1")
        self.zeros = _zeros(self.diameter, np.inf if ell_max is None else ell_max, shells)
        self.ell_max = len(self.zeros) - 1
        self.k_max = np.array([len(zeros) for zeros in self.zeros])
        self.shells = int(self.k_max.max())
        self.present = np.arange(self.shells) < self.k_max[band_of_rows(self.ell_max), None]
        """`(H, R)`: where a band has that shell."""
        self.count = int(self.present.sum())

        self.crop = Crop.around(size, self.diameter, size)
        if self.crop.window > _LARGEST_UNCROPPED:
            highest = self.frequencies.max() * self.crop.window
            self.crop = Crop.around(size, self.diameter, max(16, 1.25 * highest))
        octant = np.pi / 48 * (self.diameter * self.crop.scale) ** 3
        if octant * self.count * self.dtype.itemsize > MAX_MATRIX_BYTES:
            raise InputError(
                f"a basis of {self.count} functions in a box of {size} is too large: "
                "lower ell_max or shells"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, self.signature  # A worker builds the matrices once for itself.

    @property
    def signature(self) -> tuple[int, int, int, str, float]:
        return self.size, self.ell_max, self.shells, self.dtype.name, self.diameter

    def has_functions_of(self, other: "FourierBessel") -> bool:
        """Whether coefficients mean the same in both, whatever their precision."""
        same_ball = (self.size, self.diameter) == (other.size, other.diameter)
        return same_ball and np.array_equal(self.k_max, other.k_max)

    @cached_property
    def octants(self) -> OctantTransform:
        radius = self.diameter / 2 * self.crop.scale
        return OctantTransform(self.crop.working, radius, self.zeros, self.dtype)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """`(H, R)` the frequency, in cycles a voxel, at which each function peaks; else zero."""
        zeros = np.array([np.pad(row, (0, self.shells - len(row))) for row in self.zeros])
        return zeros[band_of_rows(self.ell_max)] / (np.pi * self.diameter)

    def pad(self, coefficients: np.ndarray) -> np.ndarray:
        """`(count, ...)` to `(H, R, ...)`, with zeros where a band has fewer shells."""
        padded = np.zeros((*self.present.shape, *coefficients.shape[1:]), coefficients.dtype)
        padded[self.present] = coefficients
        return padded

    def rotate(self, coefficients: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """Either stack may have length one."""
        rotated = np.concatenate(rotate_bands(split_bands(self.pad(coefficients.T)), rotations))
        return np.ascontiguousarray(rotated[self.present].T)

    def expand(self, boxes: np.ndarray) -> np.ndarray:
        return self.octants.expand(self._cropped(boxes))

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        return self.crop.adjoint(self.octants.evaluate(coefficients))

    def evaluate_t(self, boxes: np.ndarray) -> np.ndarray:
        return self.octants.evaluate_t(self._cropped(boxes))

    def signal_of(self, volume: np.ndarray) -> np.ndarray:
        """The `(H, R)` signal of one map."""
        return self.pad(self.expand(volume[None])[0]).astype(float)

    def map_of(self, signal: np.ndarray) -> np.ndarray:
        return self.evaluate(signal[self.present][None])[0]

    def _cropped(self, boxes: np.ndarray) -> np.ndarray:
        if boxes.shape[1:] != (self.size,) * 3:
            raise InputError(f"boxes of shape {boxes.shape[1:]} do not fit a basis of {self.size}³")
        return self.crop.apply(boxes.astype(self.dtype, copy=False))


def _zeros(diameter: float, ell_max: float, shells: int | None) -> list[np.ndarray]:
    highest = np.pi * min(diameter / 2, (shells or np.inf) + ell_max / 2 + 1)
    bands: list[np.ndarray] = []
    while len(bands) <= ell_max and len(zeros := bessel_zeros(len(bands), highest)):
        bands.append(zeros[:shells])
    return bands


_rebuilt = lru_cache(2)(FourierBessel)


def _rebuild(*signature: Any) -> FourierBessel:
    return _rebuilt(*signature)
