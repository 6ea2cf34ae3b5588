"""Correlation over all rotations, as matrix products.

A rotation is Rz(spin) V, where the view V = Ry(tilt) Rz(turn) is one of an even spread over the
sphere. A map is turned to every view once. The spin mixes only the orders ±m, so
⟨z, D(g) x⟩ = Σ_m a_m(V) cos(m spin) + b_m(V) sin(m spin), with one product an order for a and b.
"""

from collections.abc import Mapping
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import orders
from aspire_orbit.so3.wigner import wigner_matrices

_CANDIDATES = 12  # Times the views of an asymmetric unit, from which they are chosen.


class ViewGrid:
    """Each of some views, at spins 360° / `steps` apart. `steps` is a multiple of four.

    Node `spin * views + view` has the rotation `rotations[node]` and the measure `weights[node]`.

    :param tilts: With `turns` and `areas`, one for each view.
    """

    def __init__(self, steps: int, tilts: np.ndarray, turns: np.ndarray, areas: np.ndarray) -> None:
        self.steps, self.spacing, self.views = steps, 2 * np.pi / steps, len(tilts)
        self.spins = self.spacing * (np.arange(steps) + 0.5)
        self._tilts, self._turns = tilts, turns
        self.view_rotations = Rotation.from_euler("YZ", np.c_[tilts, turns]).as_matrix()
        self.spin_rotations = Rotation.from_rotvec(self.spins[:, None] * [0, 0, 1]).as_matrix()
        self.view_weights = (areas / areas.sum()).astype(np.float32)
        self.weights = np.tile(self.view_weights / steps, steps)
        self._wigner: dict[int, np.ndarray] = {}

    @cached_property
    def rotations(self) -> np.ndarray:
        return self.rotations_at(np.arange(self.steps * self.views))

    def rotations_at(self, nodes: np.ndarray) -> np.ndarray:
        """`(..., 3, 3)` of some nodes."""
        return self.spin_rotations[nodes // self.views] @ self.view_rotations[nodes % self.views]

    def view_matrices(self, ell_max: int) -> dict[int, np.ndarray]:
        """By band, D of every view as `(2 band + 1, 2 band + 1, views)`."""
        built = self._wigner  # Another thread may replace it meanwhile.
        if ell_max not in built:
            angles, ring = np.unique(self._tilts, return_inverse=True)
            tilts, built = Rotation.from_rotvec(angles[:, None] * [0, 1, 0]).as_matrix(), {}
            for band, tilted in enumerate(wigner_matrices(ell_max, tilts)):
                by_view = np.moveaxis(tilted.astype(np.float32), 0, -1)[..., ring]
                phase = (orders(band)[:, None] * self._turns).astype(np.float32)
                built[band] = by_view * np.cos(phase) + by_view[:, ::-1] * np.sin(phase)
            self._wigner = built
        return built


@cache
def view_grid(steps: int) -> ViewGrid:
    """All rotations, with views on circles of latitude."""
    tilts = 2 * np.pi / steps * (np.arange(steps // 2) + 0.5)
    counts = np.rint(steps * np.sin(tilts)).astype(int)
    turns = [2 * np.pi * (np.arange(n) + ring % 2 / 2) / n for ring, n in enumerate(counts)]
    areas = np.sin(tilts) / counts
    return ViewGrid(steps, tilts.repeat(counts), np.concatenate(turns), areas.repeat(counts))


def asymmetric_unit_grid(steps: int, group: np.ndarray) -> ViewGrid:
    """One of each set of rotations that a point group makes equal, as dense as `view_grid`.

    Each view is put where it is furthest from all symmetry mates of those before it. Cutting a
    regular grid would leave gaps along the unit's edges.
    """
    count = int(np.ceil(steps**2 / np.pi / len(group))) + 1
    spiral = np.arange(_CANDIDATES * count * len(group)) + 0.5
    z, azimuth = 1 - 2 * spiral / len(spiral), np.pi * (1 + 5**0.5) * spiral
    points = np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    pole = np.array([0.21, 0.13, 0.97])  # On no group's axis.
    points = points[(points @ (group @ pole).T).max(1) <= points @ pole + 1e-9].astype(np.float32)
    nearest, owners = np.full(len(points), -2.0), np.zeros(len(points), int)
    chosen = np.empty((count, 3))
    for view in range(count):
        chosen[view] = points[nearest.argmin() if view else (points @ pole).argmax()]
        cosines = ((group @ chosen[view]).astype(np.float32) @ points.T).max(0)
        owners[cosines > nearest], nearest = view, np.maximum(nearest, cosines)
    x, y, z = chosen.T  # The last row of Ry(tilt) Rz(turn).
    areas = np.bincount(owners, minlength=count) + 0.1
    return ViewGrid(steps, np.arccos(z.clip(-1, 1)), np.arctan2(y, -x), areas)


class OrderLayout:
    """Flat coefficients as order 0, then +1, -1, +2, -2 and so on.

    Each of the orders ±m has `sizes[m]` entries, the two together from `starts[m]`.
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.ell_max = sizes, len(sizes) - 1
        self.starts = np.r_[0, 2 * np.cumsum(sizes)[:-1] - sizes[0]]
        self.count = int(2 * sizes.sum() - sizes[0])
        signed = np.c_[np.arange(len(sizes)), -np.arange(len(sizes))].ravel()[1:]
        self.signed_orders = signed.repeat(sizes[abs(signed)])
        ends = np.cumsum(sizes[abs(signed)]).tolist()
        self.blocks = [*map(slice, [0, *ends], ends)]
        """The entries of each signed order."""


class BandLayout(OrderLayout):
    """Flat coefficients in the order (band, m, shell), given how many shells each band has.

    `by_order` lists them as an `OrderLayout` has them.
    """

    def __init__(self, shells: Mapping[int, int]) -> None:
        self.shells = dict(shells)
        self.band = np.concatenate([np.full((2 * b + 1) * n, b) for b, n in shells.items()])
        self.order = np.concatenate([np.repeat(orders(b), n) for b, n in shells.items()])
        self.by_order = np.argsort(2 * abs(self.order) + (self.order < 0), kind="stable")
        super().__init__(np.bincount(self.order[self.order >= 0]))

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


def turn_to_views(grid: ViewGrid, layout: BandLayout, signal: np.ndarray) -> np.ndarray:
    """`(count, views)` a function on shells in every view of a grid, `by_order`."""
    matrices = grid.view_matrices(layout.ell_max)
    turned = np.empty((layout.count, grid.views), np.float32)
    bands = layout.split(signal.astype(np.float32)), layout.split(turned)
    for band, values, out in zip(layout.shells, *bands, strict=True):
        np.matmul(values.T, matrices[band], out=out)
    return turned[layout.by_order]


class Templates:
    """One signal in every view of a grid, given as `turn_to_views` gives it."""

    def __init__(self, layout: OrderLayout, turned: np.ndarray) -> None:
        self._layout, self._views = layout, turned.shape[1]
        self._blocks = [turned[: layout.sizes[0]]]
        for start, size in zip(layout.starts[1:], layout.sizes[1:], strict=True):
            # [[plus, -minus], [minus, plus]], for the orders +m and -m.
            pair = turned[start : start + 2 * size].reshape(2, size, -1)
            block = np.stack([pair, pair[::-1]], axis=2)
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


@lru_cache(32)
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
