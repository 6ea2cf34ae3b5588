"""Reference-free starts, run in pairs and judged on held-back particles, until two agree."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.evidence import Evidence, StartLog
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.initial_model.sgd import SGDResult, run_sgd
from aspire_orbit.initial_model.starts import random_start
from aspire_orbit.initial_model.tuning import Budget
from aspire_orbit.likelihood.maps import aligned_correlation
from aspire_orbit.likelihood.maximisation import update_fractions
from aspire_orbit.likelihood.model import Model
from aspire_orbit.workers import Map

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScoredStart:
    """Where one start ended, and how well its map predicts the held-back particles."""

    name: str
    sgd: SGDResult
    log_likelihoods: np.ndarray
    """Of each held-back pick."""
    gain: float
    """What the map adds to their mean, over a junk class alone."""
    score: float
    """That gain in standard errors."""
    fraction: float
    """Of those picks that belong to the map."""

    @property
    def model(self) -> Model:
        return self.sgd.model

    @property
    def is_sound(self) -> bool:
        """Whether it converged, to a map that the held-back particles bear out."""
        return self.sgd.has_converged and self.score >= tuning.SIGNIFICANT_SCORE

    def log(self) -> StartLog:
        values = self.log_likelihoods
        halves = np.array_split(np.resize(values, max(2, len(values))), 2)
        return StartLog(
            self.name,
            len(self.sgd.trace),
            [float(half.mean()) for half in halves],
            self.sgd.has_converged,
            self.score,
            self.gain,
            [vars(window) for window in self.sgd.trace],
        )


@dataclass(frozen=True)
class Selection:
    """All the starts that were run, and how the best stands among them."""

    starts: list[ScoredStart]
    best: ScoredStart
    agreement: float
    """The correlation of the best map with the other start that came nearest to it."""
    has_rival: bool
    """Whether another start converged to a different map that the particles bear out too."""

    def evidence(self) -> Evidence:
        best = self.best
        return Evidence(self.agreement, best.score, best.gain, self.has_rival, best.is_sound)


def select_start(
    subset: Subset,
    seed: list[int],
    budgets: Sequence[Budget],
    first: Callable[[], Model] | None = None,
) -> Selection:
    """Runs a pair of starts for each budget, until the answer is clear.

    :param first: Gives the model of the moments, for the first start. The others are random.
    """
    starts: list[ScoredStart] = []
    correlations: dict[tuple[str, str], float] = {}
    for pair, budget in enumerate(budgets):
        with subset.workers.shared() as parallel_map:
            run = partial(_run_start, subset, seed, budget, first, parallel_map)
            starts += subset.workers.map(run, (2 * pair, 2 * pair + 1))
        best = max(starts, key=lambda start: (start.is_sound, start.log_likelihoods.mean()))
        others = [start for start in starts if start is not best]
        for other in others:
            if (best.name, other.name) not in correlations:
                correlations[best.name, other.name] = aligned_correlation(
                    best.model.basis, other.model.maps[0], best.model.maps[0], tuning.SAME_START
                )
        found = [correlations[best.name, other.name] for other in others]
        has_rival = any(
            other.is_sound and value < tuning.DIFFERENT_START
            for other, value in zip(others, found, strict=True)
        )
        if best.is_sound and max(found) >= tuning.SAME_START:
            reason = "two starts found the same map"
            break
        if best.is_sound and pair >= 1 and not has_rival:
            reason = "one start found a map, and no other found a different one"
            break
    else:
        reason = "the budget is spent"
    logger.info(
        "The starts stopped because %s. The best is '%s', and the nearest other correlates at %.2f",
        *(reason, best.name, max(found)),
    )
    return Selection(starts, best, max(found), has_rival)


def _run_start(
    subset: Subset,
    seed: list[int],
    budget: Budget,
    first: Callable[[], Model] | None,
    parallel_map: Map,
    number: int,
) -> ScoredStart:
    rng = np.random.default_rng([*seed, number])
    if number == 0 and first:
        name, model = "moments", first()
    else:
        name = f"random {number + (first is None)}"
        model = random_start(subset.cache.expectation.basis, rng)
    if number > 1:
        order = rng.permutation(subset.training)
    else:
        order = subset.cache.staggered(subset.training) if number else subset.training
    start = scored(subset, name, run_sgd(subset, model, order, budget, rng, parallel_map))
    logger.info(
        "Start '%s' %s after %d particles. Held-back picks gain %.2f each (%.1f standard errors)",
        name,
        "converged" if start.sgd.has_converged else "had not converged",
        *(start.sgd.trace[-1].visits, start.gain, start.score),
    )
    return start


def scored(subset: Subset, name: str, result: SGDResult) -> ScoredStart:
    """What a map adds, for the held-back particles, to a junk class that is fitted to all picks.

    That class stands for unrelated shapes of the picks' own size and power. A map that only
    averages such shapes, or noise, adds nothing to it.
    """
    found = subset.cache.expect(result.model, subset.held_back, tuning.SCORING_SHIFTS)
    junk = subset.junk_alone.log_likelihood(subset.cache.low_bands(found.positions))
    model = update_fractions(result.model, found.posterior.log_likelihoods, junk)
    totals = model.marginal(found.posterior.log_likelihoods, junk)
    gains = totals - junk
    return ScoredStart(
        name, result, totals, float(gains.mean()), standard_score(gains), float(model.fractions[0])
    )


def standard_score(differences: np.ndarray) -> float:
    """The mean of some paired differences, in standard errors."""
    if len(differences) < 2:
        return 0.0
    return float(differences.mean() * np.sqrt(len(differences)) / (differences.std(ddof=1) + 1e-3))
