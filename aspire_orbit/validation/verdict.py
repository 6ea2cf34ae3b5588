"""Whether a map can be trusted, and if not, why and what to do."""

from dataclasses import dataclass

from aspire_orbit.abinitio.distribution import OrientationDistribution

RELIABLE_CORRELATION = 0.9
DARK_PROTEIN = (
    "The protein is dark, so the map has inverted contrast. Run again with --invert "
    "(or without it, if it was given)."
)
_UNIFORM = 0.5  # Σ ‖P_l‖² of the low bands, above chance. Gaussian angles of 1 radian give 2.7.
_SYMMETRIC = 0.8
_BIASED = 0.05
_SMALL_BASIS = 0.85
_SYMMETRY_LOSS = 0.8


@dataclass(frozen=True)
class Findings:
    """What the verdict rests on."""

    method: str
    is_refined: bool
    n: int
    has_signal: bool
    is_dark: bool
    has_wedge: bool
    correlation: float
    """`Evidence.correlation`."""
    coverage: float
    unexplained: float
    distribution: OrientationDistribution
    rank_of_band_one: int
    self_similarity: float
    symmetry: str
    symmetry_fit: float
    """The likelihood with the symmetry imposed over that without; one if none was."""

    @property
    def expected_correlation(self) -> float:
        """With the true map, below a quarter cycle a voxel."""
        if self.is_refined:
            return self.correlation
        return float(self.correlation * (self.coverage * (1 - BIAS * self.unexplained)) ** 0.5)


def doubts(findings: Findings) -> list[str]:
    """Each names a cause and a remedy. The map is reliable if there are none."""
    if not findings.has_signal:
        return [
            "No signal: the two half sets have nothing in common, so this map is noise. Check that "
            "the boxes are centred on particles, or add many more."
        ]
    found = []
    if findings.is_dark:
        found.append(DARK_PROTEIN)
    if findings.symmetry_fit < _SYMMETRY_LOSS:
        found.append(
            f"The symmetry {findings.symmetry} does not fit the particles: imposing it loses "
            f"{1 - findings.symmetry_fit:.0%} of the signal. Run again without --symmetry."
        )
    if findings.expected_correlation < RELIABLE_CORRELATION:
        causes = [] if findings.is_refined else _moment_causes(findings)
        found += causes or [
            f"Too few particles for this noise: the half sets of the {findings.n} boxes do not "
            "arrive at the same map. Add particles, remove bad picks, or give --diameter if the "
            "particle fills much less than the box."
        ]
    return found


def _moment_causes(findings: Findings) -> list[str]:
    distribution, causes = findings.distribution, []
    refine = "Refine the poses from the boxes (leave out --no-refine)"
    if findings.has_wedge and findings.method != "fit":
        return [f"--method {findings.method} does not model the missing wedge. Use --method fit."]
    is_uniform = distribution._excess_power < _UNIFORM
    if findings.method != "bispectrum" and is_uniform:
        causes.append(
            "The orientations are too uniform for two moments to fix the map, or too few particles "
            f"show otherwise. {refine}, or use --method bispectrum."
        )
    elif findings.method != "bispectrum" and distribution._is_axial:
        causes.append(
            "The particles have a free spin about the molecule's own axis, as membrane proteins "
            f"do, and two moments cannot fix such a map. {refine}."
        )
    if findings.self_similarity > _SYMMETRIC or findings.rank_of_band_one < 3:
        remedy = f"{refine}, with --symmetry" if findings.method == "fit" else "Use --method fit"
        causes.append(
            "The molecule may have symmetry, which leaves band 1 short of rank 3 "
            f"(too few particles do that too). {remedy}."
        )
    if findings.unexplained > _BIASED and not causes and findings.correlation > 0.85:
        causes.append(
            f"One centred molecule does not explain {findings.unexplained:.0%} of the moments: "
            f"the picks are off centre, or of several kinds. {refine}."
        )
    if findings.coverage < _SMALL_BASIS:
        causes.append(
            f"The basis holds only about {findings.coverage:.0%} of the signal. {refine}, "
            "give --diameter, or raise --ell-max and --shells."
        )
    return causes


BIAS = 0.5
