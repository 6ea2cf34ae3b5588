"""The reconstructors: moments in, a map and a distribution out."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.fit import fit
from aspire_orbit.abinitio.marching import condition_numbers, march
from aspire_orbit.abinitio.objective import MomentMisfit
from aspire_orbit.abinitio.third_moment import march_bispectrum
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.errors import InputError, OrbitWarning
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate
from aspire_orbit.workers import single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.volume import Volume

_ILL_CONDITIONED = 1e4


@dataclass(frozen=True)
class Solution:
    signal: np.ndarray
    distribution: OrientationDistribution
    """Up to band 2 L, as the second moment holds it."""


class Reconstructor(ABC):
    """What all reconstructors share. A new one needs only `_solve`.

    :param seed: For methods that try random starts.
    """

    _needs_full_rank = True

    def __init__(self, moments: SecondMomentSource, *, seed: int = 0) -> None:
        basis = moments._basis
        if basis.ell_max < 2 or basis.k_max[1] < 3:
            raise InputError(
                "the moments need at least 3 shells and ell_max 2 to fix a map; this basis has "
                f"{basis.k_max[min(1, basis.ell_max)]} and {basis.ell_max}"
            )
        self.moments, self._seed = moments, seed

    def estimate(self) -> Volume:
        """The map, in the frame in which it best matches the plain average of the boxes."""
        return self.estimate_coef().evaluate()

    def estimate_coef(self) -> Coef:
        if doubt := self._rank_warning():
            warnings.warn(doubt, OrbitWarning, stacklevel=2)
        return self.moments._coef(self._solution.signal)

    @property
    def distribution(self) -> OrientationDistribution:
        """Of the rotations that take `estimate()` to the particles."""
        bands = self._solution.distribution[: self.moments._basis.ell_max + 1]
        return OrientationDistribution(bands, self.moments.n)

    @cached_property
    def condition_numbers(self) -> dict[str, np.ndarray]:
        """Of marching's whitened `"signal"` and `"distribution"` systems, indexed by band."""
        with single_threaded_blas():
            return condition_numbers(self._whitened, self._whitened.whiten(self._solution.signal))

    @abstractmethod
    def _solve(self, moments: MomentEstimates, quick: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """The `(H, R)` signal, in any frame, and P_c for all c ≤ 2 L."""

    def _rough(self, ell_max: int) -> np.ndarray:
        """The low bands with little effort, as a start for refinement."""
        return self._in_data_frame(self.moments._estimates(ell_max), quick=True).signal

    @cached_property
    def _whitened(self) -> WhitenedMoments:
        return WhitenedMoments(self.moments._estimates())

    @cached_property
    def _solution(self) -> Solution:
        with single_threaded_blas():
            return self._in_data_frame(self.moments._estimates(), quick=False)

    def _in_data_frame(self, moments: MomentEstimates, quick: bool) -> Solution:
        """The mean of the boxes fixes a frame that, unlike an eigenvector, rounding cannot flip."""
        signal, distribution = self._solve(moments, quick)
        # A fixed trace of a direction breaks the ties of an exactly symmetric mean.
        tilt = 1e-4 * moments.first[1:].std() * np.cos(np.arange(signal.size) ** 2)
        frame = best_rotation(
            split_bands(signal), split_bands(moments.first + tilt.reshape(signal.shape))
        )
        turned = OrientationDistribution(distribution, moments.n)._turned(frame)
        return Solution(rotate(signal, frame), turned)

    def _rank_warning(self) -> str:
        if not self._needs_full_rank:
            return ""
        rank = self._whitened.rank_of_band_one()
        singular = np.flatnonzero(np.max([*self.condition_numbers.values()], 0) > _ILL_CONDITIONED)
        if rank == 3 and not len(singular):
            return ""
        cause = f"Band 1 has rank {rank}, not 3" if rank < 3 else f"Band {singular[0]} is singular"
        return (
            f"{cause}, so marching is rank-deficient and its map may be wrong. Symmetry or "
            "too little signal does this. Use the joint fit (--method fit)."
        )

    @staticmethod
    def _with_distribution(
        moments: WhitenedMoments, signal: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        misfit = MomentMisfit(moments, np.float64)
        return misfit.solution(misfit.prepare(signal))


class FrequencyMarchingReconstructor(Reconstructor):
    """The paper's chain of linear systems, for generic and in-plane uniform distributions."""

    def _solve(self, moments: MomentEstimates, quick: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        whitened = WhitenedMoments(moments)
        return self._with_distribution(whitened, march(whitened))


class MomentFitReconstructor(Reconstructor):
    """Marching, then a noise-weighted joint fit of the map and the distribution to both moments.

    It models the missing wedge, and it survives symmetry by trying several starts.
    """

    _needs_full_rank = False

    def _solve(self, moments: MomentEstimates, quick: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        best = fit(moments, self._seed, quick)
        return best.signal, best.distribution


class BispectrumReconstructor(Reconstructor):
    """Marching on the third moment, which works for uniform orientations too.

    The moments must have been made with `bispectrum=True`.
    """

    def __init__(self, moments: SecondMomentSource, *, seed: int = 0) -> None:
        super().__init__(moments, seed=seed)
        if not moments._record.sums.third.size:
            raise InputError(
                "these moments hold no bispectrum: make them with bispectrum=True (--bispectrum)"
            )

    @cached_property
    def condition_numbers(self) -> dict[str, np.ndarray]:
        """Of the whitened `"signal"` systems, indexed by band."""
        return {"signal": march_bispectrum(self._whitened, self._bispectrum())[1]}

    def _solve(self, moments: MomentEstimates, quick: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        whitened = WhitenedMoments(moments)
        return self._with_distribution(whitened, march_bispectrum(whitened, self._bispectrum())[0])

    def _bispectrum(self) -> np.ndarray:
        return self.moments._record.sums.third[self.moments._halves].sum(0) / self.moments.n


METHODS: dict[str, type[Reconstructor]] = {
    "fit": MomentFitReconstructor,
    "marching": FrequencyMarchingReconstructor,
    "bispectrum": BispectrumReconstructor,
}
