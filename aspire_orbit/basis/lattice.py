"""A spectrum on a padded lattice, to which samples are added and from which they are read.

A lattice is `(2 R + 1, 2 R + 1, R + 1, channels)` float32: z and y run from -R, and x from 0.
Both ways interpolate linearly, which multiplies the map by a squared sinc.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from aspire_orbit.compiled import inlined, kernel

_ALWAYS_PADDED = 128  # Wider lattices cost more in memory than they gain in accuracy.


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

    def waves(self) -> np.ndarray:
        """`(2 R + 1, 2 R + 1, R + 1, 3)` float32: (x, y, z) of each cell, in cycles a box."""
        steps = np.arange(-self.reach, self.reach + 1, dtype=np.float32) / self.scale
        return np.stack(np.meshgrid(steps, steps, steps[self.reach :], indexing="ij")[::-1], -1)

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
        _insert(sums.reshape(-1), self.reach, waves, values.view(np.float32), weights, *pose)

    @staticmethod
    def completed(sums: np.ndarray) -> np.ndarray:
        """Sums whose plane x = 0 also holds what the opposite waves add to it."""
        whole = sums.copy()
        whole[:, :, 0] += sums[::-1, ::-1, 0] * np.array([1, -1, 1], np.float32)
        return whole

    def volume_of(self, spectrum: np.ndarray) -> np.ndarray:
        """The map with a complex spectrum that was made by `insert`."""
        kept, at = self._places()
        full = np.zeros((self.padded, self.padded, self.padded // 2 + 1), np.complex64)
        full[at] = spectrum[kept]
        volume = fft.irfftn(full, (self.padded,) * 3)[self._box()]
        return volume * (self.size**1.5 / self._fading())

    def spectrum_of(self, volume: np.ndarray) -> np.ndarray:
        """The lattice, with two channels, from which the map's orthonormal spectrum is read."""
        padded = np.zeros((self.padded,) * 3, np.float32)
        padded[self._box()] = volume / (self.size**1.5 * self._fading())
        (kept, at), cells = self._places(), self.zeros(2)
        cells.view(np.complex64)[..., 0][kept] = fft.rfftn(padded)[at]
        return cells

    def _places(self) -> tuple[tuple[slice, ...], tuple[np.ndarray, ...]]:
        """The cells below Nyquist, and where they lie on the padded box's `rfftn` grid."""
        reach = min(self.reach, (self.padded - 1) // 2)
        steps, middle = np.arange(-reach, reach + 1), slice(self.reach - reach, None)
        middle = slice(middle.start, self.reach + reach + 1)
        return (middle, middle, slice(reach + 1)), np.ix_(steps, steps, steps[reach:])

    def _box(self) -> tuple[np.ndarray, ...]:
        return np.ix_(*[np.arange(self.size) - self.size // 2] * 3)

    def _fading(self) -> np.ndarray:
        x, y, z = (np.sinc(axis / self.padded).astype(np.float32) ** 2 for axis in self._box())
        return x * y * z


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


@inlined
def locate(turn: np.ndarray, kx: float, ky: float, kz: float) -> tuple[np.float32, ...]:
    """Where a wave lies in the lattice, and -1 if its opposite had to be taken, else 1."""
    x = turn[0, 0] * kx + turn[0, 1] * ky + turn[0, 2] * kz
    y = turn[1, 0] * kx + turn[1, 1] * ky + turn[1, 2] * kz
    z = turn[2, 0] * kx + turn[2, 1] * ky + turn[2, 2] * kz
    sign = np.float32(math.copysign(np.float32(1), x))
    return sign * x, sign * y, sign * z, sign


@kernel
def _insert(
    flat: np.ndarray,
    middle: int,
    waves: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    turn: np.ndarray,
    shift: np.ndarray,
    share: np.float32,
) -> None:
    """Adds one particle's z and W, turned and shifted, to the eight cells round each wave."""
    one, reach = np.float32(1), np.float32(middle)
    row, plane = 3 * (middle + 1), 3 * (middle + 1) * (2 * middle + 1)
    for p in range(len(waves)):
        if weights[p] == 0:
            continue
        kx, ky, kz = waves[p, 0], waves[p, 1], waves[p, 2]
        x, y, z, sign = locate(turn, kx, ky, kz)
        cos, sin = unit_phase(kx * shift[0] + ky * shift[1] + kz * shift[2])
        real = share * (values[2 * p] * cos + values[2 * p + 1] * sin)
        imaginary = share * sign * (values[2 * p + 1] * cos - values[2 * p] * sin)
        weight = share * weights[p]
        i, j, k = np.int32(x), np.int32(y + reach), np.int32(z + reach)
        x, y, z = x - np.float32(i), y + reach - np.float32(j), z + reach - np.float32(k)
        for up in range(2):
            for back in range(2):
                part = (z if up else one - z) * (y if back else one - y)
                at = np.uint64((k + up) * plane + (j + back) * row + 3 * i)
                far = part * x
                near = part - far
                flat[at] += near * real
                flat[at + np.uint64(1)] += near * imaginary
                flat[at + np.uint64(2)] += near * weight
                flat[at + np.uint64(3)] += far * real
                flat[at + np.uint64(4)] += far * imaginary
                flat[at + np.uint64(5)] += far * weight
