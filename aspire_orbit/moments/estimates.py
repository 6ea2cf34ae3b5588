"""The moments as the reconstructors take them."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.so3.bands import band_limit


@dataclass(frozen=True)
class MomentEstimates:
    """Moments of `y = A D(g) x + noise`. Signals are `(H, R)` and matrices `(H R, H R)`."""

    n: int
    first: np.ndarray
    second: np.ndarray
    """Debiased: the noise's covariance has been subtracted."""
    third: np.ndarray | None
    """The mean of `bispectrum_sums`, if the pass kept them. It may hold more bands."""
    noise: np.ndarray
    noise_tolerance: float
    """How far off the noise spectrum may be, as a fraction."""
    transfer: np.ndarray | None
    """A, or None where it is the identity."""
    frequencies: np.ndarray
    """Of each basis function; zero where a band has no such shell."""

    @property
    def ell_max(self) -> int:
        return band_limit(self.first)

    def up_to(self, ell_max: int) -> "MomentEstimates":
        """The lower bands alone."""
        rows = (ell_max + 1) ** 2
        kept = slice(rows * self.first.shape[1])
        return replace(
            self,
            first=self.first[:rows],
            second=self.second[kept, kept],
            noise=self.noise[kept, kept],
            transfer=None if self.transfer is None else self.transfer[kept, kept],
            frequencies=self.frequencies[:rows],
        )
