"""The Fourier-Bessel functions of a ball, on the coarsest voxel grid that holds their band.

On that grid a shift is a change of index, so a particle is expanded about many centres for little
more than the products themselves. Each function is even or odd in x, y and z, which cuts those
eightfold.
"""

from functools import cached_property

import numpy as np

from aspire_orbit.basis.bessel import radial_values
from aspire_orbit.basis.fourier_ball import FourierBall
from aspire_orbit.basis.grids import mirror_images
from aspire_orbit.compiled import kernel
from aspire_orbit.so3.harmonics import real_harmonics
from aspire_orbit.so3.view_grid import BandLayout

SAMPLES_A_CYCLE = 2.1  # Of the shortest wave: just over Nyquist's two.


class BallGrid:
    """For boxes of side `size`. Coefficients are flat, in the order of `layout`.

    The grid is fine enough for `limit` cycles a box: by default, those of the ball.
    """

    def __init__(self, ball: FourierBall, size: int, limit: int | None = None) -> None:
        self.ball, self.size = ball, size
        self.layout = BandLayout({band: len(zeros) for band, zeros in enumerate(ball.zeros)})
        self.spacing = 1 / (SAMPLES_A_CYCLE * (limit or ball.radius))
        """In box lengths."""
        radius = ball.fill / 2 / self.spacing
        self.half = int(np.ceil(radius - 0.5))
        """Voxels from the centre to the ball's edge. The centre lies between voxels."""
        self.frequencies = self.layout.join(
            [np.tile(zeros, (2 * band + 1, 1)) for band, zeros in enumerate(ball.zeros)]
        ) / (np.pi * ball.fill)
        """`(count,)` in cycles a box, at which each function peaks."""
        corners = np.indices((self.half,) * 3).reshape(3, -1)
        self._octant = np.ascontiguousarray(
            corners.T[np.linalg.norm(corners + 0.5, axis=0) < radius]
        )
        self._mirrors = np.floor(mirror_images(self._octant.T + 0.5)).astype(int).swapaxes(1, 2)
        band, order = self.layout.band, self.layout.order
        self._parity = (order + (order < 0)) % 2 + 2 * (order < 0) + 4 * ((band + order) % 2)
        parity = self._parity[self.layout.by_order]
        self._rows = [np.flatnonzero(parity == kind) for kind in range(8)]

    @cached_property
    def _functions(self) -> np.ndarray:
        """`(count, points)` in one octant."""
        ball, points = self.ball, self._octant.T + 0.5
        distances = np.linalg.norm(points, axis=0) * self.spacing / (ball.fill / 2)
        distances, where = np.unique(distances, return_inverse=True)
        harmonics = real_harmonics(ball.ell_max, points) / (ball.fill / 2 * self.size) ** 1.5
        return self.layout.join(
            [
                harmonics[band**2 : (band + 1) ** 2, None].astype(np.float32)
                * radial_values(band, zeros, distances).astype(np.float32)[:, where]
                for band, zeros in enumerate(ball.zeros)
            ]
        )

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        voxel = np.float32(self.spacing * self.size) ** 3
        return [voxel * self._functions[self.layout.by_order[rows]] for rows in self._rows]

    def expand(self, grids: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """`(count, m)` inner products, `by_order`, of the basis with `m` windows of some grids.

        `grids` is `(g, G, G, G)` int16. A row of `windows` is a grid's number and the (x, y, z) of
        the voxel just above the window's centre.
        """
        folded = np.empty((8, len(windows), len(self._octant)), np.float32)
        side = grids.shape[-1]
        offsets = self._mirrors @ np.array([1, side, side**2])
        fold(grids.reshape(-1), windows @ [side**3, 1, side, side**2], offsets, folded)
        out = np.empty((self.layout.count, len(windows)), np.float32)
        for rows, matrix, part in zip(self._rows, self._matrices, folded, strict=True):
            out[rows] = matrix @ part.T
        return out

    def correlate(self, grids: np.ndarray, template: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """`(n, m)` inner products of a `sphere_of` with the same `m` windows of each particle.

        `grids` is `(n, g, G, G, G)`, and `steps` are as the windows of `expand`.
        """
        side, width = grids.shape[-1], len(template)
        # With the template's rows padded to the grid's, each plane is one long product.
        planes = np.pad(template, ((0, 0), (0, 0), (0, side - width))).reshape(width, -1)
        corners = (steps - [0, *(self.half,) * 3]) @ [side**3, 1, side, side**2]
        planes = np.ascontiguousarray(planes[:, : (width - 1) * side + width])
        out, flat = np.empty((len(grids), len(steps)), np.float32), grids.reshape(len(grids), -1)
        _correlate(flat, np.empty(flat.shape[1], np.float32), planes, corners, side**2, out)
        return out

    def grid_of(self, signal: np.ndarray) -> np.ndarray:
        """`(2 half,) * 3`: the signal on the grid."""
        grid, (x, y, z) = np.zeros((2 * self.half,) * 3, np.float32), self._octant.T
        is_odd = np.bitwise_count(self._parity & np.arange(8)[:, None]) % 2
        values = np.where(is_odd, -signal, signal).astype(np.float32) @ self._functions
        for mirror in range(8):
            at = [
                self.half - 1 - index if mirror >> axis & 1 else self.half + index
                for axis, index in ((2, z), (1, y), (0, x))
            ]
            grid[tuple(at)] = values[mirror]
        return grid

    def sphere_of(self, signal: np.ndarray) -> np.ndarray:
        """The signal's band 0 on the grid, times a voxel's volume: a template to correlate with."""
        shells, (x, y, z) = self.layout.shells[0], self._octant.T
        octant = np.zeros((self.half,) * 3, np.float32)
        octant[z, y, x] = signal[:shells] @ self._functions[:shells]
        return (
            np.pad(octant, (self.half, 0), "symmetric") * np.float32(self.spacing * self.size) ** 3
        )

    def volume_of(self, signal: np.ndarray) -> np.ndarray:
        """`(size,) * 3`: the signal as a map."""
        return _along_axes(self._interpolation, self.grid_of(signal))

    def signal_of(self, volume: np.ndarray) -> np.ndarray:
        """`(count,)`: the part of a map that lies in the basis."""
        return self._expand_grid(
            _along_axes(self._interpolation.T / (self.spacing * self.size), volume)
        )

    def shifted(self, signal: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """`r ↦ map(r + shift)`, for (x, y, z) in box lengths. What leaves the ball is lost."""
        grid, steps = self.grid_of(signal), np.arange(2 * self.half)
        for along in shift[::-1] / self.spacing:
            matrix = np.sinc(steps[:, None] + along - steps).astype(np.float32)
            grid = np.tensordot(grid, matrix, (0, 1))
        return self._expand_grid(grid)

    def _expand_grid(self, grid: np.ndarray) -> np.ndarray:
        signal, unit = np.empty(self.layout.count), abs(grid).max() / 32000 + 1e-30
        window = np.array([[0, *(self.half,) * 3]])
        signal[self.layout.by_order] = (
            self.expand(np.rint(grid / unit).astype(np.int16, order="C")[None], window)[:, 0] * unit
        )
        return signal

    @cached_property
    def _interpolation(self) -> np.ndarray:
        voxels = (np.arange(self.size) - self.size // 2) / self.size / self.spacing
        return np.sinc(voxels[:, None] - (np.arange(-self.half, self.half) + 0.5))


def _along_axes(matrix: np.ndarray, cube: np.ndarray) -> np.ndarray:
    for _ in range(3):
        cube = np.tensordot(cube, matrix.astype(np.float32), (0, 1))
    return np.ascontiguousarray(cube, np.float32)


@kernel
def fold(flat: np.ndarray, centres: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """Bits 0, 1 and 2 of the first index of `out` say whether it is odd in x, y and z.

    Images have no z, and so four parts in place of eight.
    """
    for row in range(len(centres)):
        for mirror in range(len(out)):
            near, places = out[mirror, row], offsets[mirror]
            for p in range(len(near)):
                near[p] = flat[np.uint64(centres[row] + places[p])]
        for axis in range(2 + len(out) // 8):
            for low in range(len(out)):
                if not low >> axis & 1:
                    even, odd = out[low, row], out[low | 1 << axis, row]
                    for p in range(len(even)):
                        even[p], odd[p] = even[p] + odd[p], even[p] - odd[p]


@kernel
def _correlate(
    grids: np.ndarray,
    flat: np.ndarray,
    planes: np.ndarray,
    corners: np.ndarray,
    pitch: int,
    out: np.ndarray,
) -> None:
    """`out[particle, shift]`: the inner product of a grid's window with a fixed volume."""
    for particle in range(len(grids)):
        for index in range(len(flat)):
            flat[index] = grids[particle, index]
        for shift in range(len(corners)):
            total = np.float32(0)
            for plane in range(len(planes)):
                start = np.uint64(corners[shift] + plane * pitch)
                for index in range(planes.shape[1]):
                    total += flat[start + np.uint64(index)] * planes[plane, index]
            out[particle, shift] = total
