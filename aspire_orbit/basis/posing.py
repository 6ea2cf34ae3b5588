"""Rotating and shifting voxel maps exactly, through non-uniform Fourier transforms.

A pose (g, t) takes a map to `r ↦ map(gᵀ (r + t))`, with `t` in voxels, as in RELION.
"""

import threading

import finufft
import numpy as np

from aspire_orbit.basis.grids import (
    filter_boxes,
    from_fourier,
    shift_phases,
    wave_numbers,
    wave_vectors,
)

# finufft keeps a table of kernels with no lock, and two threads that plan at once can crash.
_planning = threading.Lock()


class NufftPlan:
    """Transforms of type 1 (points to a cube) or 2 (back), safe beside those of other threads."""

    def __init__(self, kind: int, size: int, **options: float) -> None:
        with _planning:
            self._plan = finufft.Plan(kind, (size,) * 3, dtype="complex64", nthreads=1, **options)

    def transform(self, points: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        with _planning:
            self._plan.setpts(*points)
        return self._plan.execute(np.ascontiguousarray(values, np.complex64))


def nufft_points(waves: np.ndarray, rotations: np.ndarray, size: int) -> list[np.ndarray]:
    """Where `(3, P)` waves of `n` posed boxes lie in the map's spectrum: z, y, x, each `(n P,)`."""
    waves, scaled = waves.astype(np.float32), (2 * np.pi / size * rotations).astype(np.float32)
    return [(scaled[:, :, axis] @ waves).ravel() for axis in (2, 1, 0)]


def posed_spectra(volume: np.ndarray, rotations: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`(n, size, size, size // 2 + 1)`: `to_fourier` of a map in each pose, zero past Nyquist."""
    size = len(volume)
    kept = wave_numbers(size) < size / 2
    waves = wave_vectors(size)[:, kept]
    values = NufftPlan(2, size, eps=1e-4).transform(nufft_points(waves, rotations, size), volume)
    spectra = np.zeros((len(rotations), *kept.shape), np.complex64)
    spectra[:, kept] = values.reshape(len(rotations), -1) * shift_phases(waves, -shifts / size).T
    return spectra / np.float32(size**1.5)


def pose_volume(volume: np.ndarray, rotation: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A map in one pose."""
    return from_fourier(posed_spectra(volume, rotation[None], shift[None]))[0]


def shift_volumes(volumes: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """`(..., L, L, L)` maps in a pose with no rotation, which needs only plain transforms."""
    size = volumes.shape[-1]
    phases = shift_phases(wave_vectors(size).reshape(3, -1), -shift[None] / size)
    kept = wave_numbers(size) < size / 2
    return filter_boxes(volumes, phases.reshape(kept.shape) * kept)
