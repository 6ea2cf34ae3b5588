"""Half-map correlation, condition numbers and non-uniformity, for each spherical-harmonic band."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.image_equations import views_of
from aspire_orbit.abinitio.image_method import equations_of
from aspire_orbit.abinitio.marching import condition_numbers
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.so3.bands import Bands, split_bands
from aspire_orbit.so3.distributions import low_power
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.so3.wigner import mean_wigner_matrices
from aspire_orbit.validation.evidence import JUDGED_FREQUENCY, band_agreement


@dataclass(frozen=True)
class BandFigures:
    """`signals` are a map and its two half maps, in the basis and the units of the moments."""

    agreement: np.ndarray
    """The correlation of the half maps."""
    conditions: dict[str, np.ndarray]

    @classmethod
    def of_maps(cls, moments: Moments, maps: np.ndarray, distribution: Bands) -> "BandFigures":
        """From a map and its half maps, `(3, L, L, L)` on the input's grey scale."""
        signals = [moments.basis.signal_of(each / moments.unit) for each in maps]
        if moments.record.is_of_images:
            return cls.of_images(moments, signals, distribution)
        return cls.of_boxes(WhitenedMoments(moments.estimates()), signals)

    @classmethod
    def of_boxes(cls, moments: WhitenedMoments, signals: list[np.ndarray]) -> "BandFigures":
        conditions = condition_numbers(moments, moments.whiten(signals[0]))
        return cls(band_agreement(moments.moments, *signals[1:]), conditions)

    @classmethod
    def of_images(
        cls, moments: Moments, signals: list[np.ndarray], distribution: Bands
    ) -> "BandFigures":
        """From the signals of the map and its two halves, and the distribution of rotations."""
        equations = equations_of(moments, moments.basis.ell_max)
        judged = moments.basis.frequencies <= JUDGED_FREQUENCY
        agreement = [
            np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
            for a, b in zip(*(split_bands(half * judged) for half in signals[1:]), strict=True)
        ]
        views = views_of(distribution, equations.view_bands)
        return cls(np.array(agreement), equations.conditions(signals[0], views))


def non_uniformity(distribution: OrientationDistribution, symmetry: str) -> float:
    """The distribution's own figure, with poses that the symmetry makes equal counted alike."""
    if symmetry == "C1":
        return distribution.non_uniformity
    projectors = mean_wigner_matrices(len(distribution) - 1, point_group(symmetry))
    power = low_power([band @ each for band, each in zip(distribution, projectors, strict=True)])
    return power * distribution.n / (low_power(projectors) or np.inf)


def band_non_uniformity(distribution: OrientationDistribution, symmetry: str) -> list[float | None]:
    """Each band's power over that of a uniform sample of as many rotations, which gives about 1.

    Poses that the symmetry makes equal count alike, so keeping to one asymmetric unit is no
    preference. None for band 0, for a band that the symmetry leaves empty, and for exact moments.
    """
    projectors = mean_wigner_matrices(len(distribution) - 1, point_group(symmetry))
    ratios: list[float | None] = [None]
    for band, projector in zip(distribution[1:], projectors[1:], strict=True):
        chance = round(np.trace(projector)) / distribution.n
        ratios.append(float(np.sum((band @ projector) ** 2) / chance) if chance else None)
    return ratios


def allowed_bands(symmetry: str, ell_max: int) -> np.ndarray:
    """Those in which a map with this symmetry can have anything."""
    projectors = mean_wigner_matrices(ell_max, point_group(symmetry))
    return np.flatnonzero([round(np.trace(each)) for each in projectors])
