"""The moments as the reconstructors take them, with the measurement as matrices."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.grids import filter_boxes
from aspire_orbit.so3.bands import band_limit, band_of_rows
from aspire_orbit.source.measurement import Measurement

_BATCH = 32


@dataclass(frozen=True)
class MomentEstimates:
    """Moments of `y = A D(g) x + noise`. Signals are `(H, R)` and matrices `(H R, H R)`."""

    n: int
    first: np.ndarray
    second: np.ndarray
    """Debiased: the noise's covariance has been subtracted."""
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


def pad_matrix(matrix: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A matrix over the basis functions as one over all `(H, R)` places."""
    if present.all():
        return matrix
    padded = np.zeros((present.size,) * 2)
    padded[np.ix_(present.ravel(), present.ravel())] = matrix
    return padded


def measurement_matrices(
    basis: FourierBessel, measurement: Measurement, count: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """The transfer matrix and the noise covariance of the first `count` coefficients."""
    octants = basis.octants
    transfer, power, envelope = measurement.mean_filters(octants.size)
    fading = np.float32(1) if envelope is None else envelope
    spectrum = measurement.noise.spectrum
    is_plain = measurement.transfer is None and envelope is None

    # Both operators keep even and odd bands apart, so one probe serves a function of each.
    odd = np.repeat(band_of_rows(basis.ell_max) % 2, basis.present.sum(1))[:count]
    rank = np.where(odd, np.cumsum(odd), np.cumsum(1 - odd)) - 1
    probes = np.zeros((rank.max() + 1, basis.count), basis.dtype)
    probes[rank, np.arange(count)] = 1
    batches = np.array_split(probes, -(-len(probes) // _BATCH))

    def unpack(responses: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(responses)[rank, :count].T * (odd[:, None] == odd).astype(float)

    if is_plain and np.ptp(spectrum) == 0:
        return None, spectrum[0] * octants.inverse_gram()[:count, :count]
    noise = unpack(
        [
            octants.expand(fading * filter_boxes(fading * octants.expand_t(b), power))
            for b in batches
        ]
    )
    if is_plain:
        return None, noise
    seen = [octants.expand(fading * filter_boxes(octants.evaluate(b), transfer)) for b in batches]
    return unpack(seen), noise
