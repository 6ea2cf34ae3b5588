"""A grid of Euler angles and the separable Fourier transform on it."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import Bands, orders
from aspire_orbit.so3.harmonics import circular_harmonics
from aspire_orbit.so3.wigner import wigner_matrices


class RotationGrid:
    """`steps` values of each turn about z by `steps / 2` tilts, for functions up to `ell_max`."""

    def __init__(self, ell_max: int, steps: int) -> None:
        self.ell_max, self.spacing = ell_max, 2 * np.pi / steps
        turns = self.spacing * np.arange(steps)
        cosines, weights = np.polynomial.legendre.leggauss(steps // 2)
        self._tilts = np.arccos(cosines)
        tilt, first, last = np.meshgrid(self._tilts, turns, turns, indexing="ij")
        nodes = Rotation.from_euler("ZYZ", np.c_[first.ravel(), tilt.ravel(), last.ravel()])
        self.rotations = nodes.as_matrix()
        self.quaternions = nodes.as_quat().astype(np.float32)
        self.weights = (np.repeat(weights, steps**2) / (2 * steps**2)).astype(np.float32)
        """Haar measure of each node."""
        self._waves = circular_harmonics(ell_max, turns).T.astype(np.float32)
        self._tilt_step = self._build_tilt_step()

    def evaluate(self, matrices: Bands) -> np.ndarray:
        """`(nodes, n)` values of Σ ⟨C, D(g)⟩ for one `(2 band + 1, 2 band + 1, n)` C a band."""
        n, width = matrices[0].shape[-1], 2 * self.ell_max + 1
        flat = np.concatenate([band.reshape(-1, n) for band in matrices], dtype=np.float32)
        values = self._waves @ (self._tilt_step @ flat).reshape(-1, width, n)
        return (self._waves @ values.reshape(len(self._tilts), width, -1)).reshape(-1, n)

    def coefficients(self, values: np.ndarray) -> list[np.ndarray]:
        """The Haar mean of f(g) D(g) in each band, from f at the `(nodes,)`."""
        weighted = (values * self.weights).reshape(len(self._tilts), len(self._waves), -1)
        flat = self._tilt_step.T @ (self._waves.T @ weighted @ self._waves).ravel()
        sides = 2 * np.arange(self.ell_max + 1) + 1
        parts = np.split(flat, np.cumsum(sides**2)[:-1])
        return [part.reshape(side, side) for part, side in zip(parts, sides, strict=True)]

    def _build_tilt_step(self) -> sparse.csr_array:
        """Maps the entries of all C to (tilt, wave in the first turn, wave in the last turn)."""
        width, count = 2 * self.ell_max + 1, len(self._tilts)
        tilted = Rotation.from_rotvec(self._tilts[:, None] * [0, 1, 0]).as_matrix()
        entries, start = [], 0
        for band, small_d in enumerate(wigner_matrices(self.ell_max, tilted)):
            t, i, j = np.meshgrid(np.arange(count), orders(band), orders(band), indexing="ij")
            column = start + (i + band) * (2 * band + 1) + j + band
            # A turn about z mixes order m with itself by a cosine and with -m by a sine.
            for left, left_sign in ((1, 1), (-1, -np.sign(i))):
                for right, right_sign in ((1, 1), (-1, np.sign(j))):
                    value = left_sign * right_sign * small_d[t, band + left * i, band + right * j]
                    first, last = self.ell_max + left * abs(i), self.ell_max + right * abs(j)
                    row, kept = (t * width + first) * width + last, abs(value) > 1e-9
                    entries.append((value[kept], row[kept], column[kept]))
            start += (2 * band + 1) ** 2
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (count * width**2, start), np.float32)


@cache
def rotation_grid(ell_max: int, steps: int) -> RotationGrid:
    return RotationGrid(ell_max, steps)
