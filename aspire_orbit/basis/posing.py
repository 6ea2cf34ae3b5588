"""Rotating and shifting voxel maps exactly, through non-uniform Fourier transforms.

A pose (g, t) takes a map to `r ↦ map(gᵀ (r + t))`, with `t` in voxels, as in RELION.
"""

import threading

import finufft
import numpy as np

from aspire_orbit.basis.grids import from_fourier, shift_phases, wave_numbers, wave_vectors

# finufft keeps a table of kernels with no lock, and two threads that plan at once can crash.
_planning = threading.Lock()


def nufft_plan(kind: int, size: int, points: list[np.ndarray], **options: float) -> finufft.Plan:
    """A transform of type 1 (points to a cube) or 2 (back), which any thread may then execute."""
    with _planning:
        plan = finufft.Plan(kind, (size,) * 3, dtype="complex64", nthreads=1, **options)
        plan.setpts(*points)
    return plan


def nufft_points(waves: np.ndarray, rotations: np.ndarray, size: int) -> list[np.ndarray]:
    """Where `(3, P)` waves of `n` posed boxes lie in the map's spectrum: z, y, x, each `(P n,)`."""
    waves, scaled = waves.T.astype(np.float32), (2 * np.pi / size * rotations).astype(np.float32)
    return [(waves @ scaled[:, :, axis].T).ravel() for axis in (2, 1, 0)]


def posed_spectra(volume: np.ndarray, rotations: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`(n, size, size, size // 2 + 1)`: `to_fourier` of a map in each pose, zero past Nyquist."""
    size = len(volume)
    kept = wave_numbers(size) < size / 2
    waves = wave_vectors(size)[:, kept]
    plan = nufft_plan(2, size, nufft_points(waves, rotations, size), eps=1e-4)
    values = plan.execute(volume.astype(np.complex64, order="C"))
    spectra = np.zeros((len(rotations), *kept.shape), np.complex64)
    spectra[:, kept] = (values.reshape(-1, len(rotations)) * shift_phases(waves, -shifts / size)).T
    return spectra / np.float32(size**1.5)


def pose_volume(volume: np.ndarray, rotation: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """A map in one pose."""
    return from_fourier(posed_spectra(volume, rotation[None], shift[None]))[0]
