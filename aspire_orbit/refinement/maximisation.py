"""The M step: a half set's map and priors from the sums over its particles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from aspire_orbit.refinement.energy import EnergyModel, energy_model
from aspire_orbit.refinement.expectation import Statistics
from aspire_orbit.refinement.reference import FIRST_LEVEL, Level, Reference, search_grid
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.symmetry import symmetrise

_FIRST_SHIFT = 0.06  # Window lengths.
_LEAST_SHIFT = 0.002
_POOR_TURN = 0.04  # Radians.
_PRIOR_BLUR = 0.25  # Radians.
_UNIFORM_SHARE = 0.3


@dataclass(frozen=True)
class Estimate:
    """All that is known of a half set but its poses."""

    level: Level
    bands: list[np.ndarray]
    shift_variance: float
    distribution: list[np.ndarray]
    """P_c of the rotations, for the bands of the search grid."""
    group: np.ndarray
    rounds: int = 0

    @classmethod
    def start(cls, level: Level, bands: Bands) -> "Estimate":
        adopted = energy_model(*level).ball.adopt(bands)
        return cls(level, adopted, _FIRST_SHIFT**2, [np.ones((1, 1))], np.eye(3)[None])

    def at(self, level: Level) -> "Estimate":
        return replace(self, level=level, bands=energy_model(*level).ball.adopt(self.bands))

    def reference(self) -> Reference:
        grid = search_grid(len(self.bands) - 1)
        smooth = [np.zeros((2 * c + 1, 2 * c + 1, 1)) for c in range(grid.ell_max + 1)]
        for c, matrix in enumerate(self.distribution[: len(smooth)]):
            smooth[c][..., 0] = (2 * c + 1) * np.exp(-c * (c + 1) * _PRIOR_BLUR**2 / 2) * matrix
        prior = grid.weights * (grid.evaluate(smooth)[:, 0].clip(0) + _UNIFORM_SHARE)
        reference = Reference.of(
            self.level, self.bands, self.shift_variance, prior / prior.sum(), self.group
        )
        reference = replace(reference, round_number=self.rounds)
        radius, _, fill = self.level
        first = min(radius, round(FIRST_LEVEL[0] / fill)), FIRST_LEVEL[1], fill
        return (
            reference
            if first == self.level
            else replace(reference, coarse=self.at(first).reference())
        )

    def updated(self, statistics: Statistics) -> "Estimate":
        model = energy_model(*self.level)
        spheres = [len(model.radii) * (band in model.bands) for band in range(len(self.bands))]
        shapes = [
            (len(b), b.shape[1] + extra) for b, extra in zip(self.bands, spheres, strict=True)
        ]
        sums = symmetrise(unflatten(np.asarray(statistics.turned_back), shapes), self.group)
        data = [total[:, : band.shape[1]] for total, band in zip(sums, self.bands, strict=True)]
        weights = {band: sums[band][:, -len(model.radii) :] for band in model.bands}
        shares = np.asarray(statistics.occupancy)[:, None] / statistics.count
        distribution = search_grid(len(self.bands) - 1).integrate(shares)
        variance = statistics.shift_power / max(statistics.shifts_determined, 1e-9)
        # A poor map finds no shifts, so their spread may fall only step by step.
        is_poor = statistics.turn_variance > statistics.count * _POOR_TURN**2
        least = max(self.shift_variance / 3 * is_poor, _LEAST_SHIFT**2)
        return replace(
            self,
            rounds=self.rounds + 1,
            bands=solve_map(model, data, model.density(weights), len(self.group)),
            shift_variance=float(np.clip(variance, least, 0.15**2)),
            distribution=[matrix[..., 0] for matrix in distribution],
        )


def flatten(bands: Bands) -> np.ndarray:
    return np.concatenate([band.ravel() for band in bands])


def unflatten(flat: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def solve_map(
    model: EnergyModel, data: Bands, density: np.ndarray, copies: int
) -> list[np.ndarray]:
    """The Wiener estimate, with the signal's spectrum taken from this half set alone."""
    shapes, zeros = [band.shape for band in data], model.ball.zeros

    def spread(by_band: Bands) -> np.ndarray:
        return flatten(
            [np.broadcast_to(row, shape) for row, shape in zip(by_band, shapes, strict=True)]
        )

    right, diagonal = flatten(data), spread(model.diagonal(density))
    diagonal = np.maximum(diagonal, 1e-6 * diagonal.max())
    # Band 0 is far stronger than the others, so it is a group of its own.
    groups = spread([np.rint(z / np.pi).astype(int) * (band > 0) for band, z in enumerate(zeros)])
    counts = np.bincount(groups).clip(1)
    power = np.bincount(groups, (right / diagonal) ** 2) / counts
    noise = np.bincount(groups, 1 / diagonal) / counts / copies
    ridge = 1 / (copies * np.maximum(power - noise, 0.1 * noise)[groups])

    def apply(flat: np.ndarray) -> np.ndarray:
        return flatten(model.apply(density, unflatten(flat, shapes))) + ridge * flat

    shape = (len(right),) * 2
    inverse = LinearOperator(shape, lambda flat: flat / (diagonal + ridge), dtype=float)
    solution, _ = cg(
        LinearOperator(shape, apply, dtype=float), right, rtol=2e-3, maxiter=20, M=inverse
    )
    return unflatten(solution.astype(np.float32), shapes)
