"""Starts from nothing, tried until two arrive at the same map or the budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from aspire_orbit.refinement.alignment import likeness
from aspire_orbit.refinement.climb import Climb, Effort, climb, random_signal
from aspire_orbit.refinement.junk import Junk
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import BLOCK, Pool
from aspire_orbit.refinement.update import with_shares
from aspire_orbit.workers import Map, Workers

AGREED = 0.85
"""The correlation of two starts that found the same map, less what their batches' noise costs."""
PREDICTIVE = 2.5
"""Standard errors by which a map must add to the likelihood of the particles held back."""
LEAST_GAIN = 1.2
"""And how much it must add, a pick. The best average of unrelated clumps adds 0.4 to 0.8, and
molecules that can just be found from a thousand picks add 2."""
DIFFERENT = 0.7
"""Below this correlation, two starts found different maps."""
_JUNK_SAMPLE = 2 * BLOCK  # The first batches have read these anyway.
FULL_BUDGET = (Effort(64, 3500), Effort(80, 6000), Effort(64, 6000), Effort(160, 14000))
"""For each pair of starts."""
_SHIFTS = 16  # The most that a particle held back tries.

Tick = Callable[[int], object]


@dataclass(frozen=True)
class Entry:
    """One start, and how the particles held back judge its map."""

    name: str
    climb: Climb
    held_back: np.ndarray
    """The log-likelihood of each particle that was held back."""
    lead: float
    """How clearly they prefer the map to false picks alone, in standard errors."""
    gain: float
    """What the map adds to their mean log-likelihood."""
    share: float
    """Of them that are of the map."""

    @property
    def is_sound(self) -> bool:
        """Whether it settled, at a map that the particles held back bear out."""
        return self.climb.is_still and self.lead >= PREDICTIVE

    def describe(self) -> dict[str, Any]:
        """An entry of `starts` in `summary.json`."""
        halves = np.array_split(np.resize(self.held_back, max(2, len(self.held_back))), 2)
        return {
            "start": self.name,
            "rounds": len(self.climb.trace),
            "log_likelihood": [float(half.mean()) for half in halves],
            "settled": self.climb.is_still,
            "held_back_score": self.lead,
            "held_back_gain": float(self.gain),
            "trace": self.climb.trace,
        }


@dataclass(frozen=True)
class Contest:
    """All the starts that were tried, and how the best stands among them."""

    entries: list[Entry]
    best: Entry
    agreement: float
    """The correlation of the best map with the start that came nearest to it."""
    has_rival: bool
    """Whether another start found a different map that the particles bear out too."""


@dataclass(frozen=True)
class Trial:
    """The particles that starts may use, and those that judge them."""

    pool: Pool
    positions: np.ndarray
    held_back: np.ndarray
    workers: Workers
    tick: Tick

    def contest(
        self,
        seed: list[int],
        budget: tuple[Effort, ...],
        first: Callable[[], Model] | None = None,
    ) -> Contest:
        """Runs a pair of starts for each effort of the budget, until the answer is clear.

        `first` gives the model of the first start. The others begin at random maps.
        """
        entries: list[Entry] = []
        known: dict[tuple[str, str], float] = {}
        frame = self.pool.frame

        def attempt(spread: Map, task: tuple[int, Effort]) -> Entry:
            number, effort = task
            rng = np.random.default_rng([*seed, number])
            if number == 0 and first:
                name, model = "moments", first()
            else:
                name = f"random {number + (first is None)}"
                model = Model.of(random_signal(frame, rng), frame.diameter / frame.size)
            if number > 1:
                order = rng.permutation(self.positions)
            else:
                order = self.pool.staggered(self.positions) if number else self.positions
            found = climb(self.pool, model, order, effort.on(len(order)), rng, self.tick, spread)
            return self._judged(name, found)

        for pair, effort in enumerate(budget):
            with self.workers.shared() as spread:
                tasks = [(2 * pair + i, effort) for i in (0, 1)]
                entries += self.workers.local.map(partial(attempt, spread), tasks)
            best = max(entries, key=lambda entry: (entry.is_sound, entry.held_back.mean()))
            others = [entry for entry in entries if entry is not best]
            for other in others:
                if (best.name, other.name) not in known:
                    first_map, second_map = (e.climb.model.signals[0] for e in (other, best))
                    known[best.name, other.name] = likeness(frame, first_map, second_map, AGREED)
            alike = [known[best.name, other.name] for other in others]
            has_rival = any(
                e.is_sound and a < DIFFERENT for e, a in zip(others, alike, strict=True)
            )
            if best.is_sound and (max(alike) >= AGREED or (pair >= 1 and not has_rival)):
                break
        return Contest(entries, best, max(alike), has_rival)

    def _judged(self, name: str, found_map: Climb) -> Entry:
        """What a map adds, for the particles held back, to a model of false picks alone.

        Those stand for a cloud of unrelated shapes with the picks' own size and power. A map that
        only averages such shapes, or noise, adds nothing to them.
        """
        pool, model = self.pool, found_map.model
        found = pool.expect(model, self.held_back, _SHIFTS)
        background = self._junk.background(pool.frame, pool.features(found.positions))
        evidence = found.posterior.evidence
        model = with_shares(model, evidence, background)
        totals = model.responsibilities(evidence, background)[1]
        gains = totals - background
        return Entry(name, found_map, totals, standard_score(gains), gains.mean(), model.shares[0])

    @cached_property
    def _junk(self) -> Junk:
        pool = self.pool
        particles = pool.take(self.positions[:_JUNK_SAMPLE])
        if particles is None:
            raise pool.emptiness()
        return Junk.fitted(pool.frame, pool.features(particles.positions), None)


def standard_score(gains: np.ndarray) -> float:
    """The mean of some paired differences, in standard errors."""
    if len(gains) < 2:
        return 0.0
    return float(gains.mean() * np.sqrt(len(gains)) / (gains.std(ddof=1) + 1e-3))
