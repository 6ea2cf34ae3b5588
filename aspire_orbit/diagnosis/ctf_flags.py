"""The list's flags for phase-flipped and premultiplied images, held against the images."""

import numpy as np

from aspire_orbit.diagnosis.ctf_signs import signs_by_poses, signs_by_spreading
from aspire_orbit.diagnosis.defocus import listed_score
from aspire_orbit.diagnosis.exposures import Measured, spectra_of
from aspire_orbit.diagnosis.findings import Diagnosis, Finding, Repair
from aspire_orbit.diagnosis.thon_rings import CLEAR_SCORE, ThonRings, rings_of
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.storage.lists.correction import Correction

_SIGNIFICANT = 5.0  # Standard errors.
# Thon rings swing by a tenth or two of the power, and by all of it in premultiplied images.
_SHALLOW, _DEEP = 0.35, 0.6
_SAMPLE_IMAGES, _SAMPLE_STACKS = 600, 16  # Of each optics group.
_POSED_IMAGES, _POSED_STACKS = 1500, 40
_MOSTLY_NOISE = 0.3  # Neighbouring tilts that correlate less hold more noise than signal.
_RAW, _FLIPPED, _PREMULTIPLIED = "raw", "phase-flipped", "premultiplied by their CTF"


def check_ctf_flags(
    source: SubtomogramSource, sample: list[Measured]
) -> tuple[SubtomogramSource, Diagnosis]:
    """What can be told before the search. The defocus must be right."""
    shown = {}
    for group, rings in _by_group(source, sample).items():
        listed, (depth, error) = _listed_state(rings), _depth(rings)
        if listed == _PREMULTIPLIED and not (
            depth + 3 * error < _SHALLOW and listed_score(rings) > CLEAR_SCORE
        ):
            continue
        positions = _spread(
            source.facts.optics_groups == group, source, _SAMPLE_IMAGES, _SAMPLE_STACKS
        )
        is_deep = depth - 3 * error > _DEEP
        deep = f"Their noise power drops at the zeros of the CTF, by {min(depth, 1):.0%}"
        if is_deep and source.is_tilt_series and _is_mostly_noise(source, positions):
            shown[group] = listed, _PREMULTIPLIED, deep
        elif (score := signs_by_spreading(source, positions)) > _SIGNIFICANT:
            spreads = (
                f"Phase-flipping them again spreads their signal out, by {score:.0f} standard "
                "errors"
            )
            shown[group] = (
                (listed, _PREMULTIPLIED, deep) if is_deep else (listed, _FLIPPED, spreads)
            )
        elif listed == _PREMULTIPLIED:
            shown[group] = listed, _RAW, "Their noise power does not drop at the zeros of the CTF"
    return _mended(source, shown)


def check_ctf_flags_by_poses(
    source: SubtomogramSource,
    sample: list[Measured],
    is_kept: np.ndarray,
    rotations: np.ndarray,
    shifts: np.ndarray,
) -> tuple[SubtomogramSource, Diagnosis]:
    """What only poses tell: of images flipped before extraction, and of raw ones said to be."""
    groups = _by_group(source, sample)
    groups = {key: rings for key, rings in groups.items() if _listed_state(rings) != _PREMULTIPLIED}
    is_tested = is_kept & np.isin(source.facts.optics_groups, [*groups])
    if not is_tested.any():
        return source, Diagnosis()
    positions, shown = _spread(is_tested, source, _POSED_IMAGES, _POSED_STACKS), {}
    for group, score in signs_by_poses(source, positions, rotations, shifts).items():
        if abs(score) > _SIGNIFICANT:
            depth, error = _depth(groups[group])
            without_signs = _PREMULTIPLIED if depth - 3 * error > _DEEP else _FLIPPED
            evidence = (
                f"Aligned particles of different defoci {'agree' if score > 0 else 'disagree'} "
                f"where their CTFs have opposite signs, by {abs(score):.0f} standard errors"
            )
            state = without_signs if score > 0 else _RAW
            shown[group] = _listed_state(groups[group]), state, evidence
    return _mended(source, shown)


def _by_group(source: SubtomogramSource, sample: list[Measured]) -> dict[int, list[ThonRings]]:
    groups: dict[int, list[ThonRings]] = {}
    for rings in rings_of(source, sample):
        groups.setdefault(rings.measured.exposure.optics_group, []).append(rings)
    return groups


def _listed_state(rings: list[ThonRings]) -> str:
    optics = rings[0].measured.optics
    return _PREMULTIPLIED if optics.premultiplied else _FLIPPED if optics.phase_flipped else _RAW


def _depth(rings: list[ThonRings]) -> tuple[float, float]:
    """`ThonRings.depth` of several exposures. Their molecule is one, so errors do not cancel."""
    found = [each.depth() for each in rings if each.dips(each.model())]
    depth, error = np.median(found, 0) if found else (0, np.inf)
    return float(depth), float(error)


def _spread(
    is_chosen: np.ndarray, source: SubtomogramSource, images: int, stacks: int
) -> np.ndarray:
    """The positions of at most so many images or stacks, evenly through the chosen ones."""
    positions = np.flatnonzero(is_chosen)
    return positions[:: -(-len(positions) // (images if source.is_single_images else stacks))]


def _is_mostly_noise(source: SubtomogramSource, positions: np.ndarray) -> bool:
    """Stacks only. A simulation without noise has deep rings too, but its tilts are alike."""
    correlations = []
    for _, tilts, spectra in spectra_of(source, positions):
        beams = tilts.projections[:, 2]
        nearest = (beams @ beams.T - 2 * np.eye(len(beams))).argmax(1)
        correlations.append(np.mean(spectra * spectra[:, nearest].conj()).real)
    return bool(correlations) and np.median(correlations) < _MOSTLY_NOISE


def _mended(
    source: SubtomogramSource, shown: dict[int, tuple[str, str, str]]
) -> tuple[SubtomogramSource, Diagnosis]:
    """`shown` has by optics group the listed state, the one that was found, and the evidence."""
    groups, findings, changes = source.facts.optics_groups, [], []
    for group, (listed, state, evidence) in shown.items():
        if state == listed:
            continue
        where = f"optics group {group}" if np.ptp(groups) else "all"
        code = "premultiplied" if _PREMULTIPLIED in (listed, state) else "phase_flipped"
        repairs = [
            Repair(code, where, column, listed == flagged, state == flagged)
            for flagged, column in (
                (_FLIPPED, "rlnCtfDataArePhaseFlipped"),
                (_PREMULTIPLIED, "rlnCtfDataAreCtfPremultiplied"),
            )
            if flagged in (listed, state)
        ]
        whose = "" if where == "all" else f" of {where}"
        evidence = f"The images{whose} are {state}, but are listed as {listed}. {evidence}."
        findings.append(Finding(code, evidence, f"Repair: they are treated as {state}.", repairs))
        flags = Correction(phase_flipped=state == _FLIPPED, premultiplied=state == _PREMULTIPLIED)
        changes.append((np.flatnonzero(groups == group), flags))
    return source.corrected(changes) if changes else source, Diagnosis(findings)
