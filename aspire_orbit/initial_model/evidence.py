"""What a search found out beside the maps, for the verdict, the summary and the checkpoint."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

from aspire_orbit.likelihood.iteration_log import IterationLog


@dataclass(frozen=True)
class Evidence:
    """What the search says for one map. A figure is None if its test was not made."""

    agreement: float | None = None
    """The correlation with the separate reference-free start that came nearest."""
    held_back_score: float | None = None
    """`held_back_gain` in standard errors."""
    held_back_gain: float | None = None
    """What the map adds to the log-likelihood of a held-back pick."""
    has_rival: bool = False
    """Whether another start converged to a different map for the same particles."""
    is_sound: bool = True
    """False if the start did not converge, or the held-back particles do not bear its map out."""
    symmetry_fit: float | None = None
    """The share of the map's signal that is left once the symmetry is imposed."""
    reference: int | None = None
    """Which of the user's references the map came from, counted from 0."""
    needed_symmetry: bool = False
    """Whether only starts with a point group imposed reached the map."""
    found_symmetry: str | None = None
    """The point group that the held-back particles bear out, if they were asked; C1 for none."""
    explained: float | None = None
    """See `refinement.explained_power`. It is measured after the refinement, if no shell lies past
    the search."""


@dataclass(frozen=True)
class StartLog:
    """An entry of `starts` in `summary.json`."""

    start: str
    rounds: int
    log_likelihood: list[float]
    """The means over two halves of the held-back picks."""
    settled: bool
    held_back_score: float
    held_back_gain: float
    trace: list[dict[str, Any]]


@dataclass(frozen=True)
class SearchReport:
    """All results of a search that are not arrays."""

    evidence: tuple[Evidence, ...] = ()
    """One for each class."""
    winner: str = ""
    """The name of the start that gave the first class."""
    starts: tuple[StartLog, ...] = ()
    iterations: tuple[IterationLog, ...] = ()
    uses_normals: bool = False
    """Whether the list's membrane normals fit the particles, and serve as priors."""
    mirrored_tomograms: tuple[int, ...] = ()
    is_reference_mirrored: bool = False
    inverted_references: tuple[int, ...] = ()
    """Those whose contrast was the opposite of the particles', counted from 0."""
    dropped_references: int = 0
    """Those that no particle chose, or that came out as the same map as another."""
    second_molecule: float | None = None
    """The fraction of the picks that one more class would take, if a quick test found one."""
    moments_correlation: float | None = None
    """See `selection.moments_correlation`. None if the search began at a given map."""

    def with_iterations(self, more: tuple[IterationLog, ...]) -> "SearchReport":
        return replace(self, iterations=self.iterations + more)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "SearchReport":
        saved: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        for key, kind in ("evidence", Evidence), ("starts", StartLog), ("iterations", IterationLog):
            saved[key] = tuple(kind(**each) for each in saved[key])
        return cls(**saved)
