"""Fourier filters as matrices between functions that are even or odd along each axis.

The spectrum of such a function is a real cosine or sine transform of one octant, times a power of
i. So a filter's matrix is a few products over one octant of frequencies.
"""

from itertools import product

import numpy as np
from scipy.linalg import hadamard

from aspire_orbit.basis.grids import mirror_images


def octant_spectra(size: int, points: np.ndarray, values: np.ndarray, parity: int) -> np.ndarray:
    """`(functions, waves)` from values at `(3, P)` points of the octant.

    Bits 0, 1 and 2 of `parity` say that the functions are odd in x, y and z.
    """
    side, waves = (size + 1) // 2, np.arange(size // 2 + 1)
    cubes = np.zeros((side, side, side, len(values)), values.dtype)
    cubes[points[2], points[1], points[0]] = values.T
    angles = 2 * np.pi / size * np.outer(np.arange(side), waves)
    copies = np.where(np.arange(side) == 0, 1, 2)[:, None] / np.sqrt(size)
    for axis in (2, 1, 0):  # Each product moves the first axis to the end.
        matrix = copies * (np.sin(angles) if parity >> axis & 1 else np.cos(angles))
        cubes = cubes.reshape(side, -1).T @ matrix.astype(values.dtype)
    return cubes.reshape(len(values), len(waves) ** 3)


def filter_matrix(
    left: list[np.ndarray], transfer: np.ndarray, right: list[np.ndarray]
) -> np.ndarray:
    """⟨f, W * g⟩ for `octant_spectra` of all eight parities, and an even W on the `rfftn` grid."""
    size, dtype = len(transfer), left[0].dtype
    waves = np.indices((size // 2 + 1,) * 3)[::-1].reshape(3, -1)
    images = mirror_images(waves)
    x, y, z = np.where(images[:, :1] < 0, -images, images).swapaxes(0, 1)
    # A wave on a mirror plane is its own image.
    shares = 0.5 ** np.sum((waves == 0) | (2 * waves == size), axis=0)
    parts = (hadamard(8) @ transfer[z, y, x] * shares).astype(dtype)
    blocks = [[np.zeros((len(f), len(g))) for g in right] for f in left]
    for p, q in product(range(8), repeat=2):
        quarter_turns = p.bit_count() - q.bit_count()
        if quarter_turns % 2 == 0 and parts[p ^ q].any():
            blocks[p][q] += (-1) ** (quarter_turns // 2) * (left[p] * parts[p ^ q]) @ right[q].T
    return np.block(blocks)
