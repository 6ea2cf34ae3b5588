"""What a refinement takes from the moments."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.image_method import Alternating
from aspire_orbit.abinitio.methods import Method
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.observation.measurement import Measurement

_BANDS = 4  # The search adds the higher ones faster than a fit does.


@dataclass(frozen=True)
class FirstMap:
    """The moments, and the method that turns them into the search's first start."""

    moments: Moments
    method: Method | Alternating

    @property
    def measurement(self) -> Measurement | None:
        return self.moments.measurement

    @property
    def is_inverted(self) -> bool:
        return bool(self.measurement and self.measurement.intensity.spread < 0)

    def given_diameter(self, option: float | None = None) -> float | None:
        """In voxels, if the user chose the ball of the basis, as with this `--diameter`."""
        basis = self.moments.basis
        return basis.diameter if option or basis.diameter < basis.size else None

    def has_signal(self) -> bool:
        return self.moments.record.has_signal()

    def solve(self, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The low bands as a map, found with little effort, and the distribution's P_l."""
        basis = self.moments.basis
        if isinstance(self.method, Alternating):
            solution = self.method.solve(self.moments, seed, True)
        else:
            estimates = self.moments.estimates(min(_BANDS, basis.ell_max))
            solution = self.method.solve(estimates, seed, True)
        signal = np.zeros(basis.present.shape)
        signal[: len(solution.signal)] = solution.signal
        return basis.map_of(signal), solution.distribution

    def describe(self) -> tuple[object, ...]:
        """For a `digest`."""
        measured = self.measurement.to_arrays().values() if self.measurement else ()
        return (
            self.moments.record.sums.first,
            self.method.name,
            self.moments.basis.signature,
            *measured,
        )
