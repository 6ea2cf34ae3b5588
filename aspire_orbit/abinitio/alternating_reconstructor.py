"""The reconstructor for the moments of single images."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.image_method import Alternating
from aspire_orbit.basis.aspire_types import as_coef
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.workers import single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.volume import Volume


class AlternatingReconstructor:
    """The paper's proposal for single images: linear solves for the map and the distribution.

    It is a research tool and a start for `PoseRefiner`. On real images it does not find the map by
    itself (see `docs/paper.md`). The frame and the hand of its answer are arbitrary.

    :param moments: Of single images.
    :param start: A distribution, or the path of a `distribution.npz`. By default random ones.
    :param first_moment_only: Take the map from the first moment alone, as the paper prints it.
    :param starts: How many starts compete.
    """

    core = Alternating()

    def __init__(
        self,
        moments: SecondMomentSource,
        *,
        start: OrientationDistribution | str | PathLike[str] | None = None,
        first_moment_only: bool = False,
        starts: int = 8,
        seed: int = 0,
    ) -> None:
        if isinstance(start, str | PathLike):
            start = OrientationDistribution.load(start)
        if not isinstance(start, OrientationDistribution | None):
            raise InputError(f"the start must be a distribution, not {type(start).__name__}")
        if starts < 1 or seed < 0:
            raise InputError("there must be at least one start, and the seed must be zero or more")
        self.moments, self._seed = moments, seed
        self.core = Alternating(start, first_moment_only, starts)
        self.core.check(moments.core.record)

    def estimate(self) -> Volume:
        """The map whose sums along z are the images, before their CTFs."""
        return self.estimate_coef().evaluate()

    def estimate_coef(self) -> Coef:
        coefficients = self.moments.core.coefficients_of(self._solution.signal)
        return as_coef(self.moments.basis, coefficients, self.moments.pixel_size)

    @property
    def distribution(self) -> OrientationDistribution:
        """Of the rotations that take `estimate()` to the particles. It is in-plane uniform."""
        return OrientationDistribution(self._solution.distribution, self.moments.n)

    @cached_property
    def _solution(self) -> methods.Solution:
        with single_threaded_blas():
            return self.core.solve(self.moments.core, self._seed)
