"""From sums to debiased moments, with the measurement as matrices in the basis."""

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.grids import filter_boxes
from aspire_orbit.errors import InputError
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.moments.record import Record
from aspire_orbit.so3.bands import band_of_rows
from aspire_orbit.source.measurement import Measurement

_BATCH = 32


class Estimator:
    """Keeps the matrices, which are slow to build and the same for both half sets."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._matrices: dict[int, tuple[np.ndarray | None, np.ndarray]] = {}

    def estimate(self, halves: list[int], ell_max: int) -> MomentEstimates:
        basis, sums, measurement = self._record.basis, self._record.sums, self._record.measurement
        if (n := int(sums.counts[halves].sum())) == 0:
            raise InputError("a half set has no usable boxes: give more particles")
        present = basis.present[: (ell_max + 1) ** 2]
        count = int(present.sum())
        first = sums.first[halves].sum(0)[:count] / n
        second = sums.second[halves, :count, :count].sum(0) / n
        if measurement is None:
            transfer, noise = None, self._record.estimated_noise_variance() * np.eye(count)
        else:
            if count not in self._matrices:
                self._matrices[count] = _measurement_matrices(basis, measurement, count)
            transfer, noise = self._matrices[count]
        if measurement and transfer is None:
            # With a transfer matrix, the lost mean of each box is part of that matrix.
            level = measurement.solvent * (measurement.crop.working / basis.crop.working) ** 1.5
            offset = basis.octants.expand(np.full((1, *(basis.crop.working,) * 3), level))[
                0, :count
            ]
            second += np.outer(first - offset, first - offset) - np.outer(first, first)
            first = first - offset
        padded_first = np.zeros(present.shape)
        padded_first[present] = first
        return MomentEstimates(
            n,
            padded_first,
            _pad_matrix(second - noise, present),
            _pad_matrix(noise, present),
            self._noise_tolerance(),
            None if transfer is None else _pad_matrix(transfer, present),
            basis.frequencies[: len(present)],
        )

    def _noise_tolerance(self) -> float:
        if self._record.noise_variance is not None:
            return 0.0
        measurement = self._record.measurement
        # Inside a mask, the noise could only be measured next to the particle.
        return 0.3 if measurement and len(measurement.noise.envelope) else 0.1


def _pad_matrix(matrix: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A matrix over the basis functions as one over all `(H, R)` places."""
    if present.all():
        return matrix
    padded = np.zeros((present.size,) * 2)
    padded[np.ix_(present.ravel(), present.ravel())] = matrix
    return padded


def _measurement_matrices(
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
