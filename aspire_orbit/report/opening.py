"""The summary's warnings in the order of the page: causes, repairs, and then the rest."""

from dataclasses import dataclass
from typing import Any

from aspire_orbit.validation.causes import Cause

HEADLINES: dict[str, str] = {
    Cause.NO_SIGNAL: "the picks hold no signal",
    Cause.TOO_FEW_PARTICLES: "there are too few particles",
    Cause.NOT_CONVERGED: "the search confirmed no map",
    Cause.OFF_CENTRE: "the picks seem to be off centre",
    Cause.FALSE_PICKS: "most picks seem to be false",
    Cause.TIGHT_BOX: "the boxes are too tight",
    Cause.ONE_VIEW: "one view dominates",
    Cause.MISSING_DIRECTIONS: "too many views are missing",
    Cause.SEVERAL_MOLECULES: "the picks seem to be a mixture",
    Cause.FILAMENT: "the specimen looks like a filament",
    Cause.MEMBRANE: "a membrane dominates the boxes",
    Cause.DARK_PROTEIN: "the contrast is inverted",
    Cause.WRONG_SYMMETRY: "the symmetry does not fit",
    Cause.TEMPLATE_BIAS: "it may be template bias",
    Cause.WRONG_REFERENCE: "the reference or the listed poses do not fit",
    Cause.COPIES: "many particles are duplicates",
    Cause.NEEDS_REFINEMENT: "it needs refinement",
    Cause.WRONG_METHOD: "the method does not suit these data",
    Cause.SMALL_BASIS: "the basis is too small",
    # Faults of the list that could not be repaired.
    "ctf": "the listed defocus does not fit the images",
    "pixel_size": "the pixel size does not fit the images",
    "phase_shift": "the listed phase shift does not fit the images",
    "phase_flipped": "the list is wrong about phase flipping",
    "premultiplied": "the list is wrong about CTF premultiplication",
    "contrast": "the particles have mixed contrast",
    "picks_miss": "the coordinates miss the particles",
}
"""By the code of a cause. Each ends the sentence "This map is not reliable: ..."."""


@dataclass(frozen=True)
class Opening:
    """What the top of the page says. Each warning is in one of the lists."""

    headline: str | None
    """The likeliest cause, if the largest class is not reliable."""
    causes: list[str]
    """Why that class is not reliable, each with the next thing to try."""
    repairs: list[str]
    others: list[str]

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Opening":
        first = summary["classes"][0]
        causes, repairs = first["warnings"], summary.get("repair_warnings", [])
        others = [each for each in summary["warnings"] if each not in causes + repairs]
        headline = HEADLINES.get(first["causes"][0]) if first.get("causes") else None
        return cls(headline, causes, repairs, others)
