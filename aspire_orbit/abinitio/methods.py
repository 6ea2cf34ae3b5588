"""The ways from moments to a map, on plain arrays. The reconstructors give them ASPIRE's shape."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.fit import fit
from aspire_orbit.abinitio.marching import condition_numbers, march
from aspire_orbit.abinitio.objective import MomentMisfit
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
            "the moments need at least 3 shells and ell_max 2 to fix a map; this basis has "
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
            f"{cause}, so marching is rank-deficient and its map may be wrong. Symmetry or "
            "too little signal does this. Use the joint fit (--method fit)."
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
    name = "marching"

    def in_any_frame(self, moments: MomentEstimates, seed: int, quick: bool) -> Solution:
        whitened = WhitenedMoments(moments)
        return _with_distribution(whitened, march(whitened))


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


def _with_distribution(moments: WhitenedMoments, signal: np.ndarray) -> Solution:
    misfit = MomentMisfit(moments, np.float64)
    return Solution(*misfit.solution(misfit.prepare(signal)))
