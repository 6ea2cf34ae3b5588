"""A map and its two half maps from the moments: solved independently, symmetrised and aligned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.methods import Method, Solution
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.grids import shell_correlation
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.so3.bands import mirror, split_bands
from aspire_orbit.so3.distributions import turned
from aspire_orbit.so3.matching import align, best_rotation
from aspire_orbit.so3.symmetry import point_group, symmetrise, symmetry_frame
from aspire_orbit.so3.wigner import rotate
from aspire_orbit.workers import Workers

_Part = TypeVar("_Part", Moments, MomentEstimates)


@dataclass(frozen=True)
class MomentMaps:
    """The map of all particles and the two half maps, in one frame."""

    signals: list[np.ndarray]
    """The three, in the basis and the units of the moments."""
    maps: np.ndarray
    """`(3, L, L, L)`: the same, on the input's grey scale."""
    fsc: np.ndarray
    """Between the half maps."""
    distribution: OrientationDistribution
    symmetry: str
    """The point group that was imposed."""


@dataclass(frozen=True)
class BoxMomentMaps(MomentMaps):
    """From the moments of 3-D boxes, with what is needed to validate them."""

    whitened: WhitenedMoments
    """Of all particles."""
    half_moments: list[MomentEstimates]
    solutions: list[Solution]
    """Of all particles and of each half set, before they were symmetrised and aligned."""
    symmetry_fit: float
    """The share of the power past band 0 that symmetrising kept."""


def solve_box_moments(
    method: Method, moments: Moments, symmetry: str, seed: int, workers: Workers
) -> BoxMomentMaps:
    """The half maps are aligned to each other, and then as a pair to the map of all particles."""
    parts = [each.estimates() for each in (moments, moments.half(0), moments.half(1))]
    solutions = _solve_each(method.solve, parts, seed, workers)
    whole, first, second = (solution.signal for solution in solutions)
    bands, symmetry_fit = solutions[0].distribution[: moments.basis.ell_max + 1], 1.0
    if len(group := point_group(symmetry)) > 1:
        bands = turned(bands, symmetry_frame(split_bands(whole), group))
        free = np.sum(whole[1:] ** 2)
        whole, first, second = (_symmetrised(signal, group) for signal in (whole, first, second))
        symmetry_fit = float(np.sum(whole[1:] ** 2) / (free + 1e-300))
    second = align(second, first)
    frame = best_rotation(split_bands(first + second), split_bands(whole))
    signals = [whole, rotate(first, frame), rotate(second, frame)]
    maps, fsc = _maps_and_fsc(moments, signals)
    return BoxMomentMaps(
        signals,
        maps,
        fsc,
        OrientationDistribution(bands, moments.n),
        symmetry,
        whitened=WhitenedMoments(parts[0]),
        half_moments=parts[1:],
        solutions=solutions,
        symmetry_fit=symmetry_fit,
    )


def solve_moments_as_given(
    solve: Callable[[Moments, int], Solution],
    moments: Moments,
    symmetry: str,
    seed: int,
    workers: Workers,
) -> MomentMaps:
    """By a method that leaves the hand open, so each half map takes that of the full map."""
    parts = [moments, moments.half(0), moments.half(1)]
    solutions = _solve_each(solve, parts, seed, workers)
    signals, bands = [solution.signal for solution in solutions], solutions[0].distribution
    if len(group := point_group(symmetry)) > 1:
        bands = turned(bands, symmetry_frame(split_bands(signals[0]), group))
        signals = [_symmetrised(signal, group) for signal in signals]
    for half in (1, 2):
        hands = [align(each, signals[0]) for each in (signals[half], mirror(signals[half]))]
        signals[half] = max(hands, key=lambda each: np.vdot(each, signals[0]))
    maps, fsc = _maps_and_fsc(moments, signals)
    return MomentMaps(signals, maps, fsc, OrientationDistribution(bands, moments.n), symmetry)


def _solve_each(
    solve: Callable[[_Part, int], Solution], parts: list[_Part], seed: int, workers: Workers
) -> list[Solution]:
    """Each with its own seed: shared starts could make the halves agree on what is left open."""
    solutions = []
    with workers.bar("Solving", len(parts), " maps") as bar:
        for solution in workers.local.map(lambda i: solve(parts[i], seed + i), range(len(parts))):
            solutions.append(solution)
            bar.update()
    return solutions


def _symmetrised(signal: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Rotated onto the group's axes, and averaged over the group."""
    on_axes = rotate(signal, symmetry_frame(split_bands(signal), group))
    return np.concatenate(symmetrise(split_bands(on_axes), group))


def _maps_and_fsc(moments: Moments, signals: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    basis = moments.basis
    maps = np.array([basis.map_of(signal) for signal in signals])
    fsc = shell_correlation(maps[1], maps[2])
    # Past the last shell of band 0 there is only what leaks from below, which agrees by itself.
    fsc[int(basis.frequencies[0].max() * basis.size + 0.5) + 1 :] = 0
    return maps * moments.unit, fsc
