"""Real Wigner matrices: if `f` has coefficients `X`, then `r ↦ f(gᵀ r)` has `D(g) X`."""

from functools import cache

import numpy as np

from aspire_orbit.so3.bands import Bands, orders, split_bands
from aspire_orbit.so3.harmonics import real_from_complex


@cache
def generators(band: int) -> np.ndarray:
    """`(3, 2 band + 1, 2 band + 1)`: a turn by `θ` about axis `j` is `expm(θ G[j])`."""
    m = orders(band)
    raising = np.diag(np.sqrt(band * (band + 1) - m[:-1] * (m[:-1] + 1)), -1)
    momentum = np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])
    change = real_from_complex(band)
    return (change @ (-1j * momentum) @ change.conj().T).real


@cache
def _z_to_y(band: int) -> np.ndarray:
    """`D` of the quarter turn about x that takes z to y. A Hermitian `eigh` keeps it stable."""
    values, vectors = np.linalg.eigh(1j * generators(band)[0])
    return ((vectors * np.exp(0.5j * np.pi * np.rint(values))) @ vectors.conj().T).real


def zyz_radians(rotations: np.ndarray) -> np.ndarray:
    """`(3, n)` radians a, b, c of `(n, 3, 3)` matrices Rz(a) Ry(b) Rz(c), exact at the poles."""
    g = np.asarray(rotations, float)
    tilt = np.arctan2(np.hypot(g[:, 0, 2], g[:, 1, 2]), g[:, 2, 2])
    first = np.arctan2(g[:, 1, 2], g[:, 0, 2])
    total = np.arctan2(g[:, 1, 0] - g[:, 0, 1], g[:, 0, 0] + g[:, 1, 1])
    difference = np.arctan2(-g[:, 1, 0] - g[:, 0, 1], g[:, 1, 1] - g[:, 0, 0])
    last = np.where(g[:, 2, 2] >= 0, total - first, first - difference)
    return np.array([first, tilt, (last + np.pi) % (2 * np.pi) - np.pi])


def quaternions(rotations: np.ndarray) -> np.ndarray:
    """`(..., 4)` float32 in SciPy's order, from `(..., 3, 3)` matrices, which it does not check."""
    first, tilt, last = zyz_radians(rotations.reshape(-1, 3, 3)) / 2
    across = np.sin(tilt) * np.exp(1j * (first - last))
    along = np.cos(tilt) * np.exp(1j * (first + last))
    parts = -across.imag, across.real, along.imag, along.real
    return np.stack(parts, axis=-1, dtype=np.float32).reshape(*rotations.shape[:-2], 4)


def rotate_bands(bands: Bands, rotations: np.ndarray) -> list[np.ndarray]:
    """Apply `n` rotations to bands of shape `(2 band + 1, R, n)`, or `(2 band + 1, R, 1)`.

    `D` is three turns about z around one fixed matrix a band, so it is never built.
    """
    ell_max, dtype = len(bands) - 1, bands[0].dtype
    phase = (zyz_radians(rotations)[:, None] * orders(ell_max)[:, None]).astype(dtype)[:, :, None]
    cos, sin = np.cos(phase), np.sin(phase)
    rotated = []
    for band, values in enumerate(bands):
        rows = slice(ell_max - band, ell_max + band + 1)
        swap = _z_to_y(band).astype(dtype)
        for angle, matrix in ((2, swap.T), (1, swap), (0, None)):
            turned = cos[angle, rows] * values
            turned -= sin[angle, rows] * values[::-1]
            values = turned if matrix is None else apply_to_orders(matrix, turned)
        rotated.append(values)
    return rotated


def apply_to_orders(matrix: np.ndarray, band: np.ndarray) -> np.ndarray:
    """A square matrix times the first axis of a band, in one product."""
    return (matrix @ band.reshape(len(band), -1)).reshape(band.shape)


def rotate(signal: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """One `(H, R)` signal under one rotation."""
    return np.concatenate(rotate_bands(split_bands(signal[..., None]), rotation[None]))[..., 0]


def wigner_matrices(ell_max: int, rotations: np.ndarray) -> list[np.ndarray]:
    """For each band, `(n, 2 band + 1, 2 band + 1)` orthogonal matrices with D(gh) = D(g) D(h)."""
    identities = [np.eye(2 * band + 1)[..., None] for band in range(ell_max + 1)]
    return [np.moveaxis(band, -1, 0) for band in rotate_bands(identities, rotations)]


def mean_wigner_matrices(ell_max: int, rotations: np.ndarray) -> list[np.ndarray]:
    """The Fourier coefficients `P` of a sample of rotations."""
    sums = [np.zeros((2 * band + 1,) * 2) for band in range(ell_max + 1)]
    for start in range(0, len(rotations), 256):
        batch = wigner_matrices(ell_max, rotations[start : start + 256])
        for total, matrices in zip(sums, batch, strict=True):
            total += matrices.sum(0)
    return [total / len(rotations) for total in sums]


def relion_angles(rotations: np.ndarray) -> np.ndarray:
    """`(n, 3)` rot, tilt and psi in degrees, of rotations that take the map to the particles."""
    return np.degrees(zyz_radians(rotations.swapaxes(1, 2)).T)
