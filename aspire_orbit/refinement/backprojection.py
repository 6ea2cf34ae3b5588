"""The full-size map from the boxes and their poses."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aspire_orbit.basis.grids import (
    from_fourier,
    half_ball,
    radial_function,
    shell_correlation,
    shell_means,
    soft_ball,
    spectra_at,
    to_fourier,
    voxel_radii,
    wave_numbers,
    wave_vectors,
)
from aspire_orbit.basis.posing import posed_spectra
from aspire_orbit.basis.spreading import Spreader
from aspire_orbit.refinement.expectation import Poses
from aspire_orbit.refinement.particles import usable_boxes
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.measurement import Measurement

_LEAST_FSC = 1e-3
_EXACT_WAVES = 6


def backproject(task: tuple[VolumeSource, Measurement, Poses]) -> np.ndarray:
    """`(2, L, L, L)`: the sum of the weighted boxes in the map's frame, and that of their PSFs."""
    source, measurement, poses = task
    size, scale = source.L, measurement.crop.window / source.L
    waves, numbers, places = _points(size)
    # The weights are read back blurred, so a CTF's steep radial part is taken out here.
    level = measurement.shell_level(numbers * scale)
    sums = np.zeros((2, size, size, size))
    data, weights = Spreader(size), Spreader(size)
    for positions, boxes, transfers in usable_boxes(source, measurement):
        transfer = np.array([each.take(places) for each in transfers])
        gain = transfer / (measurement.noise_shape(transfer, numbers * scale) * level**2)
        seen, rotations = np.flatnonzero(transfer.any(0)), poses.rotations[positions]
        values = spectra_at(boxes, waves[:, seen], poses.shifts[positions] * scale)
        values *= gain[:, seen]
        data.add(waves[:, seen], rotations, values)
        if measurement.transfer is None:
            sums[1][(size // 2,) * 3] += len(boxes) * size**3 / 2
            continue
        weight = np.broadcast_to(gain * transfer, (len(boxes), len(numbers)))
        sums[1] += weight[:, numbers < 1.5].mean(0).max() * len(boxes) / 2  # Zero frequency.
        cosets, counts = _cosets(size)
        for coset, points in enumerate(cosets):
            turn = positions % len(cosets) == coset
            kept = points[weight[0, points] != 0] if len(transfers) == 1 else points
            weights.add(waves[:, kept], rotations[turn], weight[np.ix_(turn, kept)] * counts[kept])
    sums[0] = data.total()
    if measurement.transfer is not None:
        sums[1] += weights.total()
    return sums * (2 / size**1.5)


@lru_cache(1)
def _points(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The waves that are spread, their lengths, and their places on the flat `rfftn` grid."""
    kept = half_ball(size, size / 2 - 0.01)
    return (
        wave_vectors(size)[:, kept].astype(np.intp),
        wave_numbers(size)[kept],
        np.flatnonzero(kept),
    )


@lru_cache(1)
def _cosets(size: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The weights are smooth, so past the lowest waves each particle adds every fourth one."""
    (x, y, z), numbers, _ = _points(size)
    is_low, coset = numbers <= _EXACT_WAVES, (x + y) % 2 + 2 * ((x + z) % 2)
    chosen = [np.flatnonzero(is_low | (coset == each)) for each in range(4)]
    return chosen, np.where(is_low, 1, 4).astype(np.float32)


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
