"""Whether a map from the moments alone can be trusted, and if not, why and what to do."""

from dataclasses import dataclass

from aspire_orbit.validation import advice
from aspire_orbit.validation.bias import Bias
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.validation.orientations import Orientations

# The map's best correlation with itself turned, above which symmetry is suspected.
_SYMMETRIC = 0.8
_BIASED, _AGREED = 0.15, 0.85  # So much unexplained, in halves that agree so well, is no noise.
_OFF_CENTRE = 0.75  # Voxels.
_DRIFTED = 0.05  # A loss of correlation, from marching to the fit, that is worth naming.
_SMALL_BASIS = 0.84  # A basis that holds less of the molecule's power is named as a cause.
# These four are not derived but calibrated, on simulations.
_OVERLAP = 0.8  # The losses overlap, so their product is too low.
_HARMLESS_MISFIT = 0.25
_MISFIT_IN_A_WEDGE = 0.4
_DRIFT_IN_A_WEDGE = 1.5
# With these, more particles would not make the half sets agree.
_NOT_FROM_NOISE = Cause.MISSING_DIRECTIONS, Cause.WRONG_METHOD, Cause.WRONG_SYMMETRY


@dataclass(frozen=True)
class Findings:
    """What the verdict rests on."""

    method: str
    n: int
    has_signal: bool
    is_dark: bool
    has_wedge: bool
    correlation: float
    """`Evidence.correlation`."""
    coverage: float
    measured: float
    """The share of directions in Fourier space that some particles cover."""
    bias: Bias
    orientations: Orientations
    has_weak_band_one: bool
    """Whether it is far from rank 3, measured against the other bands."""
    self_similarity: float
    symmetry: str
    symmetry_fit: float
    """The likelihood with the symmetry imposed over that without; one if none was."""

    @property
    def expected_correlation(self) -> float:
        """With the true map, below a quarter cycle a voxel."""
        bias = self.bias
        if self.has_wedge:
            # What was never measured is filled in by the fit, slowly, and with any misfit.
            drift = _DRIFT_IN_A_WEDGE * bias.drift
            misfit = _MISFIT_IN_A_WEDGE * bias.unexplained if self.method == "fit" else 0
        else:
            # The fit also drifts towards noise, but then the halves share no misfit.
            drift = min(bias.drift, bias.unexplained)
            misfit = max(bias.unexplained - _HARMLESS_MISFIT, 0) / 2
        # The ball of the basis lets the fit recover about half of what no particle covers.
        solved = max(min(self.correlation**_OVERLAP, 1 - drift), 0) * self.measured**0.25
        return float(solved * (bias.sharpness * (1 - misfit) * self.coverage**0.5) ** _OVERLAP)


def doubts(findings: Findings) -> list[Doubt]:
    """Each names a cause and a remedy. The map is reliable if there are none."""
    if not findings.has_signal:
        return [advice.NO_SIGNAL]
    found = [advice.DARK_PROTEIN] * findings.is_dark
    if findings.symmetry_fit < advice.SYMMETRY_LOSS:
        found.append(advice.symmetry_misfit(findings.symmetry, findings.symmetry_fit))
    if findings.expected_correlation < advice.RELIABLE_CORRELATION:
        if findings.measured < advice.GAPS:
            found.append(advice.unmeasured(findings.measured))
        found += _moment_causes(findings)
        is_explained = any(doubt.code in _NOT_FROM_NOISE for doubt in found)
        if findings.correlation < advice.RELIABLE_CORRELATION and not is_explained:
            found.append(_too_few(findings.n))
        found = found or [_unexplained(findings.expected_correlation)]
    return found


def _too_few(n: int) -> Doubt:
    return Doubt(
        Cause.TOO_FEW_PARTICLES,
        f"Too few particles for this noise: the half sets of the {n} boxes do not give the same "
        "map. Add particles, remove bad picks, or give --diameter if the particle fills much less "
        "than the box.",
    )


def _unexplained(expected: float) -> Doubt:
    return Doubt(
        Cause.NEEDS_REFINEMENT,
        "The half sets agree, but small errors that they share add up to an expected correlation "
        f"of {expected:.2f} with the truth. Refine the poses (leave out --no-refine).",
    )


def _moment_causes(findings: Findings) -> list[Doubt]:
    """The likely reasons why the moments gave a poor map, each with its remedy."""
    bias, causes = findings.bias, []
    refine = "Refine the poses (give the boxes, without --no-refine)"
    if findings.has_wedge and findings.method != "fit":
        return [
            Doubt(
                Cause.WRONG_METHOD,
                f"--method {findings.method} does not model the missing wedge. Use --method fit.",
            )
        ]
    is_symmetric = findings.self_similarity > _SYMMETRIC or findings.has_weak_band_one
    is_biased = bias.unexplained > _BIASED and findings.correlation > _AGREED
    if bias.shift > _OFF_CENTRE or (is_biased and not is_symmetric):
        cause = Cause.OFF_CENTRE if bias.shift > _OFF_CENTRE else Cause.NEEDS_REFINEMENT
        causes.append(
            Doubt(
                cause,
                "One centred molecule does not explain the moments: the picks are off centre, or "
                f"of several kinds. {refine}.",
            )
        )
    if findings.method != "bispectrum" and findings.orientations.are_uniform:
        causes.append(
            Doubt(
                Cause.NEEDS_REFINEMENT,
                "The orientations look too uniform for two moments to determine the map. "
                f"{refine}, or use --method bispectrum.",
            )
        )
    elif findings.method != "bispectrum" and findings.orientations.have_free_spin:
        causes.append(
            Doubt(
                Cause.NEEDS_REFINEMENT,
                "The particles are randomly rotated about the molecule's own axis (a free spin), "
                f"as membrane proteins are, and two moments cannot determine such a map. {refine}.",
            )
        )
    if is_symmetric:
        remedy = f"{refine}, with --symmetry" if findings.method == "fit" else "Use --method fit"
        cause = Cause.NEEDS_REFINEMENT if findings.method == "fit" else Cause.WRONG_METHOD
        causes.append(
            Doubt(
                cause,
                "The molecule seems to have symmetry, so marching lacks the three independent "
                f"directions (rank 3) that it needs in band 1. {remedy}.",
            )
        )
    if min(bias.drift, bias.unexplained) > _DRIFTED and not causes:
        causes.append(
            Doubt(
                Cause.WRONG_METHOD,
                f"--method {findings.method} has accumulated errors from band to band, and another "
                "map explains the moments better. Use --method fit.",
            )
        )
    if findings.coverage < _SMALL_BASIS:
        causes.append(
            Doubt(
                Cause.SMALL_BASIS,
                f"The basis holds only about {findings.coverage:.0%} of the signal. {refine}, "
                "give --diameter, or raise --ell-max and --shells.",
            )
        )
    return causes
