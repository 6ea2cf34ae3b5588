"""The tests behind a class's verdict, with the limits that the verdict itself uses."""

import math
from dataclasses import dataclass
from typing import Any

from aspire_orbit.initial_model.tuning import SAME_START, SIGNIFICANT_SCORE
from aspire_orbit.refinement.tuning import MIN_SCATTER, SIGNIFICANT_FSC
from aspire_orbit.validation.advice import RELIABLE_CORRELATION

# Each test's name, what it measures, what it rules out, and the least value that passes.
_TESTS = {
    "starts_agree": (
        "Independent starts reach the same map",
        "As a correlation",
        "a local optimum that one start fell into by chance",
        SAME_START,
    ),
    "beyond_search_score": (
        "The half maps agree beyond the search's resolution",
        "In standard errors",
        "overfitting, as aligned noise agrees only in the shells that were used to align it",
        SIGNIFICANT_FSC,
    ),
    "held_back_score": (
        "The map predicts particles that the search did not use",
        "In standard errors",
        "a map that is only an average of noise or of unrelated junk",
        SIGNIFICANT_SCORE,
    ),
    "score_scatter": (
        "The picks' scores vary as those of real particles do",
        "As their spread over that of noise",
        "template bias (Einstein from noise), where all picks match about equally well",
        MIN_SCATTER,
    ),
    "expected_correlation": (
        "The map stands clear of the noise",
        "As its expected correlation with the true map",
        "a real map that is too noisy, or lacks too many views, to be used",
        RELIABLE_CORRELATION,
    ),
}


@dataclass(frozen=True)
class Finding:
    """One test: its `value`, and the `least` that passes."""

    name: str
    measure: str
    rules_out: str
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
