"""Voxel and frequency grids. Arrays are [z, y, x], vectors (x, y, z), the centre `size // 2`."""

from functools import lru_cache

import numpy as np
from scipy import fft

BOX_AXES = (-3, -2, -1)


def voxel_radii(size: int) -> np.ndarray:
    """`(size, size, size)` distances from the centre."""
    squares = (np.arange(size, dtype=np.float32) - size // 2) ** 2
    return np.sqrt(squares[:, None, None] + squares[:, None] + squares)


def mirror_images(points: np.ndarray) -> np.ndarray:
    """`(8, 3, P)`: `(3, P)` points with x, y and z negated as bits 0, 1 and 2 of the index say."""
    return (1 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1))[:, :, None] * points


def soft_ball(size: int, radius: float, edge: float) -> np.ndarray:
    """One up to `radius - edge`, falling as a cosine to zero at `radius`."""
    return np.sin(np.pi / 2 * np.clip((radius - voxel_radii(size)) / edge, 0, 1)) ** 2


@lru_cache(4)
def wave_vectors(size: int) -> np.ndarray:
    """`(3, size, size, size // 2 + 1)` in cycles a box, laid out as `rfftn` does."""
    full = np.rint(fft.fftfreq(size) * size).astype(np.int16)
    z, y, x = np.meshgrid(full, full, np.arange(size // 2 + 1, dtype=np.int16), indexing="ij")
    return np.array([x, y, z])


@lru_cache(4)
def wave_numbers(size: int) -> np.ndarray:
    """The lengths of `wave_vectors`."""
    return np.linalg.norm(wave_vectors(size).astype(np.float32), axis=0)


def half_ball(size: int, radius: float) -> np.ndarray:
    """A mask on the `rfftn` grid with one of each pair ±k, for 0 < |k| ≤ `radius`."""
    x, y, z = wave_vectors(size)
    return (wave_numbers(size) <= radius) & ((x > 0) | (y > 0) | ((y == 0) & (z > 0)))


def to_fourier(boxes: np.ndarray) -> np.ndarray:
    """The orthonormal `rfftn` of boxes, with phases taken about the centre."""
    return fft.rfftn(fft.ifftshift(boxes, BOX_AXES), axes=BOX_AXES, norm="ortho")


def spectra_at(boxes: np.ndarray, waves: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`(n, P)`: `to_fourier` at `(3, P)` waves, with the content moved by `(n, 3)` box lengths."""
    size, (x, y, z) = boxes.shape[-1], waves
    at = ((z % size) * size + y % size) * (size // 2 + 1) + x
    moves = shifts - (size // 2) / size
    phases = np.exp(-2j * np.pi * moves[..., None] * fft.fftfreq(size, 1 / size))
    values = np.empty((len(boxes), len(at)), np.complex64)
    # One box at a time stays in cache.
    for box, (along_x, along_y, along_z), row in zip(
        boxes, phases.astype(np.complex64), values, strict=True
    ):
        spectrum = fft.rfftn(box, norm="ortho")
        spectrum *= along_z[:, None, None]
        spectrum *= along_y[:, None] * along_x[: size // 2 + 1]
        spectrum.take(at, out=row, mode="wrap")
    return values


def spectral_variance(boxes: np.ndarray) -> np.ndarray:
    """The variance between boxes of `to_fourier`, at each frequency."""
    mean = boxes.mean(0)
    total = np.zeros((*boxes.shape[1:3], 2 * (boxes.shape[3] // 2 + 1)), np.float32)
    for box in boxes:
        spectrum = fft.rfftn((box - mean).astype(np.float32, copy=False), norm="ortho")
        total += spectrum.view(np.float32) ** 2
    return (total[..., ::2] + total[..., 1::2]) / (len(boxes) - 1)


def from_fourier(spectra: np.ndarray) -> np.ndarray:
    shape = (spectra.shape[-2],) * 3
    return fft.fftshift(fft.irfftn(spectra, shape, BOX_AXES, norm="ortho"), BOX_AXES)


def filter_boxes(boxes: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """Multiply the spectra of boxes by a function on the `rfftn` grid."""
    spectra = fft.rfftn(boxes, axes=BOX_AXES)
    spectra *= transfer
    return fft.irfftn(spectra, boxes.shape[-3:], BOX_AXES)


def shell_means(values: np.ndarray) -> np.ndarray:
    """`(size // 2 + 1,)` means over shells of a function on the `rfftn` grid."""
    size = len(values)
    shells = np.rint(wave_numbers(size)).astype(np.intp).ravel()
    x = wave_vectors(size)[0].ravel()
    copies = np.where((x == 0) | (2 * x == size), 1, 2)
    means = np.bincount(shells, copies * values.ravel()) / np.bincount(shells, copies).clip(1)
    return means[: size // 2 + 1]


def shell_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`(size // 2 + 1,)`: the FSC of two maps. It is one at zero frequency."""
    a, b = to_fourier(np.array([first, second], float))
    cross, power_a, power_b = (
        shell_means((u * v.conj()).real) for u, v in ((a, b), (a, a), (b, b))
    )
    return np.r_[1, (cross / np.sqrt(power_a * power_b + 1e-300))[1:]]


def radial_function(profile: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A profile given at radii 0, 1, 2, ... at any radii; it stays level past its end."""
    return np.interp(radii, np.arange(len(profile)), profile).astype(np.float32)


def hat_functions(knots: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`(knots, *positions)` piecewise linear functions that add up to one."""
    return np.array([np.interp(positions, knots, row) for row in np.eye(len(knots))])


def shift_phases(waves: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`(P, n)` factors that move content by `(n, 3)` box lengths, at `(3, P)` integer waves."""
    reach = int(abs(waves).max())
    angles = -2 * np.pi * np.arange(-reach, reach + 1)[:, None] * shifts.T[:, None]
    x, y, z = np.exp(1j * angles).astype(np.complex64)
    phases = x[waves[0] + reach]
    phases *= y[waves[1] + reach]
    phases *= z[waves[2] + reach]
    return phases
