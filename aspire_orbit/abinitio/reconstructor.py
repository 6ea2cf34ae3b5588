"""What every reconstructor shares, and the base of a user's own."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.aspire_types import as_coef
from aspire_orbit.errors import InputError, OrbitWarning, check_type
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.workers import single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.volume import Volume


class Reconstructor:
    """The base of all reconstructors. Your own needs only `estimate_coef`, from `self.moments`.

    :param seed: For methods that try random starts.
    """

    core: methods.Method

    def __init__(self, moments: SecondMomentSource, *, seed: int = 0) -> None:
        check_type("moments", moments, SecondMomentSource, "a SecondMomentSource")
        check_type("seed", seed, (int, np.integer), "a whole number")
        self.moments, self._moments, self._seed = moments, moments.core, seed
        if hasattr(self, "core"):
            self.core.check(self._moments.record)

    def estimate(self) -> Volume:
        """The map, in the frame in which it best matches the plain average of the boxes."""
        return self.estimate_coef().evaluate()

    def estimate_coef(self) -> Coef:
        self._require_core("estimate_coef")
        if self._rank_warning:
            warnings.warn(self._rank_warning, OrbitWarning, stacklevel=2)
        coefficients = self._moments.coefficients_of(self._solution.signal)
        return as_coef(self.moments.basis, coefficients, self.moments.pixel_size)

    @property
    def distribution(self) -> OrientationDistribution:
        """Of the rotations that take `estimate()` to the particles."""
        self._require_core("distribution")
        bands = self._solution.distribution[: self._moments.basis.ell_max + 1]
        return OrientationDistribution(bands, self.moments.n)

    @cached_property
    def condition_numbers(self) -> dict[str, np.ndarray]:
        """Of marching's whitened `"signal"` and `"distribution"` systems, indexed by band."""
        self._require_core("condition_numbers")
        with single_threaded_blas():
            return self.core.conditions(self._whitened, self._solution.signal)

    def _require_core(self, name: str) -> None:
        if not hasattr(self, "core"):
            raise InputError(f"{type(self).__name__} has no `{name}`: define it in your subclass")

    @cached_property
    def _whitened(self) -> WhitenedMoments:
        return WhitenedMoments(self._moments.estimates())

    @cached_property
    def _solution(self) -> methods.Solution:
        with single_threaded_blas():
            return self.core.solve(self._moments.estimates(), self._seed)

    @cached_property
    def _rank_warning(self) -> str:
        with single_threaded_blas():
            return self.core.rank_warning(self._whitened, self._solution.signal)
