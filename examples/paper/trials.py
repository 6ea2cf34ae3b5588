"""One simulated data set, and what each method makes of it."""

import numpy as np
from aspire.basis import Coef
from protocol import march_second_moment, signal_of
from settings import Setting
from third_moment import bispectrum_of, march_third_moment

from aspire_orbit import (
    BispectrumReconstructor,
    FrequencyMarchingReconstructor,
    MomentFitReconstructor,
    SecondMomentSource,
    VolumeSimulation,
    compare,
)
from aspire_orbit.basis.aspire_types import as_coef

LABELS = {
    "second": "second moment, bands 0 and 1 given",
    "third": "third moment, bands 0 and 1 given",
    "marching": "marching, nothing given",
    "fit": "fit, nothing given",
    "bispectrum": "bispectrum, nothing given",
}
TWO_MOMENT_METHODS = ("second", "marching", "fit")

_RECONSTRUCTORS = {
    "marching": FrequencyMarchingReconstructor,
    "fit": MomentFitReconstructor,
    "bispectrum": BispectrumReconstructor,
}


class Trial:
    """The moments of noisy, rotated copies of `coef`, with the third only if a method needs it."""

    def __init__(
        self, coef: Coef, setting: Setting, methods: tuple[str, ...], seed: int, threads: int | None
    ) -> None:
        self.coef, self.truth = coef, signal_of(coef)
        self.simulation = VolumeSimulation(
            coef, setting.n, setting.rotations, paper_snr=setting.paper_snr, seed=seed
        )
        self.moments = SecondMomentSource(
            self.simulation,
            coef.basis,
            self.simulation.noise_variance,
            bispectrum=not set(methods) <= set(TWO_MOMENT_METHODS),
            threads=threads,
        )

    def estimate(self, method: str) -> np.ndarray:
        """In the truth's frame: maps with nothing given are rotated to it once they are solved."""
        if method == "second":
            return march_second_moment(self.moments, self.coef)[0]
        if method == "third":
            return march_third_moment(bispectrum_of(self.moments), self.truth)
        # As `estimate_coef`, which would also solve both half sets, for a warning.
        sums = self.moments.core
        solution = _RECONSTRUCTORS[method](self.moments).core.solve(sums.estimates(), seed=0)
        coef = as_coef(self.moments.basis, sums.coefficients_of(solution.signal), None)
        return signal_of(coef.basis.rotate(coef, compare(coef, self.coef).rotation))
