"""The reconstructors for boxes: moments in, a map and a distribution out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.known import known_bands
from aspire_orbit.abinitio.reconstructor import Reconstructor
from aspire_orbit.abinitio.steps import Step
from aspire_orbit.errors import check_type
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.workers import single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef


class FrequencyMarchingReconstructor(Reconstructor):
    """The paper's chain of linear systems, for generic and in-plane uniform distributions.

    :param known: The lowest bands of the map, which are kept as they are and fix its frame. A
        `Coef` with a lower `ell_max` than the moments gives all its bands. Any other gives its
        bands 0 and 1, as in the paper's experiments.
    :param as_printed: Run the paper's Algorithm 1 by plain least squares, with no whitening and
        no added rows. It is singular for in-plane uniform distributions, and knows no wedge or CTF.
    """

    core: methods.Marching = methods.Marching()

    def __init__(
        self,
        moments: SecondMomentSource,
        known: Coef | None = None,
        as_printed: bool = False,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__(moments, seed=seed)
        check_type("as_printed", as_printed, (bool, np.bool_), "True or False")
        self.known, self.as_printed = known, bool(as_printed)
        if known is not None or as_printed:
            basis, unit = self._moments.basis, self._moments.unit
            bands = None if known is None else known_bands(known, basis) / unit
            self.core = (methods.PrintedMarching if as_printed else methods.Marching)(bands)

    @cached_property
    def steps(self) -> dict[int, Step]:
        """For each band from 1, its `signal` and `distribution` systems, in the map's frame."""
        moments = self._moments
        with single_threaded_blas():
            steps = self.core.steps(moments.estimates(), self._solution.signal, moments.unit)
        for band, step in steps.items():
            if system := step.signal:
                kept = np.s_[:, : moments.basis.k_max[band]]  # High bands may have fewer shells.
                system = replace(system, rhs=system.rhs[kept], solution=system.solution[kept])
                steps[band] = replace(step, signal=system)
        return steps


class MomentFitReconstructor(Reconstructor):
    """Marching, then a noise-weighted joint fit of the map and the distribution to both moments.

    It models the missing wedge, and it survives symmetry by trying several starts.
    """

    core = methods.Fit()


class BispectrumReconstructor(Reconstructor):
    """Marching on the third moment, which works for uniform orientations too.

    The moments must have been made with `bispectrum=True`. Its `condition_numbers` are those of
    its own `"signal"` systems alone.
    """

    core = methods.Bispectrum()


RECONSTRUCTORS: dict[str, type[Reconstructor]] = {
    each.core.name: each
    for each in (MomentFitReconstructor, FrequencyMarchingReconstructor, BispectrumReconstructor)
}
