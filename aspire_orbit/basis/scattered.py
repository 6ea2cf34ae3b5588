"""Sums over Fourier samples at any points: onto a voxel grid, and onto spherical harmonics.

Waves are `(P, 3)` float32 in cycles a box, one of each pair ±k.
"""

from functools import lru_cache

import numpy as np

from aspire_orbit.compiled import kernel

# A bell four cells wide on a lattice this much finer errs by a percent at the grid's faces.
_OVERSAMPLING, _WIDTH, _SHARPNESS = 1.35, 4, 7.6
_LANES = 16  # Particles that are spread together, so that the inner loop is a vector.


def to_voxels(waves: np.ndarray, values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """`(n, grids, G, G, G)`: Re Σ value exp(2πi k·r) for `(n, P)` values.

    `axes` is `(grids, G)`: each grid's positions along x, y and z, in box lengths.
    """
    signs = np.where(waves[:, :1] < 0, np.float32(-1), np.float32(1))
    turns, firsts, bells = zip(*(_axis(along, axes) for along in (waves * signs).T), strict=True)
    shape = [matrices.shape[-1] for matrices in turns[::-1]]
    corners = (firsts[2] * shape[1] + firsts[1]) * shape[2] + firsts[0]
    # Only the real part is wanted, so the last product is a real one.
    last = np.ascontiguousarray(turns[0].conj()).view(np.float32)
    out = np.empty((len(values), len(axes), *(axes.shape[1],) * 3), np.float32)
    for start in range(0, len(values), _LANES):
        part = np.ascontiguousarray(values[start : start + _LANES].T, np.complex64)
        part.imag *= signs
        cells = np.zeros((np.prod(shape), part.shape[1]), np.complex64)
        _spread(corners, *bells, *shape[1:], part.view(np.float32), cells.view(np.float32))
        cells = np.ascontiguousarray(cells.T).reshape(-1, shape[0], shape[1] * shape[2])
        for grid in range(len(axes)):
            cube = turns[1][grid] @ (turns[2][grid] @ cells).reshape(-1, *shape[1:])
            voxels = cube.view(np.float32).reshape(-1, 2 * shape[2]) @ last[grid].T
            out[start : start + _LANES, grid] = voxels.reshape(-1, *out.shape[2:])
    return out


def _axis(waves: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(grids, G, cells)` from a row of cells to the grids; each wave's first cell and shares."""
    if (waves == np.rint(waves)).all():
        period, firsts, fading = 1.0, waves.astype(np.int64), np.ones_like(axes)
        bells = np.ones((len(waves), 1), np.float32)
    else:
        period = 2 * _OVERSAMPLING * float(abs(axes).max())
        starts = np.floor(waves * np.float32(period)) - (_WIDTH // 2 - 1)
        gaps = (starts - waves * np.float32(period))[:, None] + np.arange(_WIDTH, dtype=np.float32)
        bells = np.exp(_SHARPNESS * (np.sqrt((1 - (gaps * (2 / _WIDTH)) ** 2).clip(0)) - 1))
        firsts, fading = starts.astype(np.int64), _bell_transform(axes / period)
    steps = np.arange(firsts.min(), firsts.max() + bells.shape[1])
    turns = np.exp(2j * np.pi * axes[..., None] * steps / period) / fading[..., None]
    return turns.astype(np.complex64), firsts - steps[0], bells


def _bell_transform(positions: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(16)
    bell = np.exp(_SHARPNESS * (np.sqrt(1 - nodes**2) - 1)) * weights * _WIDTH / 2
    return np.cos(np.pi * _WIDTH * positions[..., None] * nodes) @ bell


@kernel
def _spread(
    corners: np.ndarray,
    along_x: np.ndarray,
    along_y: np.ndarray,
    along_z: np.ndarray,
    rows: int,
    columns: int,
    values: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Adds each sample's values to the cells that its separable kernel covers."""
    for p in range(len(corners)):
        for k in range(along_z.shape[1]):
            for j in range(along_y.shape[1]):
                for i in range(along_x.shape[1]):
                    share = along_z[p, k] * along_y[p, j] * along_x[p, i]
                    cell = np.uint64(corners[p] + (k * rows + j) * columns + i)
                    for lane in range(values.shape[1]):
                        cells[cell, lane] += share * values[p, lane]


def even_harmonics(ell_max: int, waves: np.ndarray) -> np.ndarray:
    """`(H, P)` float32: the rows of `real_harmonics` for the even bands, many times faster."""
    units = np.ascontiguousarray((waves / np.linalg.norm(waves, axis=1, keepdims=True)).T, "f")
    out = np.empty(((ell_max // 2 + 1) * (ell_max // 2 * 2 + 1), len(waves)), np.float32)
    work = np.zeros((4, len(waves)), np.float32)
    work[0] = 1
    _even_harmonics(units, _recurrence(ell_max), work, out)
    return out


@lru_cache(8)
def _recurrence(ell_max: int) -> np.ndarray:
    """`[m, band]`: a and b in p_band = a z p_(band-1) - b p_(band-2); at band m, p itself."""
    table, seed = np.zeros((ell_max + 1, ell_max + 1, 2), np.float32), np.sqrt(1 / (4 * np.pi))
    for m in range(ell_max + 1):
        seed *= -np.sqrt((2 * m + 1) / (2 * m)) if m else 1
        table[m, m, 0] = seed * (np.sqrt(2) if m else 1)
        for band in range(m + 1, ell_max + 1):
            a = np.sqrt((4 * band**2 - 1) / (band**2 - m**2))
            table[m, band] = a, a * np.sqrt(((band - 1) ** 2 - m**2) / (4 * (band - 1) ** 2 - 1))
    return table


@kernel
def _even_harmonics(
    units: np.ndarray, table: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Fills `out` with the even real harmonics at `(3, P)` unit vectors, by the recurrence in l."""
    count, x, y, z = units.shape[1], units[0], units[1], units[2]
    cos, sin, now, before = work[0], work[1], work[2], work[3]  # The first two of (x + i y)^m.
    for m in range(len(table)):
        for p in range(count if m else 0):
            cos[p], sin[p] = cos[p] * x[p] - sin[p] * y[p], sin[p] * x[p] + cos[p] * y[p]
        for p in range(count):
            now[p], before[p] = table[m, m, 0], 0
        for band in range(m, len(table)):
            a, b = table[m, band, 0], table[m, band, 1]
            for p in range(count if band > m else 0):
                now[p], before[p] = a * z[p] * now[p] - b * before[p], now[p]
            if band % 2 == 0:
                minus, plus = out[band * (band + 1) // 2 - m], out[band * (band + 1) // 2 + m]
                for p in range(count):
                    minus[p] = now[p] * sin[p]
                for p in range(count):
                    plus[p] = now[p] * cos[p]
