"""How right a map is, judged from the data alone.

Band 0 agrees between half sets even when all else is noise. So the
estimate is made band by band, against the power that the moments say each band has.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.so3.bands import band_of_rows

JUDGED_FREQUENCY = 0.25
"""Cycles a voxel. The estimate is of the correlation with the truth below this."""
_SLOWEST_DECAY = 0.65  # From band to band past L. Noise could otherwise make the tail endless.


@dataclass(frozen=True)
class Evidence:
    """The two factors of the expected correlation, before any `Bias`."""

    correlation: float
    """Expected with the part of the truth that lies in the basis."""
    coverage: float
    """The share of the molecule's power that the basis holds."""

    @classmethod
    def of(
        cls,
        moments: WhitenedMoments,
        measurement: Measurement | None,
        signal: np.ndarray,
        halves: list[np.ndarray],
    ) -> "Evidence":
        """From the whole map and the two aligned half maps, all `(H, R)`."""
        estimates, rows = moments.moments, band_of_rows(moments.ell_max)
        judged = _is_judged(estimates)

        def by_band(values: np.ndarray) -> np.ndarray:
            return np.bincount(rows, np.sum(values * judged, axis=1))

        agreement = band_agreement(estimates, *halves)
        trust = np.sqrt(2 * agreement.clip(0) / (1 + agreement.clip(0)))
        # The whole map is solved apart from the halves, so it can fail where they do not.
        trust = np.minimum(
            trust, band_agreement(estimates, signal, halves[0] + halves[1]).clip(0) + 0.05
        )
        present, true = by_band(signal**2), by_band(moments.squares).clip(0)
        true[0] = present[0] = max(present[0] - _ball_mean(signal[0] * judged[0]) ** 2, 0)
        # Halves that agree on too weak a band may have found only a part of it.
        overlap = np.sqrt(present * true) * trust * (present / (true + 1e-300)).clip(max=1) ** 0.2
        correlation = overlap.sum() / np.sqrt(present.sum() * true.sum() + 1e-300)

        # Bands above the highest are taken to fall off as the last ones do.
        last, before = true[1:][-2:].sum(), true[1:][-4:-2].sum()
        decay = min(last / (before + 1e-300), _SLOWEST_DECAY**2)
        coverage = true.sum() / (true.sum() + last * decay / (1 - decay) + 1e-300)
        if measurement is not None:
            held = by_band(np.diag(estimates.second).reshape(judged.shape)).sum()
            coverage = min(coverage, _share_held(held, estimates, measurement, judged[0]))
        return cls(float(correlation), float(max(coverage, 0)))


def band_agreement(moments: MomentEstimates, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlation of two `(H, R)` signals in each band."""
    rows, judged = band_of_rows(moments.ell_max), _is_judged(moments)
    cross, a, b = (
        np.bincount(rows, np.sum(u * v * judged, axis=1))
        for u, v in ((first, second), (first, first), (second, second))
    )
    return cross / np.sqrt(a * b + 1e-300)


def judged_part(signal: np.ndarray, moments: MomentEstimates) -> np.ndarray:
    """What a correlation with the truth sees of an `(H, R)` signal."""
    part, constant = signal * _is_judged(moments), _constant(signal.shape[1])
    part[0] -= constant * (constant @ part[0])
    return part


def _is_judged(moments: MomentEstimates) -> np.ndarray:
    return (moments.frequencies > 0) & (moments.frequencies <= 1.02 * JUDGED_FREQUENCY)


def _constant(shells: int) -> np.ndarray:
    """Band 0 of the constant on the ball, which a correlation ignores."""
    numbers = np.arange(1, shells + 1)
    return np.sqrt(6) / np.pi * (-1) ** (numbers + 1) / numbers


def _ball_mean(band_zero: np.ndarray) -> float:
    return float(band_zero @ _constant(len(band_zero)))


def _share_held(
    held: float, moments: MomentEstimates, measurement: Measurement, judged: np.ndarray
) -> float:
    """The power in the basis over what the boxes surely hold, both less the ball's mean."""
    window, mean = measurement.crop.window, _ball_mean(moments.first[0] * judged) ** 2
    outside = 1 - np.pi / 6 / (moments.frequencies[0, 0] * window) ** 3
    # The boxes' own means were removed, and are back in the moments only if there is no transfer.
    in_boxes = mean * outside if moments.transfer is None else mean / outside
    there = measurement.excess_power[: int(JUDGED_FREQUENCY * window) + 1][-1] - in_boxes
    return (held - mean) / there if there > max(held - mean, 0) else 1.0
