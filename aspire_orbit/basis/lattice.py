"""A spectrum on a padded lattice, to which samples are added and from which they are read.

A lattice is `(2 R + 1, 2 R + 1, R + 1, channels)` float32: z and y run from -R, and x from 0.
Both ways interpolate linearly, which multiplies the map by a squared sinc.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from aspire_orbit.compiled import inlined, kernel, prefetch

_ALWAYS_PADDED = 128  # Wider lattices cost more in memory than they gain in accuracy.

BLOCK = 128
"""Waves that are located at a time, in vector instructions, before their cells are touched."""
X, Y, Z, SIGN, REAL, IMAGINARY = range(0, 6 * BLOCK, BLOCK)
"""Where each row of a block's samples starts. Fixed offsets let the compiler vectorise."""


@dataclass(frozen=True)
class Lattice:
    """For boxes of side `size`, up to `radius` cycles a box."""

    size: int
    radius: float

    @property
    def padded(self) -> int:
        """The side of the padded box."""
        return min(2 * self.size, max(_ALWAYS_PADDED, 2 * int(0.65 * self.size)))

    @property
    def scale(self) -> float:
        """Lattice steps in one cycle a box."""
        return self.padded / self.size

    @property
    def reach(self) -> int:
        return int(self.radius * self.scale) + 2

    def zeros(self, channels: int) -> np.ndarray:
        side = 2 * self.reach + 1
        return np.zeros((side, side, self.reach + 1, channels), np.float32)

    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and z of the cells, in cycles a box, which broadcast to the lattice's shape."""
        steps = np.arange(-self.reach, self.reach + 1, dtype=np.float32) / self.scale
        return steps[self.reach :], steps[:, None], steps[:, None, None]

    def waves(self) -> np.ndarray:
        """`(2 R + 1, 2 R + 1, R + 1, 3)` float32: (x, y, z) of each cell, in cycles a box."""
        return np.stack(np.broadcast_arrays(*self.axes()), -1)

    def wave_numbers(self) -> np.ndarray:
        """The lengths of `waves`."""
        x, y, z = self.axes()
        return np.sqrt(x**2 + y**2 + z**2)

    def insert(
        self,
        sums: np.ndarray,
        samples: tuple[np.ndarray, np.ndarray, np.ndarray],
        rotation: np.ndarray,
        shift: np.ndarray,
        share: float = 1.0,
    ) -> None:
        """Add `(waves, z, W)` of a particle in this pose to sums of Re z, Im z and W.

        `shift` is in box lengths. No wave may be longer than `radius`.
        """
        turn = np.ascontiguousarray(rotation.T * self.scale, np.float32)
        waves, values, weights = samples
        pose = turn, shift.astype(np.float32), np.float32(share)
        samples = np.ascontiguousarray(waves).reshape(-1), values.view(np.float32), weights
        _insert(sums.reshape(-1), self.reach, *samples, *pose, *workspace())

    @staticmethod
    def completed(sums: np.ndarray) -> np.ndarray:
        """Sums whose plane x = 0 also holds what the opposite waves add to it."""
        whole = sums.copy()
        whole[:, :, 0] += sums[::-1, ::-1, 0] * np.array([1, -1, 1], np.float32)
        return whole

    def volume_of(self, spectrum: np.ndarray) -> np.ndarray:
        """The map with a complex spectrum that was made by `insert`."""
        values = spectrum[self._below_nyquist()[0]]
        # One axis at a time, so that the padding is dropped before the next is transformed.
        for axis in (0, 1):
            values = fft.ifft(self._wrapped(values, axis), axis=axis, overwrite_x=True)
            values = values.take(self._voxels(), axis)
        volume = fft.irfft(values, self.padded).take(self._voxels(), 2)
        return volume * (self.size**1.5 / self._fading())

    def spectrum_of(self, volume: np.ndarray) -> np.ndarray:
        """The lattice, with two channels, from which the map's orthonormal spectrum is read."""
        (kept, steps), cells = self._below_nyquist(), self.zeros(2)
        values = (volume / (self.size**1.5 * self._fading())).astype(np.float32)
        values = fft.rfft(self._wrapped(values, 2))[..., kept[2]]
        for axis in (1, 0):
            values = fft.fft(self._wrapped(values, axis), axis=axis, overwrite_x=True)
            values = values.take(steps, axis)
        cells.view(np.complex64)[..., 0][kept] = values
        return cells

    def _below_nyquist(self) -> tuple[tuple[slice, ...], np.ndarray]:
        """Those cells, and their steps from the origin along z or y."""
        reach = min(self.reach, (self.padded - 1) // 2)
        middle = slice(self.reach - reach, self.reach + reach + 1)
        return (middle, middle, slice(reach + 1)), np.arange(-reach, reach + 1)

    def _wrapped(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Padded with zeros along an axis, with the centre at index 0."""
        shape, centre = list(values.shape), values.shape[axis] // 2
        shape[axis] = self.padded
        wrapped = np.zeros(shape, values.dtype)
        source, target = values.swapaxes(0, axis), wrapped.swapaxes(0, axis)
        target[: len(source) - centre] = source[centre:]
        target[self.padded - centre :] = source[:centre]
        return wrapped

    def _voxels(self) -> np.ndarray:
        return np.arange(self.size) - self.size // 2

    def _fading(self) -> np.ndarray:
        along = np.sinc(self._voxels() / self.padded).astype(np.float32) ** 2
        return along[:, None, None] * along[:, None] * along


@inlined
def unit_phase(turns: float) -> tuple[float, float]:
    """Cosine and sine of 2π `turns`, to 1e-4."""
    half = np.float32(np.pi) * (turns - np.rint(turns))
    h2 = half * half
    sin = half * (np.float32(0.99990) + h2 * (np.float32(-0.16596) + h2 * np.float32(0.00757)))
    cos = np.float32(0.99999) + h2 * (
        np.float32(-0.49991) + h2 * (np.float32(0.04149) - h2 * np.float32(0.00127))
    )
    return cos * cos - sin * sin, np.float32(2) * sin * cos


def workspace() -> tuple[np.ndarray, np.ndarray]:
    """Room for what `locate_block` gives."""
    return np.empty(6 * BLOCK, np.float32), np.empty(BLOCK, np.uint32)


@inlined
def within_cell(step: float) -> float:
    """How far a coordinate on the lattice lies past its cell's corner."""
    return step - np.floor(step)


@kernel
def locate_block(
    waves: np.ndarray,
    values: np.ndarray,
    turn: np.ndarray,
    shift: np.ndarray,
    reach: int,
    block: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Takes at most `BLOCK` flat waves and values of a particle to the map's frame.

    `block` gets their places on the lattice, -1 where the opposite wave had to be taken, and the
    values without the shift. `cells` gets the flat index of each one's lowest corner.
    """
    xx, xy, xz = turn[0, 0], turn[0, 1], turn[0, 2]
    yx, yy, yz = turn[1, 0], turn[1, 1], turn[1, 2]
    zx, zy, zz = turn[2, 0], turn[2, 1], turn[2, 2]
    shift_x, shift_y, shift_z = shift[0], shift[1], shift[2]
    for p in range(min(len(values) // 2, BLOCK)):
        kx, ky, kz = waves[3 * p], waves[3 * p + 1], waves[3 * p + 2]
        x = xx * kx + xy * ky + xz * kz
        sign = np.float32(math.copysign(np.float32(1), x))
        x, y = sign * x, sign * (yx * kx + yy * ky + yz * kz)
        z = sign * (zx * kx + zy * ky + zz * kz)
        cos, sin = unit_phase(kx * shift_x + ky * shift_y + kz * shift_z)
        real, imaginary = values[2 * p], values[2 * p + 1]
        block[X + p], block[Y + p], block[Z + p], block[SIGN + p] = x, y, z, sign
        block[REAL + p] = real * cos + imaginary * sin
        block[IMAGINARY + p] = sign * (imaginary * cos - real * sin)
        j, k = np.int32(np.floor(y)) + reach, np.int32(np.floor(z)) + reach
        cells[p] = (k * (2 * reach + 1) + j) * (reach + 1) + np.int32(x)


@kernel
def _insert(
    flat: np.ndarray,
    reach: int,
    waves: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    turn: np.ndarray,
    shift: np.ndarray,
    share: np.float32,
    block: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Adds one particle's z and W, turned and shifted, to the eight cells round each wave."""
    one, row, plane = np.float32(1), 3 * (reach + 1), 3 * (reach + 1) * (2 * reach + 1)
    for start in range(0, len(waves) // 3, BLOCK):
        end = min(start + BLOCK, len(waves) // 3)
        own, data = weights[start:end], values[2 * start : 2 * end]
        locate_block(waves[3 * start :], data, turn, shift, reach, block, cells)
        # A plane's cells lie far apart in memory, and waiting for each would take the most time.
        for p in range(len(own)):
            for offset in (0, row, plane, plane + row):
                prefetch(flat, 3 * cells[p] + offset)
                prefetch(flat, 3 * cells[p] + offset + 5)
        for p in range(len(own)):
            if own[p] == 0:
                continue
            x, y, z = (
                within_cell(block[X + p]),
                within_cell(block[Y + p]),
                within_cell(block[Z + p]),
            )
            real, imaginary, weight = block[REAL + p], block[IMAGINARY + p], own[p]
            far = share * x
            near = share - far
            pair = (
                near * real,
                near * imaginary,
                near * weight,
                far * real,
                far * imaginary,
                far * weight,
            )
            for up in range(2):
                for back in range(2):
                    part = (z if up else one - z) * (y if back else one - y)
                    at = np.uint64(3 * cells[p] + up * plane + back * row)
                    for channel in range(6):
                        flat[at + np.uint64(channel)] += part * pair[channel]
