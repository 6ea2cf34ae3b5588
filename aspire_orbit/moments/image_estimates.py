"""The moments of single images, as the alternating scheme takes them.

A spin in the plane only turns an image, so the moments are averaged over spins. That leaves one
block for each order m, and of the distribution only the viewing directions.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.bessel import radial_transforms
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.so3.bands import band_of_rows
from aspire_orbit.so3.harmonics import real_harmonics

_SEEN = 0.05  # Of the largest singular value. The lattice cannot tell weaker patterns apart.


@dataclass(frozen=True)
class WaveMoments:
    """Of the projections at `(2 P, 2)` waves, in Hartley's form, free of the CTFs and the noise."""

    n: int
    waves: np.ndarray
    first: np.ndarray
    second: np.ndarray
    precision: np.ndarray
    """`(2 P,)` the mean c² over the noise power."""


@dataclass(frozen=True)
class ImageEstimates:
    """With u = D(g) X, order m of an image is `T_m (u[l, m] + i u[l, -m]) + noise` over l and R.

    The noise is white, with a variance of one.
    """

    n: float
    projections: list[np.ndarray]
    """T_m for each m from 0, as `(r_m, L + 1, R)`."""
    first: np.ndarray
    """`(r_0,)`. The other orders have no mean."""
    second: list[np.ndarray]
    """For each m, `(r_m, r_m)` Hermitian, less the noise's part."""
    variances: np.ndarray
    """`(H, R)` what the images' power spectrum leads one to expect of each coefficient's square."""

    @property
    def ell_max(self) -> int:
        return len(self.second) - 1

    @classmethod
    def of(cls, moments: WaveMoments, basis: FourierBessel, ell_max: int) -> "ImageEstimates":
        """Splits the moments at the images' waves by angular order, for a map up to `ell_max`."""
        scale = np.sqrt(moments.precision)
        radial = _radial_parts(basis, moments.waves, ell_max) * scale[:, None, None]
        angles = np.arctan2(moments.waves[:, 1], moments.waves[:, 0])
        equator, bands = real_harmonics(ell_max, np.eye(3, 1))[:, 0], np.arange(ell_max + 1)
        projections, patterns = [], []
        for m in bands:
            heights = np.where(bands >= m, equator[bands**2 + bands + np.minimum(m, bands)], 0)
            matrix = (radial * heights[:, None]).reshape(len(radial), -1)
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            kept = values > _SEEN * values[0]
            projections.append((values[kept, None] * right[kept]).reshape(-1, *radial.shape[1:]))
            parts = [np.cos(m * angles), np.sin(m * angles)][: 2 if m else 1]
            patterns.append(np.concatenate([left[:, kept].T * part for part in parts]))
        # The orders are only nearly orthogonal on a lattice, so they are fitted together.
        duals = np.linalg.pinv(np.concatenate(patterns).T, 1e-3) * scale
        duals = np.split(duals, np.cumsum([len(each) for each in patterns])[:-1])
        second = [duals[0] @ moments.second @ duals[0].T]
        for m in bands[1:]:
            # Cosine and sine each have a mean square of a half, so their noise is doubled.
            cosine, sine = np.split(duals[m] / 2, 2)
            second.append((cosine + 1j * sine) @ moments.second @ (cosine - 1j * sine).T)
            projections[m] /= 2
        variances = _variances(moments, basis)[: (ell_max + 1) ** 2]
        return cls(moments.n, projections, duals[0] @ moments.first, second, variances)


def projection_matrix(basis: FourierBessel, waves: np.ndarray) -> np.ndarray:
    """`(P, H, R)` from a signal to its projection along z: orthonormal, in Hartley's form."""
    harmonics = real_harmonics(basis.ell_max, np.c_[waves, np.zeros(len(waves))].T)
    radial = _radial_parts(basis, waves, basis.ell_max)
    return harmonics.T[..., None] * radial[:, band_of_rows(basis.ell_max)]


def _radial_parts(basis: FourierBessel, waves: np.ndarray, ell_max: int) -> np.ndarray:
    """`(P, L + 1, R)`."""
    radius = basis.diameter / 2
    numbers, which = np.unique(np.linalg.norm(waves, axis=1), return_inverse=True)
    parts = np.zeros((len(numbers), ell_max + 1, basis.shells))
    for band, zeros in enumerate(basis.zeros[: ell_max + 1]):
        values = radial_transforms(band, zeros, 2 * np.pi * numbers * radius / basis.size)
        parts[:, band, : len(zeros)] = (-1) ** (band // 2) * values.T  # Re - Im of (-i)^band.
    return parts[which] * radius**1.5 / basis.size


def _variances(moments: WaveMoments, basis: FourierBessel) -> np.ndarray:
    shells = np.rint(np.linalg.norm(moments.waves, axis=1)).astype(int) - 1
    weights = moments.precision + 1e-9 * moments.precision.max()
    power = np.bincount(shells, weights * np.diag(moments.second)) / np.bincount(shells, weights)
    power = np.maximum(power, 1e-4 * abs(power).max() + 1e-30)
    expected = np.interp(basis.frequencies * basis.size, np.arange(len(power)) + 1, power)
    expected[0] *= 10  # The spherical average holds most of the lowest shells.
    return expected * basis.present * basis.size**2 / (np.pi / 6 * basis.diameter**3)
