"""Faults that move the Thon rings of many exposures alike: a unit, the pixel size, the phase."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from aspire_orbit.diagnosis.findings import Finding, Repair
from aspire_orbit.diagnosis.thon_rings import CLEAR_SCORE, OVER_SHELL, ThonRings
from aspire_orbit.storage.lists.correction import Correction

_POOLED_SCORE = 8.0  # Standard errors, over all exposures.
_OF_FREE_FIT = 0.8  # The share of the exposures' own best scores that one slip must reach.
_PREFERRED = 0.9  # A plain slip beats a fitted number that scores no more than a tenth better.
_PIXEL_FACTORS = 1.01 ** np.arange(-215, 216)  # Up to a binning of eight, either way.
_SAME_PIXEL = 0.05  # A calibration is off by less, and is mended as an error of defocus.
_PHASES = np.radians(np.arange(30, 151, 10))
_UNITS = {
    10.0: "the list seems to be in nm, not Å",
    100.0: "the list seems to be in units of 100 Å",
    0.1: "the list's values seem to have been converted from nm to Å twice",
    -1.0: "the list seems to count underfocus as negative",
}


@dataclass(frozen=True)
class Slip:
    """A finding, and the correction that mends it if the rings settle that."""

    finding: Finding
    correction: Correction | None = None


def common_slip(sample: list[ThonRings], where: str, pixel_size: float) -> Slip | None:
    """The one slip that explains the rings of all these exposures, if the list does not."""
    listed = [rings.model() for rings in sample]
    own_best = np.array([rings.best_defocus[1] for rings in sample])
    shell = pooled([rings.shell_scores for rings in sample]).max()
    found = []
    for change, slip, weight in _candidates(sample, where, pixel_size):
        models = [rings.model(**change) for rings in sample]
        each = zip(sample, models, listed, strict=True)
        scores, gains, losses = np.transpose(
            [(r.ring_scores(new), r.scores(new, old), r.scores(old, new)) for r, new, old in each]
        )
        is_clear = own_best > CLEAR_SCORE
        if (
            pooled(scores) > max(_POOLED_SCORE, OVER_SHELL * shell)
            and pooled(gains) > max(_POOLED_SCORE, 2 * pooled(losses))
            and scores[is_clear].sum() >= _OF_FREE_FIT * own_best[is_clear].sum()
        ):
            found.append((weight * pooled(scores), slip))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def pooled(scores: Any) -> np.ndarray:
    """One score in standard errors, from those of the exposures along the first axis."""
    return np.sum(scores, 0) / np.sqrt(len(scores))


def _best(sample: list[ThonRings], name: str, values: np.ndarray) -> float:
    scores = pooled([rings.ring_scores(rings.model(**{name: values})) for rings in sample])  # type: ignore[arg-type]
    return float(values[scores.argmax()])


def _candidates(
    sample: list[ThonRings], where: str, pixel_size: float
) -> Iterator[tuple[dict[str, Any], Slip, float]]:
    """Each with its arguments to `ThonRings.model`, and the weight of its score."""
    whose = "" if where == "all" else f" of {where}"
    defocus = float(np.mean([rings.measured.defocus for rings in sample]))
    for factor, reason in _UNITS.items():
        if factor * defocus > 0:
            finding = Finding(
                "ctf",
                f"The listed defocus{whose} does not fit the Thon rings, but {factor:g} times it "
                f"does: {reason}.",
                f"Repair: the defocus is multiplied by {factor:g}.",
                [Repair("ctf", where, "rlnDefocusU", round(defocus), round(factor * defocus))],
            )
            yield {"factor": factor}, Slip(finding, Correction(defocus_factor=factor)), 1.0

    shifts = np.degrees([rings.measured.optics.phase_shift.mean() for rings in sample])
    if 0 < abs(shifts).max() <= 2 * np.pi:
        old, factor = float(shifts.mean()), 180 / np.pi
        finding = Finding(
            "phase_shift",
            f"The Thon rings{whose} fit the listed phase shift only if it is in radians. "
            "rlnPhaseShift is in degrees.",
            "Repair: it is converted to degrees.",
            [Repair("phase_shift", where, "rlnPhaseShift", round(old, 3), round(factor * old, 1))],
        )
        yield {"phase_factor": factor}, Slip(finding, Correction(phase_shift_factor=factor)), 1.0

    phase = _best(sample, "phase_offset", _PHASES)
    finding = Finding(
        "phase_shift",
        f"The Thon rings{whose} need about {np.degrees(phase):.0f}° more phase shift than is "
        "listed.",
        "If a phase plate was used, estimate the CTF again with a phase shift.",
    )
    yield {"phase_offset": phase}, Slip(finding), _PREFERRED

    factor = _best(sample, "pixel_factor", _PIXEL_FACTORS)
    if abs(factor - 1) > _SAME_PIXEL:
        finding = Finding(
            "pixel_size",
            f"The pixel size{whose}, {pixel_size:g} Å, does not fit the images: their Thon rings "
            f"fit about {factor * pixel_size:.3g} Å.",
            f"Run again with --pixel-size {factor * pixel_size:.3g}, or the exact value near it. "
            "If the pixel size is right, check the voltage, or estimate the CTF again: the "
            f"defocus would be {factor**2:.2g} times what it should be.",
        )
        yield {"pixel_factor": factor}, Slip(finding), _PREFERRED
