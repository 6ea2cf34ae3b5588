"""The verdict on a refined map, from evidence that a wrong map cannot fake.

Poses that are fitted to one map make the half maps agree, right or wrong, up to the last shell
that the search used. So that agreement counts only once three of four things vouch for the map:
its start converged to it, a separate start arrived there too, the half maps agree past that
shell, and it predicts particles that were held back. A membrane, contaminants, picks off centre, a
tight box or one view can give a wrong map all but the half maps' agreement, so they call for that.

A template picker can put all four into pure noise, and a reference can put them into picks that do
not hold it. So the picks must also accept the map, and their scores must scatter as particles' do.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.initial_model.tuning import (
    DIFFERENT_START,
    MIN_GAIN,
    MIN_SYMMETRIC_GAIN,
    SAME_START,
    SIGNIFICANT_SCORE,
)
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.refinement.tuning import MIN_KEPT_FRACTION, MIN_SCATTER, SIGNIFICANT_FSC
from aspire_orbit.validation import advice
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.validation.shortfall import why_poor, why_unconfirmed
from aspire_orbit.validation.symptoms import Symptoms
from aspire_orbit.workflow.result import ClassResult, Result

_VOTES = 3  # Of the four. False picks alone come to rest, and their starts may agree.


@dataclass(frozen=True)
class Verdict:
    """On one class. A figure is None where its test was not made."""

    n: int
    """The picks that the class keeps."""
    starts_agree: float | None
    held_back: float | None
    beyond_search: float | None
    is_confirmed: bool
    expected_correlation: float
    """With the true map, within the search's shells. Zero unless the map is confirmed."""
    doubts: list[Doubt]
    """Each names a cause and a remedy. The map is reliable if there are none."""

    @classmethod
    def of(cls, refined: Result, k: int, has_signal: bool, is_dark: bool) -> "Verdict":
        """On class `k`. `has_signal` and `is_dark` are what the moments say."""
        found, poses = refined.classes[k], refined.poses
        evidence, maps = found.evidence, found.maps
        members = poses.is_particle & (poses.classes == k)
        beyond = maps.fsc_score_past(refined.search_resolution)
        is_given = evidence.held_back_score is None
        is_suspect = beyond is not None and Symptoms(refined, k).favour_wrong_maps()
        needs_halves = maps.is_on_membrane or (is_suspect and not is_given)
        is_confirmed = bool(members.any()) and _is_vouched_for(found, beyond, needs_halves)
        veto = _symmetry_veto(found) or (
            _bias_veto(refined, k) if is_confirmed or is_given else None
        )
        is_confirmed &= veto is None
        expected, doubts = 0.0, [advice.DARK_PROTEIN] * is_dark
        if is_confirmed:
            # A symmetry that is not imposed divides the confidence among poses that are as good.
            mates = (
                Symmetry(found.suggested_symmetry or "C1").order / Symmetry(found.symmetry).order
            )
            sureness = min(float(poses.confidence[members].mean()) * max(mates, 1), 1.0)
            expected = _expected_correlation(refined, k, sureness)
        if not (is_confirmed or has_signal or (veto and is_given)):
            doubts = [advice.NO_SIGNAL]
        elif veto:
            doubts = [veto]
        elif not is_confirmed:
            doubts.append(why_unconfirmed(refined, k))
        elif expected < advice.RELIABLE_CORRELATION:
            doubts.append(why_poor(refined, k, int(members.sum()), expected))
        figures = evidence.agreement, evidence.held_back_score, beyond
        return cls(int(members.sum()), *figures, is_confirmed, expected, doubts)


def _is_vouched_for(found: ClassResult, fsc_score: float | None, needs_halves: bool) -> bool:
    """Whether three of the four kinds of evidence hold, and those that this map cannot do
    without."""
    evidence, agreement = found.evidence, found.evidence.agreement or 0
    # Half maps that match the other half's very particles are right, however the starts fared.
    if (evidence.explained or 0) >= advice.RELIABLE_CORRELATION**2 and not needs_halves:
        return True
    is_repeated = agreement >= SAME_START
    # Strong particles can keep a wrong map alive too. Then the starts end at different ones.
    halves_agree = (fsc_score or 0) >= SIGNIFICANT_FSC and (is_repeated or not evidence.has_rival)
    # Starts on very faint particles are noisy, and may then only agree roughly.
    is_repeated |= halves_agree and agreement >= DIFFERENT_START
    # No particles are held back from a map that was given, and no start had to converge.
    score, gain = evidence.held_back_score, evidence.held_back_gain
    predicts = gain is None or gain >= MIN_GAIN
    return (
        sum((evidence.is_sound, is_repeated, halves_agree, predicts)) >= _VOTES
        and (score is None or score >= SIGNIFICANT_SCORE)
        and (halves_agree or not needs_halves)
        # Symmetry leaves a map little freedom, so wrong ones converge, agree and have a good FSC.
        and ((gain or 0) >= MIN_SYMMETRIC_GAIN or not evidence.needed_symmetry)
    )


def _symmetry_veto(found: ClassResult) -> Doubt | None:
    """The warning for a map that lost much of its signal to the symmetry that the user gave."""
    fit = found.evidence.symmetry_fit
    if fit is not None and fit < advice.SYMMETRY_LOSS and found.evidence.is_sound:
        return advice.symmetry_misfit(found.symmetry, fit)
    return None


def _bias_veto(refined: Result, k: int) -> Doubt | None:
    """The warning for a map that may be no more than the reference or the picker's template."""
    poses, scatter = refined.poses, refined.classes[k].score_scatter
    used, kept = int(poses.is_used.sum()), int(poses.is_particle.sum())
    if kept < MIN_KEPT_FRACTION * used:
        return Doubt(
            Cause.WRONG_REFERENCE,
            f"Only {kept} of the {used} picks fit the map, so it shows what the search started "
            "from (model bias), not the particles. Check that the reference or the listed poses "
            "belong to these picks, or run again without them.",
        )
    if scatter is not None and scatter < MIN_SCATTER:
        return Doubt(
            Cause.TEMPLATE_BIAS,
            "The map may be template bias (Einstein from noise): all picks match it about equally "
            f"well, as the highest peaks of noise do. The spread of their scores is {scatter:.2f} "
            "times that expected from noise; real particles give 1 or more. Pick again without a "
            "template, or with one that is low-pass filtered to 40 Å or coarser, and leave out "
            "--reference and --poses.",
        )
    return None


def _expected_correlation(refined: Result, k: int, sureness: float) -> float:
    """Each shell's correlation with the truth, from its FSC, weighted by the shape's power there.

    The halves' difference shows the noise of an average of known poses. Where only the share
    `sureness` of a particle's information survives the doubt about its pose, there is that much
    more, and both halves have it alike.
    """
    maps, shells = refined.classes[k].maps, np.arange(1, refined.search_resolution + 1)
    fsc = maps.shape_fsc[shells].clip(1e-6, 1)
    signal = 2 * fsc * sureness
    power = maps.shape_power[shells].clip(0) * shells**2
    correlation = power @ np.sqrt(signal / (signal + 1 - fsc)) / (power.sum() + 1e-300)
    return float(correlation * np.sqrt(maps.coverage))
