"""The Fourier-Bessel basis in which the search holds its maps, with the data's mean weights."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from aspire_orbit.basis.ball_grid import BallGrid
from aspire_orbit.basis.fourier_ball import FourierBall, fourier_ball
from aspire_orbit.basis.scattered import even_harmonics
from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.shells import Shells
from aspire_orbit.observation.samples import Observations
from aspire_orbit.so3.view_grid import BandLayout

_NODES = tuning.WEIGHT_SHELLS * tuning.NODES_PER_SHELL


@dataclass(frozen=True)
class MapBasis:
    """Maps inside a ball, up to some resolution. It is small, and can be sent to workers.

    Frequencies are Fourier shell numbers: cycles across the box.
    """

    size: int
    """The side of the box, in voxels."""
    diameter: float
    """Of the ball, in voxels."""
    resolution: int
    """The last shell that the maps hold."""
    limit: int
    """The last shell that is read from the particles, and so the finest possible `resolution`."""
    coarse: int
    """The shell up to which most molecules can be solved, and up to which junk is modelled."""
    weight_bands: int
    """The highest band in which the particles' W is not negligible."""
    nodes: tuple[float, ...]
    """The frequencies at which a map's power is evaluated."""
    node_weights: tuple[float, ...]
    """An average particle's Σ W over the Fourier samples nearest to each node."""

    @classmethod
    def measured(
        cls, sample: list[Observations], size: int, diameter: float, coarse: int, limit: int
    ) -> "MapBasis":
        """At its coarse resolution, with the weights of a sample of the particles."""
        weights, moments = np.zeros((2, _NODES))
        for batch in sample:
            inside = batch.below(limit)
            nodes, summed = nearest_node(inside.numbers, limit), inside.weights.sum(0)
            weights += np.bincount(nodes, summed, _NODES)
            moments += np.bincount(nodes, summed * inside.numbers, _NODES)
        middles = (np.arange(_NODES) + 0.5) * limit / _NODES
        nodes = np.where(weights > 0, moments / weights.clip(1e-30), middles)
        weights /= sum(len(batch.positions) for batch in sample)
        bands = _highest_band(diameter / size, coarse, limit)
        is_flat = not any(batch.waves[:, 2].any() for batch in sample)
        # The W of single images is only ever needed in harmonics once it is summed.
        weight_bands = (
            tuning.SUMMED_WEIGHT_BANDS if is_flat else _last_weight_band(sample, limit, bands)
        )
        return cls(
            size, diameter, coarse, limit, coarse, weight_bands, tuple(nodes), tuple(weights)
        )

    def at(self, resolution: int) -> "MapBasis":
        """The same basis up to another shell, but no further than its `limit`."""
        return replace(self, resolution=min(resolution, self.limit))

    def shell_at(self, cycles: float) -> int:
        """The Fourier shell of this many cycles across the ball."""
        return round(cycles / self.fill)

    def converted(self, coefficients: np.ndarray, other: "MapBasis") -> np.ndarray:
        """`(..., count)` maps in `other`, a basis of the same ball at another resolution.

        The functions of the coarser basis are among those of the finer, so this only pads or cuts.
        """
        if other == self:
            return coefficients
        ours, theirs = _shared_functions(self, other), _shared_functions(other, self)
        converted = np.zeros((*coefficients.shape[:-1], other.layout.count), coefficients.dtype)
        converted[..., theirs] = coefficients[..., ours]
        return converted

    @property
    def fill(self) -> float:
        """The diameter in box lengths."""
        return self.diameter / self.size

    @property
    def ball(self) -> FourierBall:
        """The basis on the box's Fourier lattice."""
        bands = _highest_band(self.fill, self.coarse, self.resolution)
        return fourier_ball(self.resolution, bands, self.fill)

    @property
    def grid(self) -> BallGrid:
        """The basis in real space, on the coarsest grid that holds it."""
        return _grid(self.ball, self.size, self.resolution)

    @property
    def grid_at_limit(self) -> BallGrid:
        """The same on the grid of the finest resolution, on which 3-D particles are held."""
        return _grid(self.ball, self.size, self.limit)

    @property
    def layout(self) -> BandLayout:
        """The band and the order of each coefficient."""
        return self.grid.layout

    @property
    def shells(self) -> Shells:
        """The basis on Fourier shells."""
        return _shells(self)

    @property
    def information(self) -> np.ndarray:
        """`(count,)` the inverse noise variance of each coefficient in an average particle."""
        return self.shells.information

    @property
    def weight_layout(self) -> BandLayout:
        """Of a particle's W. Bands above twice the map's do not change the likelihood."""
        return even_layout(min(self.weight_bands, 2 * self.layout.ell_max))

    @property
    def summed_weight_layout(self) -> BandLayout:
        """Of W summed over particles."""
        return even_layout(min(tuning.SUMMED_WEIGHT_BANDS, self.weight_layout.ell_max))


@lru_cache(8)
def even_layout(ell_max: int) -> BandLayout:
    """The even bands up to `ell_max`, in each shell of W. A lower one is a prefix."""
    return BandLayout(dict.fromkeys(range(0, ell_max + 1, 2), tuning.WEIGHT_SHELLS))


def nearest_node(frequencies: np.ndarray, limit: int) -> np.ndarray:
    """The index of the node that stands for each frequency."""
    return np.minimum((frequencies + 1e-3) * (_NODES / limit), _NODES - 1).astype(int)


def _highest_band(fill: float, coarse: int, resolution: int) -> int:
    cycles = min(min(resolution, coarse) * fill, tuning.MAX_CYCLES)
    finer = max(resolution - coarse, 0) * fill
    bands = tuning.BANDS_PER_CYCLE * cycles + tuning.BANDS_PER_FINE_CYCLE * finer
    return max(tuning.JUNK_BANDS, round(bands))


def _shared_functions(basis: MapBasis, other: MapBasis) -> np.ndarray:
    """`(count,)` whether each function of `basis` is in `other` too."""
    return np.concatenate(
        [
            np.tile(np.arange(shells) < other.layout.shells.get(band, 0), 2 * band + 1)
            for band, shells in basis.layout.shells.items()
        ]
    )


def _last_weight_band(sample: list[Observations], limit: int, ell_max: int) -> int:
    """The last band in which the W of some particle has `MIN_WEIGHT_BAND` of its mean."""
    bands = np.repeat(range(0, 2 * ell_max + 1, 2), range(1, 4 * ell_max + 2, 4))
    last = tuning.JUNK_BANDS
    for batch in sample[:: -(-len(sample) // 3)]:
        inside = batch.below(limit)
        weights = (
            even_harmonics(2 * ell_max, inside.waves) @ (inside.weights[:4] * inside.numbers).T
        )
        sizes = np.sqrt(np.bincount(bands, np.sum(weights**2, axis=1)))
        last = max(last, np.flatnonzero(sizes >= tuning.MIN_WEIGHT_BAND * sizes[0]).max())
    return int(last)


@lru_cache(16)
def _grid(ball: FourierBall, size: int, limit: int) -> BallGrid:
    return BallGrid(ball, size, limit)


@lru_cache(16)
def _shells(basis: MapBasis) -> Shells:
    nodes, weights = np.array(basis.nodes), np.array(basis.node_weights)
    return Shells(basis.ball, basis.layout, basis.weight_layout.ell_max, nodes, weights)
