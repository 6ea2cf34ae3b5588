"""The listed defocus of each micrograph or tilt series, held against its Thon rings."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aspire_orbit.diagnosis.common_slips import common_slip, pooled
from aspire_orbit.diagnosis.exposures import Exposure, Measured, measure
from aspire_orbit.diagnosis.findings import Diagnosis, Finding, Repair, listing
from aspire_orbit.diagnosis.thon_rings import CLEAR_SCORE, OVER_SHELL, ThonRings, rings_of
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.storage.lists.correction import Correction

_SUPPORTED = 3.0  # Standard errors: a listed defocus with this score of its own is never replaced.
_LIKELY_SCORE = 4.5  # Enough for a refit in a list whose defoci are wrong as a rule.
_FEWEST_EXPOSURES = 3  # Of an optics group. Any error of fewer looks like a common factor.
_MOST_UNSETTLED = 0.2  # Of the particles of a wrong list, that may keep their defocus.


@dataclass(frozen=True)
class _Refit:
    exposure: Exposure
    listed: float
    fitted: float
    astigmatism: tuple[float, float] | None


def check_defocus(
    source: SubtomogramSource, exposures: list[Exposure], sample: list[Measured]
) -> tuple[SubtomogramSource, Diagnosis]:
    """The source with what the rings settle mended. Only a fault has all exposures read."""
    rings = list(rings_of(source, sample))
    if not rings:
        return source, Diagnosis(
            untested=["The defocus: the list has none, or the boxes are too small."]
        )
    if found := _mend_common_slips(source, rings):
        return found
    kind = "micrographs" if source.is_single_images else "tilt series"
    is_wrong = _is_wrong_as_a_rule(rings)
    if is_wrong or any(_is_refuted(each, CLEAR_SCORE) for each in rings):
        return _refit(source, exposures, is_wrong, kind)
    if (score := listed_score(rings)) > CLEAR_SCORE:
        fit = f"by {score:.0f} standard errors on {len(rings)} of the {len(exposures)} {kind}"
        return source, Diagnosis(
            confirmed=[f"The defocus and pixel size fit the Thon rings, {fit}."]
        )
    return source, Diagnosis(
        untested=["The defocus and pixel size: no clear Thon rings are visible."]
    )


def listed_score(rings: list[ThonRings]) -> float:
    """How well the list fits these exposures together, in standard errors."""
    return float(pooled([each.ring_scores(each.model()) for each in rings]))


def _mend_common_slips(
    source: SubtomogramSource, rings: list[ThonRings]
) -> tuple[SubtomogramSource, Diagnosis] | None:
    """One slip for the whole list, or else one for each optics group that has one."""
    pixel_size, groups = source.particles.input_grid().pixel_size, source.facts.optics_groups
    slips = [(np.arange(source.n), common_slip(rings, "all", pixel_size))]
    if slips[0][1] is None and np.ptp(groups):
        for group in np.unique(groups).tolist():
            own = [each for each in rings if each.measured.exposure.optics_group == group]
            if len(own) >= _FEWEST_EXPOSURES:
                rows, stored = np.flatnonzero(groups == group), source.particles.stored
                pixel_size = stored.of(rows[0]).pixel_size if stored else pixel_size
                slips.append((rows, common_slip(own, f"optics group {group}", pixel_size)))
    findings = [slip.finding for _, slip in slips if slip]
    changes = [(rows, slip.correction) for rows, slip in slips if slip and slip.correction]
    if not findings:
        return None
    return source.corrected(changes) if changes else source, Diagnosis(findings)


def _has_rings(rings: ThonRings, least_score: float) -> bool:
    rivals = OVER_SHELL * rings.shell_scores.max(), rings.edge_score
    return rings.best_defocus[1] > max(least_score, *rivals)


def _is_refuted(rings: ThonRings, least_score: float) -> bool:
    """Whether another defocus fits clearly, and leaves the listed one nothing to explain."""
    defocus, score = rings.best_defocus
    if not _has_rings(rings, least_score):
        return False
    listed = rings.model()
    return bool(
        abs(defocus - rings.measured.defocus) > rings.defocus_per_radian
        and rings.scores(listed) < score / 2
        and rings.scores(listed, rival=rings.model_at(defocus)) < max(_SUPPORTED, score / 4)
    )


def _is_wrong_as_a_rule(rings: list[ThonRings]) -> bool:
    """Whether most exposures that show rings, and a fair share of all, refute the list."""
    refuted = sum(_is_refuted(each, _LIKELY_SCORE) for each in rings)
    with_rings = sum(_has_rings(each, _LIKELY_SCORE) for each in rings)
    return refuted >= max(_FEWEST_EXPOSURES, len(rings) / 4) and refuted > with_rings / 2


def _refit(
    source: SubtomogramSource, exposures: list[Exposure], is_wrong: bool, kind: str
) -> tuple[SubtomogramSource, Diagnosis]:
    refits, unsettled = _fit_each(source, rings_of(source, measure(source, exposures)), is_wrong)
    listed, fitted = (
        np.array([getattr(r, name) for r in refits]) / 1e4 for name in ("listed", "fitted")
    )
    evidence = (
        f"The listed defocus of {len(refits)} of the {len(exposures)} {kind} does not fit their "
        f"Thon rings, so the CTF is wrong: the list has {_span(listed)} µm where the rings show "
        f"{_span(fitted)} µm ({listing([each.exposure.name for each in refits], 1)})."
    )
    repairs = [
        Repair("ctf", each.exposure.name, "rlnDefocusU", round(each.listed), round(each.fitted))
        for each in refits
    ]
    remedy = (
        "Repair: their defocus is fitted to the rings. That is enough for an initial model; "
        "estimate the CTF again before going on to high resolution."
    )
    findings = [Finding("ctf", evidence, remedy, repairs)]
    if is_wrong and unsettled > _MOST_UNSETTLED * source.n:
        evidence = (
            f"The list's defocus values are generally wrong, and {unsettled} particles lie on "
            f"{kind} whose Thon rings are too faint for a new fit."
        )
        findings.append(Finding("ctf", evidence, "Estimate the CTF again on the whole images."))
    changes = [
        (
            r.exposure.positions,
            Correction(defocus_offset=r.fitted - r.listed, astigmatism=r.astigmatism),
        )
        for r in refits
    ]
    return source.corrected(changes), Diagnosis(findings)


def _fit_each(
    source: SubtomogramSource, every: Iterable[ThonRings], is_wrong: bool
) -> tuple[list[_Refit], int]:
    """The refuted exposures, and the number of particles that the rings say nothing of."""
    refits, unsettled = [], 0
    for rings in every:
        exposure, listed = rings.measured.exposure, rings.measured.defocus
        if not _is_refuted(rings, _LIKELY_SCORE if is_wrong else CLEAR_SCORE):
            unsettled += len(exposure.positions) * bool(rings.scores(rings.model()) < _SUPPORTED)
        elif source.is_single_images:
            defocus, difference, angle = rings.astigmatic_fit()
            refits.append(_Refit(exposure, listed, defocus, (difference, angle)))
        else:
            refits.append(_Refit(exposure, listed, rings.best_defocus[0], None))
    return refits, unsettled


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{each:.2f}" for each in (values.min(), values.max())))
