"""From any first map to one that the particles hold still: small batches and bold steps.

Plain steps end at a blob, which explains little and stays. So each step overshoots, and the map is
never let fade. Until it meets the molecule it wanders; then it stops changing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from aspire_orbit.observation.frame import Frame, Particles
from aspire_orbit.refinement.alignment import correlation
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import Pool
from aspire_orbit.refinement.search import Search
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.refinement.update import rings, shape_of, stepped, with_priors
from aspire_orbit.workers import Map

LEAST_ENERGY = 13.0
"""Of a map's shape, in units of one particle's noise: about the least that can fix a pose."""
# Times a plain step. Bold steps inflate a map that the particles hold, so they end with that.
_BOLD, _CAREFUL = 1.4, 0.7
_SHIFTS = 10  # The most that a particle tries. A wandering map gains nothing from more.
_STILL = 0.8  # The correlation of the mean maps of two spans in a row.
_STILLEST = 0.97  # Strong maps drift a little in pose, and must not wait for that to end.
_SELF_SUSTAINED = 1.4  # Times the least energy: the particles hold such a map up, not the floor.
_SPAN_ENERGY = 12  # A span's mean map has this many times more energy than noise.
_SHORTEST_SPAN, _LONGEST_SPAN = 2, 6  # Batches.
_PRIOR_RATE = 0.25  # How far one batch moves the priors of the poses.
_SMALL_BATCH, _FEWEST_BATCHES = 64, 5  # In particles, and in batches a pass through the set.
_MOST_EPOCHS = 24  # More would only learn the particles' noise.
# Where a random map has its energy, by ring. The lowest rings hold neighbours and little signal.
_FIRST_SPECTRUM = np.array([0.2, 0.2, 0.6, 1, 1, 1, 0.7, 0.3, 0.1])


@dataclass(frozen=True)
class Effort:
    """What one start may spend, in particles."""

    batch: int
    """Larger batches shake the map less, which fainter particles need."""
    most_visits: int

    def on(self, n: int) -> "Effort":
        """For a set of `n` particles. Large batches of a small set would hold their noise still."""
        batch = min(self.batch, max(_SMALL_BATCH, n // _FEWEST_BATCHES))
        return Effort(batch, min(self.most_visits, _MOST_EPOCHS * max(n, batch)))


@dataclass(frozen=True)
class Climb:
    model: Model
    """With the mean maps of the last span."""
    is_still: bool
    trace: list[dict[str, float]]
    """After each span: the particles visited, their mean log-likelihood, and the map's change."""


def random_signal(frame: Frame, rng: np.random.Generator) -> np.ndarray:
    """A draw from the prior that says only that the molecule fits in the ball."""
    ring, curvatures = rings(frame), shells_of(frame).curvatures
    spectrum = np.r_[_FIRST_SPECTRUM, 0 * _FIRST_SPECTRUM][ring] / np.bincount(ring)[ring]
    return with_energy(frame, rng.standard_normal(len(ring)) * np.sqrt(spectrum / curvatures))


def energy_of(frame: Frame, signal: np.ndarray) -> float:
    """Σ W |x|² of a map's shape for a usual particle, times two: its signal in units of noise."""
    return float(np.sum(shape_of(frame, signal) ** 2))


def with_energy(frame: Frame, signal: np.ndarray, energy: float = LEAST_ENERGY) -> np.ndarray:
    """The map, scaled to have this `energy_of`."""
    return signal * np.sqrt(energy / (energy_of(frame, signal) + 1e-300))


def climb(
    pool: Pool,
    model: Model,
    positions: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
    tick: Callable[[int], object],
    spread: Map,
) -> Climb:
    """Steps on batches of these particles, until the maps are still or the effort is spent."""
    frame, visits, trace, before = pool.frame, 0, [], None
    batches, is_shaped = _batches(pool, positions, effort.batch, rng), frame.basis.layout.band > 0
    while True:
        signals: list[np.ndarray] = []
        likelihoods = []
        span = (
            _SHORTEST_SPAN if before is None else _span(frame, before, model.shares, effort.batch)
        )
        while len(signals) < span:
            batch = next(batches)
            search = Search(frame, model, _SHIFTS, spread)
            _, sums = search.sums(batch, pool.guides[batch.positions])
            energy = min(energy_of(frame, signal) for signal in model.signals)
            boldness = np.clip(_BOLD * 2 * LEAST_ENERGY / energy, _CAREFUL, _BOLD)
            model = with_priors(frame, stepped(frame, model, sums, boldness), sums, _PRIOR_RATE)
            signals.append(model.signals)
            held = [max(LEAST_ENERGY, energy_of(frame, x)) for x in model.signals]
            raised = [with_energy(frame, *pair) for pair in zip(model.signals, held, strict=True)]
            model = replace(model, signals=np.where(is_shaped, raised, model.signals))
            likelihoods.append(sums.log_likelihood / sums.count)
            visits += effort.batch
            tick(effort.batch)
        mean = np.mean(signals, axis=0)
        sameness = 0.0 if before is None else min(map(partial(correlation, frame), mean, before))
        trace.append(
            {
                "visits": visits,
                "log_likelihood": float(np.mean(likelihoods)),
                "change": 1 - sameness,
            }
        )
        weakest = min(energy_of(frame, x) for x in mean)
        is_still = (
            sameness > _still_above(frame, weakest, len(signals) * effort.batch)
            and weakest > _SELF_SUSTAINED * LEAST_ENERGY
        )
        if is_still or visits >= effort.most_visits:
            return Climb(replace(model, signals=mean), bool(is_still), trace)
        before = mean


def _still_above(frame: Frame, energy: float, visits: int) -> float:
    """Strong maps must be stiller: the batches' noise moves them less."""
    noise = frame.basis.layout.count / visits
    return float(np.clip(1 - 2.5 * noise / energy, _STILL, _STILLEST))


def _span(frame: Frame, signals: np.ndarray, shares: np.ndarray, batch: int) -> int:
    """Batches whose mean map has about a tenth of the weakest class's energy in noise."""
    told = min(energy_of(frame, x) * s for x, s in zip(signals, shares, strict=True))
    return int(
        np.clip(
            np.ceil(_SPAN_ENERGY * frame.basis.layout.count / (told * batch + 1e-9)),
            _SHORTEST_SPAN,
            _LONGEST_SPAN,
        )
    )


def _batches(
    pool: Pool, positions: np.ndarray, size: int, rng: np.random.Generator
) -> Iterator[Particles]:
    """Without end. The first round is in the given order, so that few need to be read."""
    usual = None
    for epoch in count():
        order, is_empty = rng.permutation(positions) if epoch else positions, True
        for chunk in np.array_split(order, max(1, round(len(order) / size))):
            if particles := pool.take(chunk):
                usual, is_empty = usual or particles, False
                yield pool.quiet(particles, usual) or particles
        if is_empty:
            raise pool.emptiness()
