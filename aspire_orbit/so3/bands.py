"""How the bands of a signal are laid out.

A signal is `(H, R)`: `H = (L + 1)²` harmonics in the order (band, m) by `R` shells. Where shells
differ from band to band it is a list of `(2 band + 1, R)` arrays. A stack adds a last axis.
"""

from collections.abc import Sequence
from math import isqrt

import numpy as np

Bands = Sequence[np.ndarray]


def band_slice(band: int) -> slice:
    """The rows of one band among all harmonics."""
    return slice(band**2, (band + 1) ** 2)


def band_limit(signal: np.ndarray) -> int:
    return isqrt(len(signal)) - 1


def split_bands(signal: np.ndarray) -> list[np.ndarray]:
    """Views of each band of a `(H, ...)` array."""
    return [signal[band_slice(band)] for band in range(band_limit(signal) + 1)]


def band_of_rows(ell_max: int) -> np.ndarray:
    """`(H,)` the band of each harmonic."""
    bands = np.arange(ell_max + 1)
    return np.repeat(bands, 2 * bands + 1)


def orders(band: int) -> np.ndarray:
    return np.arange(-band, band + 1)


def mirror(signal: np.ndarray) -> np.ndarray:
    """The other hand, f(-r), of a `(H, R)` signal: odd bands change sign."""
    return np.where(band_of_rows(band_limit(signal))[:, None] % 2, -signal, signal)
