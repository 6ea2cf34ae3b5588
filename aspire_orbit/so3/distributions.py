"""Distributions of rotations, as their Fourier coefficients: P_l is the mean of D_l(g).

Where `n` is asked for, it is the number of rotations behind the coefficients. A uniform sample of
them has ‖P_l‖² = (2 l + 1) / n by chance.
"""

import numpy as np

from aspire_orbit.so3.bands import Bands, band_slice
from aspire_orbit.so3.harmonics import real_harmonics
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import generators, wigner_matrices

_TELLING_BANDS = slice(1, 7)  # Higher ones are mostly a sample's noise.


def density(distribution: Bands, rotations: np.ndarray) -> np.ndarray:
    """`(n,)` at `(n, 3, 3)` rotations, relative to the uniform density."""
    pairs = zip(distribution, wigner_matrices(len(distribution) - 1, rotations), strict=True)
    return np.sum([len(p) * np.tensordot(d, p, 2) for p, d in pairs], axis=0)


def view_density(distribution: Bands, directions: np.ndarray) -> np.ndarray:
    """How often the box's z axis lies along `(3, P)` directions in the map, smoothed."""
    harmonics, taper = real_harmonics(len(distribution) - 1, directions), 2 / len(distribution) ** 2
    views = [
        np.sqrt(4 * np.pi * len(p)) * np.exp(-taper * band * (band + 1)) * p[band]
        for band, p in enumerate(distribution)
    ]
    return np.concatenate(views) @ harmonics


def turned(distribution: Bands, rotation: np.ndarray) -> list[np.ndarray]:
    """The distribution that goes with the map turned by `rotation`."""
    turns = wigner_matrices(len(distribution) - 1, rotation[None])
    return [p @ d[0].T for p, d in zip(distribution, turns, strict=True)]


def best_frame(distribution: Bands, reference: Bands) -> np.ndarray:
    """The rotation for which `turned(distribution, rotation)` has the least `relative_error`."""
    pairs = list(zip(distribution, reference, strict=False))
    return best_rotation([len(p) * p.T for p, _ in pairs], [q.T for _, q in pairs])


def relative_error(distribution: Bands, reference: Bands) -> float:
    """‖ρ - ρ'‖ / ‖ρ'‖ of two densities in one frame, over the bands that both have."""
    pairs = list(zip(distribution, reference, strict=False))
    misfit = sum(len(p) * np.sum((p - q) ** 2) for p, q in pairs)
    return float(np.sqrt(misfit / sum(len(q) * np.sum(q**2) for _, q in pairs)))


def low_power(distribution: Bands) -> float:
    """Σ ‖P_l‖² over bands 1 to 6."""
    return float(sum(np.sum(p**2) for p in distribution[_TELLING_BANDS]))


def chance_power(distribution: Bands, n: float) -> float:
    """The `low_power` of a uniform sample."""
    return sum(map(len, distribution[_TELLING_BANDS])) / n


def spins_about_box_axis(distribution: Bands, n: float) -> bool:
    """Whether a spin about the box's z axis leaves it as it is: only the rows m = 0 remain."""
    return _holds_all([p[len(p) // 2] for p in distribution[_TELLING_BANDS]], distribution, n)


def spins_about_own_axis(distribution: Bands, n: float) -> bool:
    """Whether a spin about some axis of the molecule leaves it as it is."""
    low = distribution[_TELLING_BANDS]
    turns = [np.einsum("ij,ajk->aik", p, generators(len(p) // 2)) / len(p) for p in low]
    axis = np.linalg.eigh(sum(np.einsum("aik,bik->ab", t, t) for t in turns))[1][:, 0]
    zonal = real_harmonics(len(low), axis[:, None])[:, 0]
    kept = [p @ zonal[band_slice(len(p) // 2)] * np.sqrt(4 * np.pi / len(p)) for p in low]
    return _holds_all(kept, distribution, n)


def _holds_all(parts: Bands, distribution: Bands, n: float) -> bool:
    rest = low_power(distribution) - sum(part @ part for part in parts)
    return bool(rest <= 2 * chance_power(distribution, n) + 0.05 * low_power(distribution))
