"""A map, prepared for scoring particles against it."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.refinement.energy import EnergyModel, energy_model
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.grid import RotationGrid, rotation_grid
from aspire_orbit.so3.matching import rotation_derivatives
from aspire_orbit.so3.wigner import generators

FIRST_LEVEL = (7, 7)
"""Cycles across the particle's ball, and the highest band that goes with them."""
_SEARCH_BANDS = 10

Level = tuple[int, int, float]
"""The radius, highest band and fill of a `FourierBall`."""


def search_grid(ell_max: int) -> RotationGrid:
    bands = min(ell_max, _SEARCH_BANDS)
    return rotation_grid(bands, 20 if bands <= 7 else 24)


def with_energy(bands: Bands, even: dict[int, np.ndarray]) -> list[np.ndarray]:
    """Bands with the spheres of the energy term as further shells."""
    joined = list(bands)
    for band, extra in even.items():
        shape = (*extra.shape[:2], *bands[band].shape[2:])
        joined[band] = np.concatenate([bands[band], np.broadcast_to(extra, shape)], axis=1)
    return joined


@dataclass(frozen=True)
class Reference:
    """A particle's log likelihood at rotation g is ⟨`with_energy` of it, D(g) `template`⟩.

    Shifts are in window lengths, in the map's own frame.
    """

    level: Level
    template: list[np.ndarray]
    probes: np.ndarray
    """`(43, coefficients)`: the template, and its first and second derivatives in the pose."""
    mean_power: np.ndarray
    shift_variance: float
    log_prior: np.ndarray
    """Of each node of the search grid."""
    group: np.ndarray
    round_number: int = 0
    coarse: "Reference | None" = None
    """The same map at the first level, if this is a later one."""

    @property
    def model(self) -> EnergyModel:
        return energy_model(*self.level)

    @classmethod
    def of(
        cls, level: Level, bands: Bands, shift_variance: float, prior: np.ndarray, group: np.ndarray
    ) -> "Reference":
        model = energy_model(*level)
        ball, power = model.ball, model.expand_power(bands)
        template = with_energy(bands, {band: -values / 2 for band, values in power.items()})

        slope = (2j * np.pi * ball.waves.T).astype(np.complex64)
        first = slope * ball.values_of(bands)
        second = (slope[:, :, None] * first[:, None]).reshape(-1, 9)
        shifted = ball.analyse(np.hstack([first, second]))
        probes = []
        for band, (values, moved) in enumerate(zip(template, shifted, strict=True)):
            by_shift = np.zeros((12, *values.shape))  # A shift leaves the energy as it is.
            by_shift[..., : moved.shape[1]] = np.moveaxis(moved, -1, 0)
            by_turn, by_turns = rotation_derivatives(values)
            hessian = np.empty((6, 6, *values.shape))
            hessian[:3, :3], hessian[3:, 3:] = by_turns, by_shift[3:].reshape(by_turns.shape)
            hessian[:3, 3:] = generators(band)[:, None] @ by_shift[:3]
            hessian[3:, :3] = hessian[:3, 3:].swapaxes(0, 1)
            rows = values, by_turn, by_shift[:3], hessian
            probes.append(np.vstack([row.reshape(-1, values.size) for row in rows]))
        return cls(
            level,
            [band.astype(np.float32) for band in template],
            np.hstack(probes).astype(np.float32),
            model.mean_power(power),
            shift_variance,
            np.log(prior).astype(np.float32),
            group,
        )
