"""Observations as the search over rotations and shifts takes them.

z becomes a voxel grid, from which it is expanded about each trial centre. W becomes even
harmonics up to twice the band limit, in a few shells, so that Σ W |x|² is a correlation too.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from aspire_orbit.basis.ball_grid import BallGrid
from aspire_orbit.basis.fourier_ball import fourier_ball
from aspire_orbit.basis.scattered import even_harmonics, to_voxels
from aspire_orbit.observation.samples import Observations
from aspire_orbit.so3.view_grid import BandLayout

# Cycles across the particle. The most is what 14 bands and an 11° grid can follow; below the
# fewest, molecules all look alike.
_MOST_CYCLES, _FEWEST_CYCLES = 8.5, 6.0
_MOST_CYCLES_IN_A_MIXTURE = 10.4  # Across the largest molecule, so that a small one gets enough.
_FINEST_ANGSTROM = 24.0  # One faint particle holds next to nothing past this.
_BANDS_A_CYCLE = 1.65  # About half of π: higher bands hold little but the molecule's rim.
_FIRST_REACH = 3  # A sixth of the diameter.
# A band of W this small changes Σ W |x|² by a thousandth. Wedges fall below it near band 12.
_LEAST_WEIGHT_BAND = 0.06
LOW_BANDS = 4  # Those in which false picks are modelled, and normals are tested.
# W's shape changes slowly with frequency, but the map's power quickly.
WEIGHT_SHELLS, _NODES_A_SHELL = 8, 4


@dataclass(frozen=True)
class Particles:
    """Some particles as the search holds them. `positions` are their places in the source."""

    grids: np.ndarray
    """`(n, 2, G, G, G)` int16: z in real space, on a cubic grid and on its body centres."""
    scales: np.ndarray
    """`(n,)` what the grids are to be multiplied by."""
    weights: np.ndarray
    """`(n, count)` W in the frame's `weight_layout`."""
    low_bands: np.ndarray
    """`(n, count)` z in the basis about the pick itself, up to `LOW_BANDS`."""
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: np.ndarray | slice) -> "Particles":
        return Particles(*(values[index] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Particles"]) -> "Particles":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Frame:
    """The ball, the band and the shifts of a search. It is small, and goes to workers."""

    size: int
    diameter: float
    """In voxels."""
    radius: int
    """The longest wave, in cycles a box."""
    ell_max: int
    weight_bands: int
    """Of W: twice `ell_max`, less those that hold next to nothing."""
    reach: int
    """The largest shift, in steps of the grid."""
    is_flat: bool
    """Whether the particles are single images, which no shift along z changes."""
    nodes: tuple[float, ...]
    """The wave numbers at which the map's power is taken."""
    masses: tuple[float, ...]
    """The mean Σ W of the samples nearest to each node."""

    @classmethod
    def of(
        cls,
        sample: list[Observations],
        size: int,
        diameter: float,
        smallest: float,
        pixel_size: float | None,
    ) -> "Frame":
        """For molecules from `smallest` to `diameter` voxels wide, and a sample of particles."""
        cycles = smallest * pixel_size / _FINEST_ANGSTROM if pixel_size else _MOST_CYCLES
        cycles = float(np.clip(cycles, _FEWEST_CYCLES, _MOST_CYCLES))
        cycles = min(cycles * diameter / smallest, _MOST_CYCLES_IN_A_MIXTURE)
        radius = min(round(cycles * size / diameter), (size - 1) // 2)
        count = WEIGHT_SHELLS * _NODES_A_SHELL
        masses, moments = np.zeros((2, count))
        for batch in sample:
            inside = batch.below(radius)
            nodes, weights = _node_of(inside.numbers, radius), inside.weights.sum(0)
            masses += np.bincount(nodes, weights, count)
            moments += np.bincount(nodes, weights * inside.numbers, count)
        middles = (np.arange(count) + 0.5) * radius / count
        nodes = np.where(masses > 0, moments / masses.clip(1e-30), middles)
        masses /= sum(len(batch.positions) for batch in sample)
        ell_max = max(4, round(_BANDS_A_CYCLE * min(radius * diameter / size, _MOST_CYCLES)))
        is_flat = not any(batch.waves[:, 2].any() for batch in sample)
        return cls(
            size,
            diameter,
            radius,
            ell_max,
            _weight_bands(sample, radius, ell_max),
            _FIRST_REACH,
            is_flat,
            tuple(nodes),
            tuple(masses),
        )

    @property
    def basis(self) -> BallGrid:
        return _basis(self.size, self.radius, self.ell_max, self.diameter / self.size)

    @property
    def weight_layout(self) -> BandLayout:
        return even_layout(min(self.weight_bands, 2 * self.basis.layout.ell_max))

    @cached_property
    def shift_steps(self) -> np.ndarray:
        """`(M, 4)`: the grid and the (x, y, z) voxel of each trial centre, nearest first."""
        cube = np.indices((2, *(2 * self.reach + 1,) * 3)).reshape(4, -1).T
        cube[:, 1:] -= self.reach
        cube = cube[cube[:, 3] == 0] if self.is_flat else cube
        lengths = np.linalg.norm(self._offsets(cube), axis=1)
        order = np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= self.reach)]
        return cube[order] + [0, *(self.basis.half + self.reach,) * 3]

    @cached_property
    def shifts(self) -> np.ndarray:
        """`(M, 3)`: those centres as shifts in box lengths, with RELION's sign."""
        return -self._offsets(self.shift_steps - self.shift_steps[0]) * self.basis.spacing

    def _offsets(self, steps: np.ndarray) -> np.ndarray:
        return (steps[:, 1:] + steps[:, :1] / 2) * [1, 1, not self.is_flat]

    def particles(self, batch: Observations) -> Particles:
        """A batch of observations, with z on the frame's grids and W in even harmonics."""
        batch, basis = batch.below(self.radius), self.basis
        steps = np.arange(-basis.half - self.reach, basis.half + self.reach) + 0.5
        grids = to_voxels(batch.waves, batch.values, basis.spacing * np.array([steps, steps + 0.5]))
        flat = grids.reshape(len(grids), -1)
        peaks = np.maximum(flat.max(1), -flat.min(1)) / 32000 + 1e-30
        flat /= peaks[:, None]
        harmonics = even_harmonics(self.weight_layout.ell_max, batch.waves)
        # Rounding may leave waves of one length out of order.
        shells = np.maximum.accumulate(_node_of(batch.numbers, self.radius)) // _NODES_A_SHELL
        ends = np.searchsorted(shells, np.arange(WEIGHT_SHELLS + 1))
        weights = [batch.weights[:, a:b] @ harmonics[:, a:b].T for a, b in pairwise(ends)]
        grids = np.rint(grids, out=grids).astype(np.int16)
        scales = (2 / self.size**1.5 * peaks).astype(np.float32)
        by_shell = np.stack(weights, axis=-1).reshape(len(grids), -1)
        particles = Particles(grids, scales, by_shell, scales, batch.positions)
        centred = self.expand(particles, np.zeros(len(grids), int))
        return replace(particles, low_bands=centred[basis.layout.band <= LOW_BANDS].T.copy())

    def expand(self, particles: Particles, shifts: np.ndarray) -> np.ndarray:
        """`(count, n)`: z in the basis, about one of the frame's `shifts` for each particle."""
        windows = self.shift_steps[shifts] + np.outer(np.arange(len(particles)), [2, 0, 0, 0])
        values = self.basis.expand(particles.grids.reshape(-1, *particles.grids.shape[2:]), windows)
        return values[np.argsort(self.basis.layout.by_order)] * particles.scales

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}


@lru_cache(8)
def even_layout(ell_max: int) -> BandLayout:
    """Of W, or of a map's power, up to a band. A lower one is a prefix."""
    return BandLayout(dict.fromkeys(range(0, ell_max + 1, 2), WEIGHT_SHELLS))


def _weight_bands(sample: list[Observations], radius: int, ell_max: int) -> int:
    """The last band in which the W of some particle has `_LEAST_WEIGHT_BAND` of its mean."""
    bands, last = np.repeat(range(0, 2 * ell_max + 1, 2), range(1, 4 * ell_max + 2, 4)), LOW_BANDS
    for batch in sample[:: -(-len(sample) // 3)]:
        inside = batch.below(radius)
        weights = (
            even_harmonics(2 * ell_max, inside.waves) @ (inside.weights[:4] * inside.numbers).T
        )
        sizes = np.sqrt(np.bincount(bands, np.sum(weights**2, axis=1)))
        last = max(last, np.flatnonzero(sizes >= _LEAST_WEIGHT_BAND * sizes[0]).max())
    return int(last)


def _node_of(numbers: np.ndarray, radius: int) -> np.ndarray:
    count = WEIGHT_SHELLS * _NODES_A_SHELL
    return np.minimum((numbers + 1e-3) * (count / radius), count - 1).astype(int)


@lru_cache(4)
def _basis(size: int, radius: int, ell_max: int, fill: float) -> BallGrid:
    return BallGrid(fourier_ball(radius, ell_max, fill), size)
