"""The full-size map from the boxes and their poses."""

from dataclasses import dataclass
from functools import lru_cache

import finufft
import numpy as np

from aspire_orbit.basis.grids import (
    from_fourier,
    half_ball,
    radial_function,
    shell_correlation,
    shell_means,
    shift_phases,
    soft_ball,
    to_fourier,
    voxel_radii,
    wave_numbers,
    wave_vectors,
)
from aspire_orbit.basis.posing import nufft_points, posed_spectra
from aspire_orbit.refinement.expectation import Poses
from aspire_orbit.refinement.particles import usable_boxes
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.measurement import Measurement

_LEAST_FSC = 1e-3


def backproject(task: tuple[VolumeSource, Measurement, Poses]) -> np.ndarray:
    """`(2, L, L, L)`: the sum of the weighted boxes in the map's frame, and that of their PSFs."""
    source, measurement, poses = task
    size, window = source.L, measurement.crop.window
    kept, waves, numbers = _points(size)
    plan = finufft.Plan(
        1, (size,) * 3, 2, eps=1e-2, isign=1, dtype="complex64", nthreads=1, upsampfac=1.25
    )
    sums = np.zeros((2, size, size, size))
    for positions, boxes, transfers in usable_boxes(source, measurement):
        transfer = np.array([each.ravel()[kept] for each in transfers]).T
        gain = transfer / measurement.noise_shape(transfer, numbers * (window / size))
        # The weights are read back blurred, so a CTF's steep radial part is taken out here.
        gain /= measurement.shell_level(numbers * (window / size)) ** 2
        values = np.empty((2, len(kept), len(boxes)), np.complex64)
        values[0] = to_fourier(boxes).reshape(len(boxes), -1)[:, kept].T
        values[0] *= gain * shift_phases(waves, poses.shifts[positions] * (window / size))
        values[1] = gain * transfer
        measured = transfer.any(1)
        plan.setpts(*nufft_points(waves[:, measured], poses.rotations[positions], size))
        sums += plan.execute(values[:, measured].reshape(2, -1)).real
        sums[1] += len(boxes) / 2 * float(np.max(values[1, numbers[:, 0] < 1.5].real.mean(1)))
    return sums * (2 / size**1.5)


@lru_cache(1)
def _points(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kept = half_ball(size, size / 2 - 0.01)
    return (
        np.flatnonzero(kept),
        wave_vectors(size)[:, kept].astype(np.intp),
        wave_numbers(size)[kept, None],
    )


@dataclass(frozen=True)
class Average:
    """Maps corrected for wedge and CTF, and regularised by the FSC of the halves."""

    map: np.ndarray
    half_maps: list[np.ndarray]
    fsc: np.ndarray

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
            divisor = weight + radial_function(ridge, numbers)
            volume = from_fourier(spectrum / divisor * (numbers < size / 2))
            return ((volume - volume[rim].mean()) * mask).astype(np.float32)

        pairs = list(zip(data, weights, strict=True))
        fsc = shell_correlation(*(solve(*pair, np.array(0.03)) for pair in pairs))
        noise_ratio = 1 / fsc.clip(_LEAST_FSC, 1) - 1
        halves = [solve(*pair, noise_ratio) for pair in pairs]
        return cls(solve(data[0] + data[1], weights[0] + weights[1], noise_ratio / 2), halves, fsc)


def _symmetric_spectrum(volume: np.ndarray, group: np.ndarray) -> np.ndarray:
    if len(group) == 1:
        return to_fourier(volume)
    return np.sum([posed_spectra(volume, member[None], np.zeros((1, 3)))[0] for member in group], 0)
