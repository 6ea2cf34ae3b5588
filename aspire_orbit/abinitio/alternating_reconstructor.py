"""The reconstructor for the moments of single images."""

from __future__ import annotations

from functools import cached_property
from os import PathLike

import numpy as np

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.image_equations import views_of
from aspire_orbit.abinitio.image_method import Alternating, equations_of
from aspire_orbit.abinitio.reconstructor import Reconstructor
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.workers import single_threaded_blas


class AlternatingReconstructor(Reconstructor):
    """The paper's proposal for single images: linear solves for the map and the distribution.

    It is a research tool and a start for `PoseRefiner`. On real images it does not find the map by
    itself (see `docs/paper.md`). The frame and the hand of its answer are arbitrary. Its map's
    sums along z are the images, before their CTFs, and its distribution is in-plane uniform.

    :param moments: Of single images.
    :param start: A distribution, or the path of a `distribution.npz`. By default random ones.
    :param first_moment_only: Take the map from the first moment alone, as the paper prints it.
    :param starts: How many starts compete.
    """

    core: Alternating = Alternating()  # type: ignore[assignment]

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
        check_type("start", start, OrientationDistribution | None, "a distribution or its path")
        check_type("first_moment_only", first_moment_only, (int, np.bool_), "True or False")
        check_type("starts", starts, (int, np.integer), "a whole number")
        if starts < 1:
            raise InputError(f"there must be at least one start, and `starts` is {starts}")
        self.core = Alternating(start, first_moment_only, starts)
        super().__init__(moments, seed=seed)

    @cached_property
    def condition_numbers(self) -> dict[str, np.ndarray]:
        """Of the `"signal"` and `"distribution"` systems at the solution, indexed by band."""
        with single_threaded_blas():
            equations = equations_of(self._moments, self._moments.basis.ell_max)
            views = views_of(self._solution.distribution, equations.view_bands)
            return equations.conditions(self._solution.signal, views)

    def _solve(self, moments: Moments, seed: int) -> methods.Solution:
        return self.core.solve(moments, seed)
