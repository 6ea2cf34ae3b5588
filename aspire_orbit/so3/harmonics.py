"""Real spherical harmonics with ASPIRE's signs."""

from functools import cache

import numpy as np
from scipy.special import sph_legendre_p_all

from aspire_orbit.so3.bands import band_of_rows, orders


def real_harmonics(ell_max: int, points: np.ndarray) -> np.ndarray:
    """`(H, P)` values in the directions of `(3, P)` points (x, y, z)."""
    x, y, z = points
    order = np.concatenate([orders(band) for band in range(ell_max + 1)])
    legendre = sph_legendre_p_all(ell_max, ell_max, np.arctan2(np.hypot(x, y), z))[0]
    azimuthal = circular_harmonics(ell_max, np.arctan2(y, x))[order + ell_max]
    scale = np.where(order == 0, 1, np.sqrt(2))[:, None]
    return scale * legendre[band_of_rows(ell_max), abs(order)] * azimuthal


def circular_harmonics(ell_max: int, angles: np.ndarray) -> np.ndarray:
    """`(2 L + 1, P)`: sin(|m| angle) for m < 0 and cos(m angle) for m ≥ 0."""
    phase = np.arange(ell_max + 1)[:, None] * angles
    return np.concatenate([np.sin(phase[:0:-1]), np.cos(phase)])


@cache
def real_from_complex(band: int) -> np.ndarray:
    """The unitary matrix that takes complex (Condon-Shortley) coefficients to real ones."""
    matrix = np.zeros((2 * band + 1,) * 2, complex)
    matrix[band, band] = np.sqrt(2)
    for m in range(1, band + 1):
        matrix[band + m, [band + m, band - m]] = 1, (-1) ** m
        matrix[band - m, [band + m, band - m]] = 1j, -1j * (-1) ** m
    return matrix / np.sqrt(2)


def sphere_quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """`(3, P)` unit vectors and `(P,)` weights that integrate harmonics up to `degree` exactly."""
    z, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    azimuth = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    ring = np.sqrt(1 - z**2)[:, None]
    points = np.broadcast_arrays(ring * np.cos(azimuth), ring * np.sin(azimuth), z[:, None])
    return np.reshape(points, (3, -1)), np.repeat(weights, degree + 1) * 2 * np.pi / (degree + 1)
