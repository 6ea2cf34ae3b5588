"""The two ways to a map and its half maps: from the moments alone, or refined."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.methods import Fit, Method
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.grids import shell_correlation
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.refinement.driver import Refinement
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.distributions import turned
from aspire_orbit.so3.matching import align, best_rotation
from aspire_orbit.so3.symmetry import symmetrise, symmetry_frame
from aspire_orbit.so3.wigner import rotate
from aspire_orbit.validation.bias import Bias
from aspire_orbit.validation.orientations import measured_share
from aspire_orbit.workers import Workers


@dataclass(frozen=True)
class Solved:
    maps: np.ndarray
    """`(3, L, L, L)`: the map and its two half maps, in the units of the sums."""
    signals: list[np.ndarray]
    """The same three in the basis of the moments."""
    fsc: np.ndarray
    distribution: OrientationDistribution
    whitened: WhitenedMoments
    """Of the whole set."""
    measured: float
    """The share of directions in Fourier space that some particles cover."""
    symmetry_fit: float = 1.0
    bias: Bias = field(default_factory=Bias)
    refinement: dict[str, Any] = field(default_factory=dict)


def from_moments(
    method: Method,
    moments: Moments,
    group: np.ndarray,
    seed: int,
    workers: Workers,
) -> Solved:
    """The whole set and each half are solved apart, and then turned into one frame."""
    parts = [each.estimates() for each in (moments, moments.half(0), moments.half(1))]
    solutions = []
    with workers.bar("Solving", len(parts), " maps") as bar:
        # The same random starts could make the halves agree on what the data leave open.
        for solution in workers.local.map(lambda i: method.solve(parts[i], seed + i), range(3)):
            solutions.append(solution)
            bar.update()
    whole, first, second = (solution.signal for solution in solutions)
    bands, symmetry_fit = solutions[0].distribution[: moments.basis.ell_max + 1], 1.0
    if len(group) > 1:
        bands = turned(bands, symmetry_frame(split_bands(whole), group))
        free = np.sum(whole[1:] ** 2)
        whole, first, second = (_symmetric(signal, group) for signal in (whole, first, second))
        symmetry_fit = float(np.sum(whole[1:] ** 2) / (free + 1e-300))
    second = align(second, first)
    frame = best_rotation(split_bands(first + second), split_bands(whole))
    signals = [whole, rotate(first, frame), rotate(second, frame)]

    basis = moments.basis
    maps = np.array([basis.map_of(signal) for signal in signals])
    fsc = shell_correlation(maps[1], maps[2])
    # Past the last shell of band 0 there is only what leaks from below, which agrees by itself.
    fsc[int(basis.frequencies[0].max() * basis.size + 0.5) + 1 :] = 0
    whitened = WhitenedMoments(parts[0])
    bias = Bias.of(whitened, parts[1:], solutions, isinstance(method, Fit))
    distribution = OrientationDistribution(bands, moments.n)
    measured = 1.0
    if moments.measurement and moments.measurement.transfer is not None:
        measured = measured_share(bands, moments.measurement.relative_transfer(), group)
    return Solved(maps, signals, fsc, distribution, whitened, measured, symmetry_fit, bias)


def refined(refinement: Refinement) -> Solved:
    result, basis = refinement.result, refinement.moments.basis
    maps = np.array([result.average.map, *result.average.half_maps])
    rotations = result.poses.rotations[result.poses.confidence > 0]
    state = result.progress

    def best(figure: str) -> float:
        likelihoods = [start.get(figure, start["log_likelihood"]) for start in state.starts]
        return float(np.max(likelihoods, axis=0).sum())

    return Solved(
        maps,
        [basis.signal_of(each) for each in maps],
        result.average.fsc,
        OrientationDistribution.from_rotations(rotations, basis.ell_max),
        WhitenedMoments(refinement.moments.estimates()),
        result.average.measured,
        best("log_likelihood") / (best("log_likelihood_without_symmetry") or 1),
        refinement={
            "winning_starts": state.winners,
            "starts": state.starts,
            "rounds": state.rounds,
        },
    )


def _symmetric(signal: np.ndarray, group: np.ndarray) -> np.ndarray:
    on_axes = rotate(signal, symmetry_frame(split_bands(signal), group))
    return np.concatenate(symmetrise(split_bands(on_axes), group))
