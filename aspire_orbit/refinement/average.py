"""The map and the half maps, from the sums of the posed boxes."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import (
    from_fourier,
    radial_function,
    shell_correlation,
    shell_means,
    soft_ball,
    to_fourier,
    voxel_radii,
    wave_numbers,
)
from aspire_orbit.basis.posing import posed_spectra

_LEAST_FSC = 1e-3
_HARDLY_MEASURED = 0.1  # Of the mean weight in a shell.


@dataclass(frozen=True)
class Average:
    """Maps corrected for wedge and CTF, and regularised by the FSC of the halves."""

    map: np.ndarray
    half_maps: list[np.ndarray]
    fsc: np.ndarray
    measured: float
    """The share of directions in Fourier space that the particles' wedges leave covered."""

    @classmethod
    def of(cls, sums: list[np.ndarray], diameter: float, group: np.ndarray) -> "Average":
        """From each half's `backproject` sums."""
        size = sums[0].shape[-1]
        radii, numbers = voxel_radii(size), wave_numbers(size)
        # Tapering the PSF smooths the lattice's ripple out of the weights.
        taper = np.cos(np.pi / 2 * np.minimum(radii / (0.75 * size), 1)) ** 2
        data = [_symmetric_spectrum(total[0], group) for total in sums]
        weights = [_symmetric_spectrum(total[1] * taper, group).real.clip(0) for total in sums]
        mask = soft_ball(size, diameter / 2 + 0.06 * size, 0.08 * size)
        rim = abs(radii - diameter / 2 - 0.03 * size) <= 0.03 * size + 0.5

        def solve(spectrum: np.ndarray, weight: np.ndarray, noise_ratio: np.ndarray) -> np.ndarray:
            level = shell_means(weight)
            ridge = np.maximum(level, 1e-3 * level.max()) * np.maximum(noise_ratio, 0.002)
            gain = _is_measured(weight) / (weight + radial_function(ridge, numbers))
            volume = from_fourier(spectrum * gain * (numbers < size / 2))
            return ((volume - volume[rim].mean()) * mask).astype(np.float32)

        pairs = list(zip(data, weights, strict=True))
        fsc = shell_correlation(*(solve(*pair, np.array(0.03)) for pair in pairs))
        noise_ratio = 1 / fsc.clip(_LEAST_FSC, 1) - 1
        halves = [solve(*pair, noise_ratio) for pair in pairs]
        whole = solve(data[0] + data[1], weights[0] + weights[1], noise_ratio / 2)
        measured = shell_means(_is_measured(weights[0] + weights[1]))[size // 8 : size // 4 + 1]
        return cls(whole, halves, fsc, float(measured.mean()))


def _is_measured(weight: np.ndarray) -> np.ndarray:
    """One, but zero where no particle reaches. What leaks in there must not be amplified."""
    level = radial_function(shell_means(weight), wave_numbers(len(weight)))
    return np.clip(2 * weight / (_HARDLY_MEASURED * level + 1e-30) - 1, 0, 1)


def _symmetric_spectrum(volume: np.ndarray, group: np.ndarray) -> np.ndarray:
    if len(group) == 1:
        return to_fourier(volume)
    return np.sum([posed_spectra(volume, member[None], np.zeros((1, 3)))[0] for member in group], 0)
