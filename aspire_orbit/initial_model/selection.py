"""Reference-free starts, run in rounds and judged on held-back particles, until two agree."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.evidence import Evidence, StartLog
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.initial_model.schedule import Schedule
from aspire_orbit.initial_model.scoring import Score, held_back_score
from aspire_orbit.initial_model.sgd import Outcome, SGDResult, run_sgd
from aspire_orbit.initial_model.starts import random_start, spherical_average
from aspire_orbit.initial_model.tuning import Round
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import aligned_correlation
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.symmetry import C1, Symmetry
from aspire_orbit.workers import Map

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MomentModel:
    """The start that the moments give."""

    name: str
    in_basis: Callable[[MapBasis], Model]


@dataclass(frozen=True)
class Start:
    """Where one start ended, and how well its map predicts the held-back particles."""

    name: str
    is_strong: bool
    """Whether it began at a strong random map. Weak ones forget it, and may slide to one place."""
    sphere_snr: float
    """That of the particles' spherical average, with which it began."""
    subset: Subset
    sgd: SGDResult
    score: Score
    initial: Model | None = None
    """The map at which it began."""

    @property
    def model(self) -> Model:
        return self.sgd.model

    @property
    def is_sound(self) -> bool:
        """Whether it converged, to a map that the held-back particles bear out."""
        has_converged = self.sgd.outcome is Outcome.CONVERGED
        return has_converged and self.score.significance >= tuning.SIGNIFICANT_SCORE

    def log(self) -> StartLog:
        gains = self.score.gains
        halves = np.array_split(np.resize(self.score.null + gains, max(2, len(gains))), 2)
        return StartLog(
            self.name,
            len(self.sgd.trace),
            [float(half.mean()) for half in halves],
            self.sgd.outcome is Outcome.CONVERGED,
            self.score.significance,
            self.score.gain,
            [vars(window) for window in self.sgd.trace],
        )


@dataclass(frozen=True)
class Selection:
    """All the starts that were run, and how the best stands among them."""

    starts: tuple[Start, ...]
    best: Start
    agreement: float
    """The correlation of the best map with the nearest of the starts that began far from it."""
    has_rival: bool
    """Whether another start converged to a different map that the particles bear out too."""
    is_found_freely: bool = False
    """Whether a start without symmetry reached the best map."""

    @property
    def is_promising(self) -> bool:
        is_free = self.best.model.symmetries == (C1,)
        needed = tuning.MIN_GAIN if is_free else tuning.MIN_SYMMETRIC_GAIN
        return self.best.is_sound and self.best.score.gain >= needed

    def evidence(self) -> Evidence:
        best = self.best
        return Evidence(
            self.agreement,
            best.score.significance,
            best.score.gain,
            self.has_rival,
            best.is_sound,
            needed_symmetry=not self.is_found_freely,
        )


def select_start(
    subset: Subset,
    seed: list[int],
    rounds: Sequence[Round],
    moments: MomentModel | None = None,
    given: Sequence[Symmetry] = (),
) -> Selection:
    """Runs one round of starts after another, until the answer is clear.

    A promising map from a symmetric start gets further rounds in its own group, to be found again.
    One that is not promising only wins if its group is among those `given` by the user.
    """
    starts: tuple[Start, ...] = ()
    waiting, repeats, correlations = [*rounds], tuning.MAX_REPEAT_ROUNDS, _Correlations()
    while True:
        round_ = waiting.pop(0)
        starts += _run_round(subset, seed, round_, moments, len(starts))
        selection = _ranked(starts, correlations)
        (group,), reason = selection.best.model.symmetries, _reason_to_stop(selection, round_)
        if not reason and selection.is_promising and group.order > 1 and repeats:
            waiting.insert(0, tuning.SYMMETRIC_ROUND._replace(groups=(group.name,) * 4))
            repeats -= 1
        if reason or not waiting:
            break
    allowed = tuple(start for start in starts if start.model.symmetries[0] in (C1, *given))
    if allowed and not (reason or selection.is_promising):
        selection = replace(_ranked(allowed, correlations), starts=starts)
    logger.info(
        "The starts stopped because %s. The best is '%s', and the nearest other correlates at %.2f",
        *(reason or "the budget is spent", selection.best.name, selection.agreement),
    )
    return selection


def continued(start: Start, name: str, model: Model, seed: list[int], parallel_map: Map) -> Start:
    """A start that goes on from a change of another one's model, at its resolution."""
    rng, schedule = np.random.default_rng(seed), Schedule.constant(model.basis.resolution)
    order, subset = rng.permutation(start.subset.training), start.subset
    result = run_sgd(subset, model, order, tuning.RELAXATION, schedule, rng, parallel_map)
    score = _score(subset, name, result, parallel_map)
    return replace(start, name=name, sgd=result, score=score)


def _reason_to_stop(selection: Selection, last: Round) -> str | None:
    best = selection.best
    is_round = best.sphere_snr > tuning.ROUND_MOLECULE * best.sgd.snr
    polyhedral = sum(start.model.symmetries[0].name[0] in "TOI" for start in selection.starts)
    if (
        best.subset.cache.expectation.is_flat
        and is_round
        and polyhedral < len(tuning.POLYHEDRAL[0])
    ):
        return None
    # Wrong maps of a round molecule agree too, but they gain little over its spherical average.
    is_believable = selection.is_promising or (best.is_sound and best.sgd.fixes_poses)
    if is_believable and selection.agreement >= tuning.SAME_START:
        return "two starts found the same map"
    is_free = best.model.symmetries[0].order == 1 and len(selection.starts) > len(last.groups)
    # Among images of several molecules, a lone map of one of them is often smeared by the rest.
    is_alone = (
        best.score.fraction >= tuning.MAIN_FRACTION or not best.subset.cache.expectation.is_flat
    )
    if is_believable and is_free and is_alone and not selection.has_rival:
        return "one start found a map, and no other found a different one"
    return None


def _run_round(
    subset: Subset, seed: list[int], round_: Round, moments: MomentModel | None, done: int
) -> tuple[Start, ...]:
    subset = subset.reaching(round_.max_cycles)
    basis = subset.cache.expectation.basis
    schedule = Schedule.for_round(basis, round_)
    sphere = spherical_average(subset, basis.at(schedule.first))
    sphere_snr = float(sphere.basis.information @ sphere.maps[0] ** 2)

    def run(parallel_map: Map, number: int) -> Start:
        group, rng = Symmetry(round_.groups[number - done]), np.random.default_rng([*seed, number])
        is_strong = bool(number % 2)
        if number == 0 and moments:
            name, model = moments.name, moments.in_basis(sphere.basis)
        else:
            name = f"random {number + (moments is None)}" + f" in {group.name}" * (group.order > 1)
            model = random_start(sphere, group, is_strong, rng)
        if number > 1:
            order = rng.permutation(subset.training)
        else:
            order = subset.cache.staggered(subset.training) if number else subset.training
        result = run_sgd(subset, model, order, round_, schedule, rng, parallel_map)
        score = _score(subset, name, result, parallel_map)
        return Start(name, is_strong, sphere_snr, subset, result, score, model)

    with subset.workers.shared() as parallel_map:
        numbers = range(done, done + len(round_.groups))
        return tuple(subset.workers.map(partial(run, parallel_map), numbers))


def _score(subset: Subset, name: str, result: SGDResult, parallel_map: Map) -> Score:
    score = held_back_score(subset, result.model, parallel_map)
    logger.info(
        "Start '%s' %s after %d particles, at shell %d and an SNR of %.0f. Held-back picks gain "
        "%.2f each (%.1f standard errors)",
        *(name, result.outcome.value, result.trace[-1].visits, result.model.basis.resolution),
        *(result.snr, score.gain, score.significance),
    )
    return score


def _ranked(starts: tuple[Start, ...], correlations: "_Correlations") -> Selection:
    """The best start, and how the next few stand to it."""
    close = tuning.CLOSE_GAIN * max(start.score.gain for start in starts)
    contenders = {start.name for start in starts if start.is_sound and start.score.gain >= close}
    ranking = sorted(
        starts, key=lambda start: (start.name in contenders, start.score.gain), reverse=True
    )
    best, *others = ranking[: tuning.COMPARED_STARTS]
    # A start that fixed the poses early is compared at its own resolution, not at a finer one.
    for other in tuple(others):
        is_coarser = other.model.basis.resolution < best.model.basis.resolution
        if is_coarser and other.is_sound and other.sgd.fixes_poses:
            is_different = correlations.of(best, other) < tuning.SAME_START
            if is_different and other.score.gain > _gain_at(best, other.model.basis.resolution):
                best, others[others.index(other)] = other, best
    agreement = max(
        (correlations.of(best, other) for other in others if best.is_strong or other.is_strong),
        default=0.0,
    )
    has_rival = any(
        other.name in contenders and correlations.of(best, other) < tuning.DIFFERENT_START
        for other in others
    )
    free = [start for start in (best, *others) if start.model.symmetries == (C1,)]
    is_found_freely = any(s is best or correlations.of(best, s) >= tuning.SAME_START for s in free)
    return Selection(starts, best, agreement, has_rival, is_found_freely)


def _gain_at(start: Start, resolution: int) -> float:
    return held_back_score(start.subset, start.model.at(resolution)).gain


class _Correlations:
    """Between the maps of starts. Each pair is aligned once."""

    def __init__(self) -> None:
        self._known: dict[frozenset[str], float] = {}

    def of(self, first: Start, second: Start) -> float:
        key = frozenset((first.name, second.name))
        if key not in self._known:
            self._known[key] = map_agreement(
                first.model, second.model, _ceiling(first) * _ceiling(second)
            )
        return self._known[key]


def _ceiling(start: Start) -> float:
    """The correlation of a start's map with itself without the noise that finer shells add."""
    basis, sgd = start.model.basis, start.sgd
    finer = 1 - basis.at(basis.coarse).layout.count / basis.layout.count
    return float(np.sqrt(np.clip(1 - finer * sgd.noise / sgd.snr, tuning.LOWEST_CEILING, 1)))


def map_agreement(first: Model, second: Model, ceiling: float = 1.0) -> float:
    """The correlation of two one-class models in the best pose and hand, at the coarser one's
    resolution, over the highest that their noise allows."""
    coarser, finer = sorted((first, second), key=lambda model: model.basis.resolution)
    basis, enough = coarser.basis, tuning.SAME_START * ceiling
    other = finer.basis.converted(finer.maps[0], basis)
    are_centred = all(model.symmetries[0].fixes_centre for model in (first, second))
    return min(
        aligned_correlation(basis, other, coarser.maps[0], enough, are_centred) / ceiling, 1.0
    )


def moments_correlation(selection: Selection) -> float | None:
    """Of the map at which the first start began with the best map, in the bands that the moments
    give. That the first start wins would not show that the moments held the answer."""
    if (initial := selection.starts[0].initial) is None:
        return None
    first, best = (
        replace(each, maps=each.maps * (each.basis.layout.band <= tuning.MOMENT_BANDS))
        for each in (initial, selection.best.model)
    )
    return map_agreement(first, best)


def with_best(selection: Selection, tried: Sequence[Start], best: Start) -> Selection:
    """The selection after some more starts that went on from its best."""
    starts = (*selection.starts, *tried)
    if best is selection.best:
        return replace(selection, starts=starts)
    agreement = (
        selection.agreement
        if map_agreement(best.model, selection.best.model) >= tuning.SAME_START
        else 0.0
    )
    return replace(selection, starts=starts, best=best, agreement=agreement)
