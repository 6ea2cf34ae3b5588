"""Why a refined map is not confirmed, or is too noisy, and whether more particles would help."""

from aspire_orbit.initial_model.evidence import Evidence
from aspire_orbit.initial_model.tuning import (
    DIFFERENT_START,
    EM_PARTICLES,
    MAX_PARTICLES,
    MIN_GAIN,
    SIGNIFICANT_SCORE,
)
from aspire_orbit.validation import advice
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.validation.symptoms import Symptoms
from aspire_orbit.workflow.result import Result

_HANDFUL = 64  # Picks. The map of fewer is mostly noise, which can look like any fault.
_WRONG_REFERENCE = Doubt(
    Cause.WRONG_REFERENCE,
    "Reference-free starts agree on another map than the one that the reference or the listed "
    "poses lead to. Run again without them.",
)


def why_unconfirmed(refined: Result, k: int) -> Doubt:
    """For a class that too little vouches for, in picks that do hold some signal."""
    evidence, used = refined.classes[k].evidence, int(refined.poses.is_used.sum())
    if evidence.held_back_score is None and evidence.has_rival:
        return _WRONG_REFERENCE
    symptoms = Symptoms(refined, k)
    if used < _HANDFUL and not evidence.has_rival:
        return symptoms.one_view() or _too_few(f"{used} picks cannot confirm a map")
    return (
        symptoms.likeliest()
        or _too_few_to_confirm(evidence, used)
        or _not_converged(evidence, used)
    )


def why_poor(refined: Result, k: int, kept: int, expected: float) -> Doubt:
    """For a confirmed class of `kept` particles, whose `expected` correlation is too low."""
    symptoms, coverage = Symptoms(refined, k), refined.classes[k].maps.coverage
    if coverage < advice.GAPS:
        return symptoms.filament() or symptoms.one_view() or advice.unmeasured(coverage)
    return _too_few(
        f"the map is real, but {kept} particles leave it too noisy, with an expected correlation "
        f"of {expected:.2f} to the truth"
    )


def _too_few_to_confirm(evidence: Evidence, used: int) -> Doubt | None:
    """Only if a shape shows through the noise, or if the picks are too few to show one."""
    gain, score = evidence.held_back_gain, evidence.held_back_score
    if gain is None or score is None or used >= MAX_PARTICLES:  # The search reads no more.
        return None
    is_likely = score >= SIGNIFICANT_SCORE or (evidence.agreement or 0) >= DIFFERENT_START
    if gain >= MIN_GAIN and is_likely and not evidence.has_rival:
        return _too_few(
            f"a start on the {used} picks found a likely map, which improves the likelihood of "
            f"held-out picks by {score:.1f} standard errors, but the other tests do not confirm it"
        )
    if used < EM_PARTICLES[0] and not evidence.has_rival:
        return _too_few(
            f"the mean of the {used} picks shows a particle, but the search does not converge, and "
            f"faint particles need at least {EM_PARTICLES[0]}"
        )
    return None


def _too_few(evidence: str) -> Doubt:
    return Doubt(
        Cause.TOO_FEW_PARTICLES, f"Too few particles for this noise: {evidence}. Add particles."
    )


def _not_converged(evidence: Evidence, used: int) -> Doubt:
    """What failed, where nothing shows why."""
    gain, score = evidence.held_back_gain, evidence.held_back_score
    if gain is None or score is None:
        failure = (
            f"The {used} picks give no evidence for the map that is independent of the reference "
            "or the listed poses."
        )
    elif evidence.has_rival:
        failure = f"Independent starts on the {used} picks end at different maps."
    else:
        failure = (
            f"The search confirmed no map in the {used} picks: the best adds {gain:.2f} to the "
            f"log-likelihood of a held-out pick ({score:.1f} standard errors), and the most "
            f"similar other start correlates with it at {evidence.agreement or 0:.2f}."
        )
    return Doubt(
        Cause.NOT_CONVERGED,
        f"{failure} The data do not show why: the molecule may be too faint, flexible or round. "
        "Look at class averages, and try another --seed, another --diameter if the one in the "
        "report is not the molecule's, or --classes if there may be several molecules.",
    )
