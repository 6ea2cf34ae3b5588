"""The tests behind a class's verdict, with the limits that the verdict itself uses."""

import math
from dataclasses import dataclass
from typing import Any

from aspire_orbit.initial_model.tuning import SAME_START, SIGNIFICANT_SCORE
from aspire_orbit.refinement.tuning import MIN_SCATTER, SIGNIFICANT_FSC
from aspire_orbit.validation.advice import RELIABLE_CORRELATION

_TESTS = {
    "starts_agree": ("Separate starts agree", "The correlation of their maps", SAME_START),
    "held_back_score": (
        "Particles held back prefer the map",
        "To a decoy, in standard errors",
        SIGNIFICANT_SCORE,
    ),
    "beyond_search_score": (
        "The halves agree beyond the search",
        "In standard errors",
        SIGNIFICANT_FSC,
    ),
    "score_scatter": (
        "The picks are not peaks of noise",
        "The scatter of their match with the map, over that of the noise",
        MIN_SCATTER,
    ),
    "expected_correlation": (
        "The map is clear of the noise",
        "Its expected correlation with the truth",
        RELIABLE_CORRELATION,
    ),
}


@dataclass(frozen=True)
class Finding:
    """One test: its `value`, and the `least` that passes."""

    name: str
    meaning: str
    least: float
    value: float | None
    """None where the test was not made."""

    @property
    def is_passed(self) -> bool:
        return self.value is not None and self.value >= self.least

    @property
    def text(self) -> str:
        """Rounded down, so that a near miss does not read as a pass."""
        digits = 2 if self.least < 1 else 1
        return f"{math.floor((self.value or 0) * 10**digits + 1e-9) / 10**digits:.{digits}f}"


def findings(judged: dict[str, Any]) -> list[Finding]:
    """For one of the summary's `classes`. A map of the moments alone has only the last."""
    figures = judged | {"expected_correlation": judged["expected_correlation"] or None}
    return [Finding(*test, figures[key]) for key, test in _TESTS.items() if key in figures]
