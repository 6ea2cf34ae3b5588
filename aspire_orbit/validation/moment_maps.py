"""Validation of maps from the moments alone: measures the figures that the verdict rests on."""

from dataclasses import dataclass

from aspire_orbit.abinitio.half_sets import BoxMomentMaps
from aspire_orbit.abinitio.methods import Fit, Method
from aspire_orbit.abinitio.reconstructor import DOUBTFUL_ERROR
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.symmetry import point_group, self_similarity
from aspire_orbit.validation.advice import NO_SIGNAL
from aspire_orbit.validation.bias import Bias
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.validation.evidence import Evidence
from aspire_orbit.validation.orientations import Orientations, measured_share
from aspire_orbit.validation.verdict import Findings, doubts

_WEDGE = 0.02  # A smaller share of missing Fourier space does not count as a missing wedge.
_WEAK_BAND_ONE = 0.05  # Of the power of the strongest higher band.
_IMAGES_NEED_POSES = Doubt(
    Cause.NEEDS_REFINEMENT,
    "Two moments of single images do not fix a map: wrong maps fit them as well as the true one. "
    "Refine the poses (give the images, without --no-refine).",
)


@dataclass(frozen=True)
class MomentVerdict:
    """On a map that was made without poses."""

    expected_correlation: float
    """With the true map."""
    doubts: list[Doubt]
    """Each names a cause and a remedy. The map is reliable if there are none."""
    notes: list[str]
    """Warnings that do not make the map unreliable."""

    @classmethod
    def of_boxes(cls, found: BoxMomentMaps, moments: Moments, method: Method) -> "MomentVerdict":
        findings = _findings(found, moments, method)
        expected = findings.expected_correlation * findings.has_signal
        is_doubtful = findings.has_signal and 1 - expected**2 > DOUBTFUL_ERROR**2
        note = method.rank_warning(found.whitened, found.signals[0]) if is_doubtful else ""
        return cls(expected, doubts(findings), [note] if note else [])

    @classmethod
    def of_images(cls, moments: Moments) -> "MomentVerdict":
        """Never reliable: wrong maps fit the moments of single images as well as the true one."""
        return cls(0.0, [_IMAGES_NEED_POSES if moments.record.has_signal() else NO_SIGNAL], [])

    @classmethod
    def of_own_method(cls, name: str) -> "MomentVerdict":
        """Never reliable: a method that we do not know may put the same bias into both halves."""
        doubt = Doubt(
            Cause.NEEDS_REFINEMENT,
            f"The map of {name} has not been checked against the particles. Refine the poses (give "
            "the particles, without refine=False).",
        )
        return cls(0.0, [doubt], [])


def _findings(found: BoxMomentMaps, moments: Moments, method: Method) -> Findings:
    measurement, whitened, (whole, *halves) = moments.measurement, found.whitened, found.signals
    measured = 1.0
    if measurement and measurement.transfer is not None:
        transfer, group = measurement.relative_transfer(), point_group(found.symmetry)
        measured = measured_share(found.distribution, transfer, group)
    evidence = Evidence.of(whitened, measurement, whole, halves)
    return Findings(
        method.name,
        moments.n,
        has_signal=moments.record.has_signal(),
        is_dark=bool(measurement and measurement.is_dark),
        has_wedge=bool(measurement and measurement.missing_share > _WEDGE),
        correlation=evidence.correlation,
        coverage=evidence.coverage,
        measured=measured,
        bias=Bias.of(whitened, found.half_moments, found.solutions, isinstance(method, Fit)),
        orientations=Orientations.of(whitened, found.distribution),
        has_weak_band_one=whitened.power[1, 1] < _WEAK_BAND_ONE * whitened.power[2:, 1].max(),
        self_similarity=self_similarity(split_bands(whole)),
        symmetry=found.symmetry,
        symmetry_fit=found.symmetry_fit,
    )
