"""The ways from moments to a map, on plain arrays. The reconstructors give them ASPIRE's shape."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio import printed
from aspire_orbit.abinitio.fit import fit
from aspire_orbit.abinitio.marching import condition_numbers, march, steps
from aspire_orbit.abinitio.objective import MomentMisfit
from aspire_orbit.abinitio.steps import Step
from aspire_orbit.abinitio.third_moment import march_bispectrum
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.errors import InputError
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.moments.record import Record
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.distributions import turned
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate

_ILL_CONDITIONED = 1e4  # A band whose system has a larger condition number is warned of.


@dataclass(frozen=True)
class Solution:
    signal: np.ndarray
    """`(H, R)`."""
    distribution: list[np.ndarray]
    """P_c for all c ≤ 2 L, as the second moment holds them."""

    def turned(self, rotation: np.ndarray) -> "Solution":
        return Solution(rotate(self.signal, rotation), turned(self.distribution, rotation))


def check_basis(record: Record) -> None:
    basis = record.basis
    if basis.ell_max < 2 or basis.k_max[1] < 3:
        raise InputError(
            "the moments need at least 3 shells and ell_max 2 to determine a map; this basis has "
            f"{basis.k_max[min(1, basis.ell_max)]} and {basis.ell_max}"
        )


class Method(ABC):
    """A new one needs only a `name` and `in_any_frame`."""

    name: str

    @abstractmethod
    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        """`quick` asks only for a start for refinement."""

    def solve(self, moments: MomentEstimates, seed: int, quick: bool = False) -> Solution:
        """In the frame of the mean of the boxes, which, unlike an eigenvector, cannot flip."""
        solution, mean = self.in_any_frame(moments, seed, quick), moments.first
        # A fixed trace of a direction breaks the ties of an exactly symmetric mean.
        tilt = 1e-4 * mean[1:].std() * np.cos(np.arange(mean.size) ** 2).reshape(mean.shape)
        frame = best_rotation(split_bands(solution.signal), split_bands(mean + tilt))
        return solution.turned(frame)

    def check(self, record: Record) -> None:
        """Refuses moments that this method cannot use."""
        if record.is_of_images:
            raise InputError(
                f"the method {self.name!r} needs 3-D particles, and these are single images: "
                "leave out --method, or use AlternatingReconstructor"
            )
        check_basis(record)

    def conditions(self, moments: WhitenedMoments, signal: np.ndarray) -> dict[str, np.ndarray]:
        """The condition numbers of each kind of linear system, by band."""
        return condition_numbers(moments, moments.whiten(signal))

    def rank_warning(self, moments: WhitenedMoments, signal: np.ndarray) -> str:
        """Why the systems may have had no single solution, or nothing."""
        rank, conditions = moments.rank_of_band_one(), self.conditions(moments, signal)
        singular = np.flatnonzero(np.max([*conditions.values()], 0) > _ILL_CONDITIONED)
        if rank == 3 and not len(singular):
            return ""
        cause = f"Band 1 has rank {rank}, not 3" if rank < 3 else f"Band {singular[0]} is singular"
        return (
            f"{cause}, so marching is rank-deficient and its map may be wrong. The usual causes "
            "are symmetry or too little signal. Use the joint fit (--method fit)."
        )


class Fit(Method):
    """Least squares on both moments and all bands at once, from several starts."""

    name = "fit"

    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        best = fit(moments, seed, quick)
        return Solution(best.signal, best.distribution)

    def rank_warning(self, moments: WhitenedMoments, signal: np.ndarray) -> str:
        return ""  # Its random starts need no full rank.


class Marching(Method):
    """:param known: `(H, R)` the lowest bands, from 0 to at least 1, in the units of the sums."""

    name = "marching"

    def __init__(self, known: np.ndarray | None = None) -> None:
        self.known = known

    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        whitened = WhitenedMoments(moments)
        if self.known is None:
            return _with_distribution(whitened, march(whitened))
        known = self.known[: len(moments.first)]  # A start for refinement has fewer bands.
        solution = _with_distribution(whitened, march(whitened, whitened.whiten(known)))
        solution.signal[: len(known)] = known  # Whitening drops band 0.
        return solution

    def solve(self, moments: MomentEstimates, seed: int, quick: bool = False) -> Solution:
        """In the frame of the known bands, if there are any."""
        if self.known is None:
            return super().solve(moments, seed, quick)
        return self.in_any_frame(moments, seed, quick)

    def steps(self, moments: MomentEstimates, signal: np.ndarray, unit: float) -> dict[int, Step]:
        """Marching commutes with rotation, so it is run again from the start of `signal`."""
        whitened = WhitenedMoments(moments)
        return steps(whitened, whitened.whiten(self._start_of(signal)), unit)

    def _start_of(self, signal: np.ndarray) -> np.ndarray:
        return signal[: 4 if self.known is None else len(self.known)]


class PrintedMarching(Marching):
    """The paper's Algorithm 1 as printed. It knows no missing wedge and no CTF."""

    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        second = _blocks(moments)
        known = printed.base_case(moments.first, second) if self.known is None else self.known
        signal, solved = printed.march(second, known[: len(second)])
        # The algorithm stops at band L, but the second moment holds the distribution up to 2 L.
        systems = [step.distribution for step in solved.values()] + [
            printed.solve_distribution(second, split_bands(signal), c)
            for c in range(moments.ell_max + 1, 2 * moments.ell_max + 1)
        ]
        return Solution(signal, [np.ones((1, 1)), *(system.solution.T for system in systems)])

    def steps(self, moments: MomentEstimates, signal: np.ndarray, unit: float) -> dict[int, Step]:
        return printed.march(unit**2 * _blocks(moments), unit * self._start_of(signal))[1]

    def conditions(self, moments: WhitenedMoments, signal: np.ndarray) -> dict[str, np.ndarray]:
        numbers = {name: np.ones(moments.ell_max + 1) for name in ("signal", "distribution")}
        numbers["signal"][1] = np.linalg.cond(signal[1:4])
        for band, step in self.steps(moments.moments, signal, 1.0).items():
            numbers["distribution"][band] = step.distribution.condition_number
            if step.signal:
                numbers["signal"][band] = step.signal.condition_number
        return numbers


class Bispectrum(Method):
    """Marching on the third moment, which needs no preferred orientation."""

    name = "bispectrum"

    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        whitened = WhitenedMoments(moments)
        return _with_distribution(whitened, march_bispectrum(whitened)[0])

    def check(self, record: Record) -> None:
        super().check(record)
        if not record.sums.third.size:
            raise InputError(
                "these moments hold no bispectrum: make them with bispectrum=True (--bispectrum)"
            )

    def conditions(self, moments: WhitenedMoments, signal: np.ndarray) -> dict[str, np.ndarray]:
        return {"signal": march_bispectrum(moments)[1]}


def _blocks(moments: MomentEstimates) -> np.ndarray:
    return moments.second.reshape(2 * moments.first.shape)


def _with_distribution(moments: WhitenedMoments, signal: np.ndarray) -> Solution:
    misfit = MomentMisfit(moments, np.float64)
    return Solution(*misfit.solution(misfit.prepare(signal)))
