"""Correlation over all rotations, as matrix products.

A rotation is Rz(spin) V, where the view V = Ry(tilt) Rz(turn) is one of an even spread over the
sphere. A map is turned to every view once. The spin mixes only the orders ±m, so
⟨z, D(g) x⟩ = Σ_m a_m(V) cos(m spin) + b_m(V) sin(m spin), with one product an order for a and b.
"""

from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import orders
from aspire_orbit.so3.wigner import quaternions, wigner_matrices


class ViewGrid:
    """Rotations 360° / `steps` apart, `steps` being a multiple of four.

    Node `spin * views + view` has the rotation `rotations[node]` and the Haar measure
    `weights[node]`.
    """

    def __init__(self, steps: int) -> None:
        self.steps, self.spacing = steps, 2 * np.pi / steps
        self.spins = self.spacing * (np.arange(steps) + 0.5)
        self._tilts = self.spins[: steps // 2]
        counts = np.rint(steps * np.sin(self._tilts)).astype(int)
        self._ring = np.repeat(np.arange(len(counts)), counts)
        self._turns = np.concatenate(
            [2 * np.pi * (np.arange(n) + ring % 2 / 2) / n for ring, n in enumerate(counts)]
        )
        self.views = len(self._turns)
        views = Rotation.from_euler("YZ", np.c_[self._tilts[self._ring], self._turns]).as_matrix()
        spins = Rotation.from_rotvec(self.spins[:, None] * [0, 0, 1]).as_matrix()
        self.rotations = (spins[:, None] @ views).reshape(-1, 3, 3)
        self.quaternions = quaternions(self.rotations)
        areas = (np.sin(self._tilts) / counts)[self._ring]
        self.weights = np.tile(areas / areas.sum() / steps, steps).astype(np.float32)
        self._wigner: dict[int, np.ndarray] = {}

    def view_matrices(self, ell_max: int) -> dict[int, np.ndarray]:
        """By band, D of every view as `(2 band + 1, 2 band + 1, views)`."""
        built = self._wigner  # Another thread may replace it meanwhile.
        if ell_max not in built:
            tilts = Rotation.from_rotvec(self._tilts[:, None] * [0, 1, 0]).as_matrix()
            built = {}
            for band, tilted in enumerate(wigner_matrices(ell_max, tilts)):
                by_view = np.moveaxis(tilted.astype(np.float32), 0, -1)[..., self._ring]
                phase = (orders(band)[:, None] * self._turns).astype(np.float32)
                built[band] = by_view * np.cos(phase) + by_view[:, ::-1] * np.sin(phase)
            self._wigner = built
        return built


@cache
def view_grid(steps: int) -> ViewGrid:
    return ViewGrid(steps)


class BandLayout:
    """Flat coefficients in the order (band, m, shell), given how many shells each band has.

    `by_order` lists them instead as order 0, then +1, -1, +2, -2 and so on. Order ±m has
    `sizes[m]` entries, from `starts[m]`.
    """

    def __init__(self, shells: Mapping[int, int]) -> None:
        self.shells, self.ell_max = dict(shells), max(shells)
        self.band = np.concatenate([np.full((2 * b + 1) * n, b) for b, n in shells.items()])
        self.order = np.concatenate([np.repeat(orders(b), n) for b, n in shells.items()])
        self.count = len(self.band)
        self.by_order = np.argsort(2 * abs(self.order) + (self.order < 0), kind="stable")
        self.sizes = np.bincount(self.order[self.order >= 0])
        self.starts = np.r_[0, 2 * np.cumsum(self.sizes)[:-1] - self.sizes[0]]

    @cached_property
    def slices(self) -> dict[int, slice]:
        ends = np.cumsum([(2 * band + 1) * n for band, n in self.shells.items()]).tolist()
        return dict(zip(self.shells, map(slice, [0, *ends], ends), strict=True))

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views of each band of `(count, ...)` as `(2 band + 1, shells, ...)`."""
        return [
            flat[rows].reshape(2 * band + 1, -1, *flat.shape[1:])
            for band, rows in self.slices.items()
        ]

    @staticmethod
    def join(bands: list[np.ndarray]) -> np.ndarray:
        """The inverse of `split`."""
        return np.concatenate([band.reshape(-1, *band.shape[2:]) for band in bands])


class Templates:
    """One signal, turned to every view of a grid."""

    def __init__(self, grid: ViewGrid, layout: BandLayout, signal: np.ndarray) -> None:
        self._layout, self._views = layout, grid.views
        matrices = grid.view_matrices(layout.ell_max)
        turned = np.empty((layout.count, grid.views), np.float32)
        bands = layout.split(signal.astype(np.float32)), layout.split(turned)
        for band, values, out in zip(layout.shells, *bands, strict=True):
            np.matmul(values.T, matrices[band], out=out)
        self._blocks = [turned[layout.by_order[: layout.sizes[0]]]]
        for start, size in zip(layout.starts[1:], layout.sizes[1:], strict=True):
            # [[plus, -minus], [minus, plus]], for the orders +m and -m.
            rows = layout.by_order[start : start + 2 * size].reshape(2, size)
            block = turned.take(np.stack([rows, rows[::-1]], axis=-1), axis=0)
            block[0, :, 1] *= -1
            self._blocks.append(block.reshape(2 * size, -1))

    def spin_series(self, signals: np.ndarray) -> np.ndarray:
        """`(n, 2 L + 1, views)`: a_0, a_1, b_1, a_2, ... for `(count, n)` signals `by_order`."""
        width, n = (2 * self._layout.ell_max + 1) * self._views, signals.shape[1]
        series, column = np.empty((n, width), np.float32), 0
        for start, block in zip(self._layout.starts, self._blocks, strict=True):
            rows, columns = block.shape
            np.matmul(signals[start : start + rows].T, block, out=series[:, column:][:, :columns])
            column += columns
        return series.reshape(n, -1, self._views)


def spin_waves(grid: ViewGrid, ell_max: int) -> np.ndarray:
    """`(steps, 2 L + 1)`: what takes a `spin_series` to its values at each spin."""
    phases = np.outer(grid.spins, np.arange(ell_max + 1))
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(grid.steps, -1)
    return np.ascontiguousarray(np.delete(waves, 1, axis=1), np.float32)


def turn_back(grid: ViewGrid, layout: BandLayout, by_view: np.ndarray) -> np.ndarray:
    """`(count,)`: Σ D(V)ᵀ y(V) for `(views, count)` signals y `by_order`."""
    matrices = grid.view_matrices(layout.ell_max)
    signals = np.empty(by_view.shape[::-1], np.float32)
    signals[layout.by_order] = by_view.T
    bands = zip(layout.shells, layout.split(signals), strict=True)
    return layout.join([(matrices[band] @ y.swapaxes(1, 2)).sum(0) for band, y in bands])
