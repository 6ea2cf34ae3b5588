"""The sampled basis as eight small matrices.

Each basis function is even or odd in x, in y and in z. Folding a box into the eight such parts of
one octant cuts both the work and the stored matrix eightfold.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import hadamard

from aspire_orbit.basis.bessel import radial_values
from aspire_orbit.basis.grids import mirror_images
from aspire_orbit.basis.octant_filters import filter_matrix, octant_spectra
from aspire_orbit.so3.bands import band_slice, orders
from aspire_orbit.so3.harmonics import real_harmonics

_CACHED_BOXES = 8  # Folded at a time, so that they stay in the processor's cache.


class OctantTransform:
    """Products with the `(voxels, count)` matrix B of basis functions on a ball in a box."""

    def __init__(
        self, size: int, radius: float, zeros: Sequence[np.ndarray], dtype: np.dtype
    ) -> None:
        self.size, self.dtype = size, dtype
        points = np.indices(((size + 1) // 2,) * 3).reshape(3, -1)
        points = points[:, np.linalg.norm(points, axis=0) < radius]
        self._points = points
        x, y, z = (mirror_images(points) + size // 2).swapaxes(0, 1)
        self._voxels = (z * size + y) * size + x
        self._signs = hadamard(8).astype(dtype)
        # A voxel on a mirror plane is met in several octants.
        self._share = (0.5 ** (points == 0).sum(0)).astype(dtype)

        radii, which = np.unique(np.linalg.norm(points, axis=0), return_inverse=True)
        harmonics = (real_harmonics(len(zeros) - 1, points) / radius**1.5).astype(dtype)
        functions, parities = [], []
        for band, shells in enumerate(zeros):
            radial = radial_values(band, shells, radii / radius).astype(dtype)[:, which]
            functions.append((harmonics[band_slice(band), None] * radial).reshape(-1, len(which)))
            m = orders(band)
            parity = (m + (m < 0)) % 2 + 2 * (m < 0) + 4 * ((band + m) % 2)
            parities.append(np.repeat(parity, len(shells)))
        matrix, classes = np.concatenate(functions), np.concatenate(parities)
        self.count = len(classes)
        self._columns = [np.flatnonzero(classes == parity) for parity in range(8)]
        self._matrices = [matrix[columns] for columns in self._columns]

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """B x: `(n, count)` to `(n, size, size, size)`."""
        parts = [
            coefficients[:, columns].astype(self.dtype) @ matrix
            for columns, matrix in zip(self._columns, self._matrices, strict=True)
        ]
        boxes = np.zeros((len(coefficients), self.size**3), self.dtype)
        for box, octants in zip(boxes, self._signs @ np.stack(parts, axis=1), strict=True):
            box[self._voxels] = octants
        return boxes.reshape(-1, *(self.size,) * 3)

    def evaluate_t(self, boxes: np.ndarray) -> np.ndarray:
        """Bᵀ y: `(n, size, size, size)` to `(n, count)`."""
        return self._fold(boxes, [matrix * self._share for matrix in self._matrices])

    def expand(self, boxes: np.ndarray) -> np.ndarray:
        """(Bᵀ B)⁻¹ Bᵀ y, the least-squares coefficients: B is orthonormal only to about 1%."""
        return self._fold(boxes, self._duals)

    def measured(
        self, transfer: np.ndarray, noise_power: np.ndarray, envelope: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `expand` makes of `envelope × (transfer * B x + noise)`.

        These are the matrix that takes x to it, and the covariance of its noise. The filters are
        even and on the `rfftn` grid, and the envelope is a spherical function of the voxels.
        """
        fading = 1 if envelope is None else envelope.take(self._voxels[0])
        duals = self._spectra([dual / self._share * fading for dual in self._duals])
        back = np.ix_(*[np.argsort(np.concatenate(self._columns))] * 2)
        return (
            filter_matrix(duals, transfer, self._spectra(self._matrices))[back],
            filter_matrix(duals, noise_power, duals)[back],
        )

    def inverse_gram(self) -> np.ndarray:
        """(Bᵀ B)⁻¹: the covariance that `expand` gives to white noise."""
        inverse = np.zeros((self.count, self.count))
        for columns, dual in zip(self._columns, self._duals, strict=True):
            inverse[np.ix_(columns, columns)] = 8 * (dual / self._share) @ dual.T
        return inverse

    @cached_property
    def _duals(self) -> list[np.ndarray]:
        duals = []
        for matrix in self._matrices:
            weighted = (matrix * self._share).astype(float)
            duals.append((np.linalg.inv(8 * weighted @ matrix.T) @ weighted).astype(self.dtype))
        return duals

    def _spectra(self, matrices: list[np.ndarray]) -> list[np.ndarray]:
        return [
            octant_spectra(self.size, self._points, matrix, parity)
            for parity, matrix in enumerate(matrices)
        ]

    def _fold(self, boxes: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """`(n, count)`: splits boxes by their parity along each axis, and applies each part's
        matrix.
        """
        flat = boxes.reshape(len(boxes), self.size**3).astype(self.dtype, copy=False)
        folded = np.empty((len(flat), *self._voxels.shape), self.dtype)
        for start in range(0, len(flat), _CACHED_BOXES):
            few = slice(start, start + _CACHED_BOXES)
            np.matmul(
                self._signs, flat[few].take(self._voxels, axis=1, mode="wrap"), out=folded[few]
            )
        coefficients = np.empty((len(flat), self.count), self.dtype)
        for parity, (columns, matrix) in enumerate(zip(self._columns, matrices, strict=True)):
            coefficients[:, columns] = folded[:, parity] @ matrix.T
        return coefficients
