"""From sums to debiased moments, on plain arrays. `SecondMomentSource` gives it ASPIRE's shape."""

import copy
import threading
from typing import Self

import numpy as np

from aspire_orbit.basis.grids import radial_function
from aspire_orbit.errors import InputError
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.moments.image_estimates import ImageEstimates, WaveMoments
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.operators import measurement_matrices, solvent_coefficients
from aspire_orbit.moments.record import Record

_building = threading.Lock()
_LEAST_NOISE = 1e-4  # Of an image's power: the model is never exact, even with no noise.


class Moments:
    """Those of a record, or of one of its half sets."""

    def __init__(self, record: Record) -> None:
        self.record, self.basis, self.measurement = record, record.basis, record.measurement
        self.halves = [0, 1]
        # Slow to build, and shared with the half sets.
        self._matrices: list[tuple[np.ndarray | None, np.ndarray]] = []

    @property
    def n(self) -> int:
        """Finite even for exact moments: see `Record.is_exact`."""
        return int(self.record.sums.counts[self.halves].sum())

    @property
    def unit(self) -> float:
        """What one unit of the sums is in the input."""
        return abs(self.measurement.intensity.spread) if self.measurement else 1.0

    def half(self, index: int) -> Self:
        if not self.record.has_half_sets:
            raise InputError(
                "exact moments, and those from `from_moments`, have no half sets, and so no half "
                "maps or FSC: give them to a reconstructor, such as FrequencyMarchingReconstructor"
            )
        half = copy.copy(self)
        half.halves = [index]
        return half

    def coefficients_of(self, signal: np.ndarray) -> np.ndarray:
        """An `(H, R)` signal in the units of the sums, as coefficients in the input's."""
        return signal[self.basis.present] * self.unit

    def estimates(self, ell_max: int | None = None) -> MomentEstimates:
        """Up to a band, in the units of the sums."""
        basis, sums, n = self.basis, self.record.sums, self.n
        if n == 0:
            raise InputError("a half set has no usable boxes: give more particles")
        present = basis.present[: ((ell_max or basis.ell_max) + 1) ** 2]
        kept = slice(int(present.sum()))
        transfer, noise = self._transfer_and_noise()
        first = sums.first[self.halves, kept].sum(0) / n
        second = sum(sums.second[half, kept, kept] for half in self.halves) / n - noise[kept, kept]
        if self.measurement and transfer is None:
            # With a transfer matrix, the lost mean of each box is part of that matrix.
            lowered = first - solvent_coefficients(basis, self.measurement)[kept]
            second += np.c_[lowered, first] @ np.array([lowered, -first])
            first = lowered
        padded_first = np.zeros(present.shape)
        padded_first[present] = first
        return MomentEstimates(
            n,
            padded_first,
            _padded(second, present),
            sums.third[self.halves].sum(0) / n if sums.third.size else None,
            _padded(noise[kept, kept], present),
            self._noise_tolerance(),
            None if transfer is None else _padded(transfer[kept, kept], present),
            basis.frequencies[: len(present)],
        )

    def at_waves(self) -> WaveMoments:
        """Those of single images, in the units of the sums."""
        sums, n, rows = self.record.sums, self.n, ImageRows(self.basis)
        if n == 0:
            raise InputError("a half set has no usable images: give more particles")
        first, second = sums.first[self.halves].sum(0), sums.second[self.halves].sum(0)
        noise = self._image_noise_power()
        # Where every CTF is zero the moments are too.
        weights, pairs = first[rows.weights], second[np.ix_(rows.weights, rows.weights)]
        products = second[rows.values, rows.values] - np.diag(weights * noise)
        return WaveMoments(
            n,
            rows.waves,
            first[rows.values] / (weights + 1e-12 * weights.max()),
            products / (pairs + 1e-24 * pairs.max()),
            weights / (n * np.maximum(noise, _LEAST_NOISE)),
        )

    def image_noise(self) -> np.ndarray:
        """`(2, 2 P)` by half set, Σ c² times the noise power: the noise's part of Σ (c y)²."""
        if self.record.image_noise is not None:
            return self.record.image_noise
        return self.record.sums.first[:, ImageRows(self.basis).weights] * self._image_noise_power()

    def of_images(self, ell_max: int | None = None) -> ImageEstimates:
        """As `estimates`, for single images."""
        return ImageEstimates.of(self.at_waves(), self.basis, ell_max or self.basis.ell_max)

    def _image_noise_power(self) -> np.ndarray:
        """`(2 P,)` at each wave. That of pooled lists is their mean, weighted by c²."""
        assert self.measurement
        rows, first = ImageRows(self.basis), self.record.sums.first[self.halves].sum(0)
        if self.record.image_noise is not None:
            return self.record.image_noise[self.halves].sum(0) / (first[rows.weights] + 1e-30)
        spectrum = first[rows.noise] / self.n
        if self.record.noise_variance is not None or len(self.measurement.noise.envelope):
            spectrum = self.measurement.noise.spectrum
        return radial_function(spectrum, np.linalg.norm(rows.waves, axis=1))

    def _transfer_and_noise(self) -> tuple[np.ndarray | None, np.ndarray]:
        if self.record.noise_covariance is not None:
            return None, self.record.noise_covariance
        if self.measurement is None:
            return None, self.record.estimated_noise_variance() * np.eye(self.basis.count)
        with _building:
            if not self._matrices:
                self._matrices.append(measurement_matrices(self.basis, self.record.pooled()))
        return self._matrices[0]

    def _noise_tolerance(self) -> float:
        if self.record.noise_variance is not None:
            return 0.0
        # Inside a mask, the noise could only be measured next to the particle.
        return 0.3 if self.measurement and len(self.measurement.noise.envelope) else 0.1


def _padded(matrix: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A matrix over the basis functions as one over all `(H, R)` places."""
    if present.all():
        return matrix
    padded = np.zeros((present.size,) * 2)
    padded[np.ix_(present.ravel(), present.ravel())] = matrix
    return padded
