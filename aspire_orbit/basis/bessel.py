"""The radial functions of the Fourier-Bessel basis on the unit ball, and their transforms."""

from functools import cache

import numpy as np
from scipy.special import spherical_jn


def bessel_zeros(band: int, below: float) -> np.ndarray:
    """The positive zeros of the spherical Bessel function `j_band` that are less than `below`."""
    zeros = _zeros(band, 64 * (int(below) // 64 + 1))  # So that most limits share one list.
    return zeros[zeros < below - 1e-9]


@cache
def _zeros(band: int, below: int) -> np.ndarray:
    nodes = np.arange(band + 1.0, below + 1)  # Zeros are at least π apart.
    values = spherical_jn(band, nodes)
    zeros = nodes[:-1][values[:-1] * values[1:] < 0] + 0.5
    for _ in range(6):
        zeros = zeros - spherical_jn(band, zeros) / spherical_jn(band, zeros, derivative=True)
    return zeros


def radial_values(band: int, zeros: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """`(R, P)` values of the normalised functions, which vanish outside the ball."""
    norms = abs(spherical_jn(band + 1, zeros)) / np.sqrt(2)
    return spherical_jn(band, zeros[:, None] * radii) / norms[:, None] * (radii < 1)


def radial_transforms(band: int, zeros: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """`(R, P)`: a basis function's transform at angular frequency `q` is (-i)^band Y(q̂) times this.

    Lommel's integral gives it in closed form.
    """
    zeros = zeros[:, None]
    slope = spherical_jn(band + 1, zeros)
    gap = zeros**2 - frequencies**2
    at_zero = abs(gap) < 1e-6
    integral = zeros * spherical_jn(band, frequencies) / np.where(at_zero, 1, gap)
    return 4 * np.pi * np.sqrt(2) * np.sign(slope) * np.where(at_zero, slope / 2, integral)
