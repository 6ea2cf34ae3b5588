"""Why a map is not reliable. Programs rely on the codes, which `docs/causes.md` lists."""

from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """What the verdicts can name. The checks of the list have codes of their own."""

    NO_SIGNAL = "no_signal"
    TOO_FEW_PARTICLES = "too_few_particles"
    NOT_CONVERGED = "not_converged"
    OFF_CENTRE = "off_centre"
    FALSE_PICKS = "false_picks"
    TIGHT_BOX = "tight_box"
    ONE_VIEW = "one_view"
    MISSING_DIRECTIONS = "missing_directions"
    SEVERAL_MOLECULES = "several_molecules"
    FILAMENT = "filament"
    MEMBRANE = "membrane"
    DARK_PROTEIN = "dark_protein"
    WRONG_SYMMETRY = "wrong_symmetry"
    TEMPLATE_BIAS = "template_bias"
    WRONG_REFERENCE = "wrong_reference"
    COPIES = "copies"
    NEEDS_REFINEMENT = "needs_refinement"
    WRONG_METHOD = "wrong_method"
    SMALL_BASIS = "small_basis"


@dataclass(frozen=True)
class Doubt:
    """One reason not to trust a map."""

    code: str
    """A `Cause`, or the code of a fault in the list."""
    message: str
    """The cause, its evidence and the next thing to try."""


def codes_of(doubts: list[Doubt]) -> list[str]:
    """In the doubts' order, each once."""
    return [*dict.fromkeys(str(doubt.code) for doubt in doubts)]
