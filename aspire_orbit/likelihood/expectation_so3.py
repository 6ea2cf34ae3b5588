"""The E step for particles with Fourier samples in 3-D, as correlations on SO(3).

z becomes a voxel grid, from which it is expanded in the maps' basis about each trial shift. W
becomes even harmonics up to twice the maps' band limit, so that Σ W |x|² is a correlation too.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from aspire_orbit.basis.scattered import even_harmonics, to_voxels
from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.expectation import Batch
from aspire_orbit.likelihood.kernels import in_vectors
from aspire_orbit.likelihood.map_basis import MapBasis, nearest_node
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.pose_sum import GridProjector, sum_by_view
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.samples import Observations
from aspire_orbit.so3.view_grid import Templates, spin_waves, turn_back, turn_to_views
from aspire_orbit.so3.wigner import rotate_bands
from aspire_orbit.workers import Map

_INT16_PEAK = 32000


@dataclass(frozen=True)
class SO3Expectation:
    """An `Expectation`. Shifts lie on a body-centred cubic lattice."""

    basis: MapBasis
    offset_range: int = tuning.OFFSET_RANGE
    """The largest shift, in steps of the lattice."""
    is_flat = False

    @property
    def shift_sigma_range(self) -> tuple[float, float]:
        step = self.basis.grid_at_limit.spacing
        return tuning.MIN_SHIFT_SIGMA * step, self.offset_range / 1.5 * step

    @property
    def low_band_shapes(self) -> np.ndarray:
        shells = self.basis.layout.shells
        return np.array([(2 * b + 1, n) for b, n in shells.items() if b <= tuning.JUNK_BANDS])

    def covering(self, shift_sigma: float) -> "SO3Expectation":
        is_narrow = (
            tuning.WIDENING_SIGMAS * shift_sigma
            > self.offset_range * self.basis.grid_at_limit.spacing
        )
        if is_narrow and self.offset_range < tuning.WIDE_OFFSET_RANGE:
            return replace(self, offset_range=tuning.WIDE_OFFSET_RANGE)
        return self

    def shifts(self, model: Model) -> np.ndarray:
        return -_offsets(_lattice(self.offset_range)) * self.basis.grid_at_limit.spacing

    def prepare(self, observations: Observations) -> Batch:
        basis, grid, reach = self.basis, self.basis.grid_at_limit, self.offset_range
        inside, n = observations.below(basis.limit), len(observations.positions)
        steps = np.arange(-grid.half - reach, grid.half + reach) + 0.5
        grids = to_voxels(
            inside.waves, inside.values, grid.spacing * np.array([steps, steps + 0.5])
        )
        flat = grids.reshape(n, -1)
        peaks = np.maximum(flat.max(1), -flat.min(1)) / _INT16_PEAK + 1e-30
        flat /= peaks[:, None]
        grids = np.rint(grids, out=grids).astype(np.int16)
        scales = (2 / basis.size**1.5 * peaks).astype(np.float32)

        harmonics = even_harmonics(basis.at(basis.limit).weight_layout.ell_max, inside.waves)
        # Rounding may leave waves of one length out of order.
        nodes = np.maximum.accumulate(nearest_node(inside.numbers, basis.limit))
        ends = np.searchsorted(nodes // tuning.NODES_PER_SHELL, np.arange(tuning.WEIGHT_SHELLS + 1))
        by_shell = [inside.weights[:, a:b] @ harmonics[:, a:b].T for a, b in pairwise(ends)]
        weights = np.stack(by_shell, axis=-1).reshape(n, -1)

        centred = self.expand(basis, grids, np.arange(n), np.zeros(n, int))
        is_low = basis.layout.band <= tuning.JUNK_BANDS
        low_bands = (centred[np.argsort(basis.layout.by_order)] * scales)[is_low].T.copy()
        # Each particle's own noise: by the average one, a strong CTF would look like a contaminant.
        totals = weights[:, : tuning.WEIGHT_SHELLS] * np.float32(np.sqrt(4 * np.pi))
        variances = totals @ basis.shells.diagonals[:, is_low]
        return Batch(
            inside.positions,
            (low_bands / np.sqrt(variances + 1e-30)).astype(np.float32),
            totals,
            grids,
            scales,
            weights,
        )

    def projector(self, model: Model, sampling: Sampling, parallel_map: Map = map) -> GridProjector:
        return _SO3Projector(self, model.at(sampling.resolution), sampling, parallel_map)

    def residuals(
        self,
        batch: Batch,
        model: Model,
        rotations: np.ndarray,
        shifts: np.ndarray,
        scales: np.ndarray,
    ) -> np.ndarray:
        basis, layout, shells = model.basis, model.basis.layout, model.basis.shells
        nearest = np.linalg.norm(shifts[:, None] - self.shifts(model), axis=2).argmin(1)
        values = self.expand(basis, batch.grids, np.arange(len(batch)), nearest)
        values = values[np.argsort(layout.by_order)] * batch.grid_scales
        bands = layout.split(model.maps[0].astype(np.float32)[:, None])
        posed = layout.join(rotate_bands(bands, rotations))
        for i, weights in enumerate(batch.weights[:, : basis.weight_layout.count]):
            values[:, i] -= scales[i] * shells.weigh(shells.density(weights), posed[:, i])
        return layout.join(rotate_bands(layout.split(values), rotations.swapaxes(1, 2))).T

    @property
    def windows(self) -> np.ndarray:
        """`(M, 4)` for each shift: which of a particle's two grids, and the (x, y, z) voxel."""
        middle = self.basis.grid_at_limit.half + self.offset_range
        return _lattice(self.offset_range) + np.array([0, middle, middle, middle])

    def expand(
        self, basis: MapBasis, grids: np.ndarray, particles: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """As `GridProjector.expand`."""
        windows = self.windows[shifts] + np.outer(particles, [2, 0, 0, 0])
        return basis.grid_at_limit.expand(grids.reshape(-1, *grids.shape[2:]), windows)


class _SO3Projector(GridProjector):
    def __init__(
        self, expectation: SO3Expectation, model: Model, sampling: Sampling, parallel_map: Map
    ) -> None:
        self._expectation, self._basis = expectation, (basis := model.basis)
        super().__init__(model, sampling, expectation.shifts(model), basis.layout, parallel_map)
        classes = list(zip(self.grids, model.maps, strict=True))
        self._maps = [in_vectors(turn_to_views(grid, basis.layout, x)) for grid, x in classes]
        self._powers = [
            Templates(
                basis.weight_layout, turn_to_views(grid, basis.weight_layout, basis.shells.power(x))
            )
            for grid, x in classes
        ]
        self._spheres = [basis.grid_at_limit.sphere_of(x) for x in model.maps]

    def sampled(self, batch: Batch) -> np.ndarray:
        return batch.grids

    def templates(self, k: int) -> np.ndarray:
        return self._maps[k]

    def expand(self, grids: np.ndarray, particles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return self._expectation.expand(self._basis, grids, particles, shifts)

    def spherical_matches(self, grids: np.ndarray, k: int) -> np.ndarray:
        windows = self._expectation.windows[: len(self.shifts)]
        return self._basis.grid_at_limit.correlate(grids, self._spheres[k], windows)

    def powers(self, weights: np.ndarray, k: int) -> np.ndarray:
        layout = self._basis.weight_layout
        series = self._powers[k].spin_series(weights.T[layout.by_order])
        return spin_waves(self.grids[k], layout.ell_max) @ series

    def backproject(self, by_view: np.ndarray, k: int) -> np.ndarray:
        return turn_back(self.grids[k], self._basis.layout, by_view)

    def sum_weights(
        self, weights: np.ndarray, nodes: np.ndarray, probabilities: np.ndarray, k: int
    ) -> np.ndarray:
        grid, layout = self.grids[k], self._basis.summed_weight_layout
        low_bands = np.ascontiguousarray(weights[:, layout.by_order])
        rows = np.broadcast_to(np.arange(len(nodes))[:, None], nodes.shape)
        by_view = sum_by_view(grid, layout, low_bands, rows, nodes, probabilities)
        return turn_back(grid, layout, by_view)


@cache
def _lattice(reach: int) -> np.ndarray:
    """`(M, 4)` the points within `reach`, nearest first: 1 for a body centre, and (x, y, z)."""
    cube = np.indices((2, *(2 * reach + 1,) * 3)).reshape(4, -1).T
    cube[:, 1:] -= reach
    lengths = np.linalg.norm(_offsets(cube), axis=1)
    return cube[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= reach)]]


def _offsets(points: np.ndarray) -> np.ndarray:
    return points[:, 1:] + points[:, :1] / 2
