"""Mini-batch EM with over-relaxed steps, until successive mean maps correlate.

Plain steps end at a featureless blob and stay there. So the steps are longer than EM's, and a map
that fades is scaled up again. It wanders until it resembles the molecule, and then converges.
Meanwhile the resolution rises, until the map is strong enough to fix the poses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from itertools import count

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset
from aspire_orbit.initial_model.schedule import Schedule
from aspire_orbit.likelihood.expectation import Batch, Sums
from aspire_orbit.likelihood.junk import is_outlier
from aspire_orbit.likelihood.maps import correlation, less_negative, scaled_to_snr, shape_snr
from aspire_orbit.likelihood.maximisation import gradient_step, update_pose_priors
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import view_concentration
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.workers import Map


class Outcome(Enum):
    CONVERGED = "converged"
    OUT_OF_BUDGET = "had not converged"
    PILED = "had piled the particles onto a few views"


@dataclass(frozen=True)
class Window:
    """A few successive batches, over which the map is averaged."""

    visits: int
    """How many particles had been searched by its end."""
    log_likelihood: float
    """The mean over its particles."""
    change: float | None
    """One minus the correlation of its mean map with that of the window before."""


@dataclass(frozen=True)
class SGDResult:
    model: Model
    """With the mean map of the last window."""
    outcome: Outcome
    trace: tuple[Window, ...]
    noise: float
    """The part of that map's `shape_snr` that is the noise of the window's particles."""

    @property
    def snr(self) -> float:
        return shape_snr(self.model.basis, self.model.maps[0])

    @property
    def fixes_poses(self) -> bool:
        return self.snr - self.noise >= tuning.ENOUGH_SNR


def run_sgd(
    subset: Subset,
    model: Model,
    order: np.ndarray,
    round_: tuning.Round,
    schedule: Schedule,
    rng: np.random.Generator,
    parallel_map: Map,
) -> SGDResult:
    """Steps of a one-class model on batches of the particles in `order`, within a round's
    budget."""
    cache, (size, max_visits) = subset.cache, _budget(round_, len(order))
    batches, schedule = (
        _batches(cache, order, size, rng),
        replace(schedule, visits=min(schedule.visits, round(tuning.RISE_SHARE * max_visits))),
    )
    visits, risen, length, before = 0, 0, tuning.WINDOW_RANGE[0], None
    while True:
        # The resolution is fixed within a window, so that its maps can be averaged.
        model, maps, window = model.at(schedule.resolution_after(risen)), [], []
        for _ in range(length):
            model, sums = _step(cache, model, next(batches), parallel_map)
            maps.append(model.maps)
            window.append(sums)
            model = _kept_from_fading(model)
            subset.progress(size)
        visits += length * size
        now = _window_result(replace(model, maps=np.mean(maps, axis=0)), window, visits, before)
        is_rising = (
            now.snr - now.noise < round_.enough_snr and model.basis.resolution < schedule.last
        )
        if cache.expectation.is_flat and _is_piled(window):
            return replace(now, outcome=Outcome.PILED)
        if not is_rising and _has_converged(now):
            return replace(now, outcome=Outcome.CONVERGED)
        if visits >= max_visits:
            return now
        risen += length * size * is_rising
        before, length = now, _window_length(now.model, size)
        if is_rising:  # A window must not outlast its shell.
            shell = schedule.visits / (schedule.last - schedule.first)
            length = int(np.clip(round(shell / size), tuning.WINDOW_RANGE[0], length))


def _step(
    cache: ParticleCache, model: Model, batch: Batch, parallel_map: Map
) -> tuple[Model, Sums]:
    basis, sampling = model.basis, Sampling.suited_to(model.basis, tuning.SGD_SHIFTS, cache.priors)
    projector = cache.expectation.projector(model, sampling, parallel_map)
    _, sums = projector.expect(batch, cache.priors[batch.positions])
    weakness = 2 * tuning.MIN_SNR / (shape_snr(basis, model.maps[0]) + 1e-9)
    # A step of size s leaves a noise of s / (2 - s) times that of one batch's own map.
    noisiest = 2 / (1 + basis.layout.count / (len(batch) * tuning.MAX_STEP_NOISE))
    size = min(np.clip(tuning.STEP_SIZES[1] * weakness, *tuning.STEP_SIZES), noisiest)
    model = gradient_step(model, sums, size)
    model = update_pose_priors(model, sums, cache.expectation, tuning.PRIOR_RATE)
    if cache.expectation.is_flat:
        # Images leave more of a map open than tilts do, and their CTF is known and corrected.
        flattened = less_negative(basis, model.maps[0], tuning.NEGATIVE_SHRINKAGE)
        # This also drops the prior on the views, which would reward piling onto a few of them.
        model = model.reoriented(model.symmetries[0].symmetrise(basis.layout, flattened)[None])
    return model, sums


def _kept_from_fading(model: Model) -> Model:
    """With the map's shape scaled up to `MIN_SNR` for each asymmetric unit's share, if weaker."""
    basis, x = model.basis, model.maps[0]
    snr = max(tuning.MIN_SNR / model.symmetries[0].order, shape_snr(basis, x))
    return replace(
        model, maps=np.where(basis.layout.band > 0, scaled_to_snr(basis, x, snr), x)[None]
    )


def _window_result(
    mean: Model, window: list[Sums], visits: int, before: SGDResult | None
) -> SGDResult:
    change, particles = None, sum(sums.count for sums in window)
    if before:
        basis = before.model.basis
        change = 1 - correlation(basis, mean.at(basis.resolution).maps[0], before.model.maps[0])
    latest = Window(visits, float(sum(sums.log_likelihood for sums in window) / particles), change)
    noise = mean.basis.layout.count / (particles * mean.symmetries[0].order)
    return SGDResult(
        mean, Outcome.OUT_OF_BUDGET, (*(before.trace if before else ()), latest), noise
    )


def _has_converged(result: SGDResult) -> bool:
    """Whether the mean map changed by little more than its noise explains, and holds itself up."""
    change, order = result.trace[-1].change, result.model.symmetries[0].order
    needed = np.clip(1 - 2.5 * result.noise / result.snr, *tuning.CONVERGED_CORRELATION)
    return change is not None and 1 - change > needed and result.snr > tuning.SUSTAINED_SNR / order


def _is_piled(window: list[Sums]) -> bool:
    features = np.sum([sums.rotation_features[0] for sums in window], axis=0)
    members = sum(sums.members[0] for sums in window)
    return view_concentration(features / (members + 1)) > tuning.MAX_VIEW_CONCENTRATION


def _window_length(model: Model, batch_size: int) -> int:
    """How many batches give a mean map with `WINDOW_SNR`."""
    needed = tuning.WINDOW_SNR / (particle_worth(model) * batch_size + 1e-9)
    return int(np.clip(np.ceil(needed), *tuning.WINDOW_RANGE))


def particle_worth(model: Model) -> float:
    """The ratio of signal to noise that one pick adds to the map of the weakest class."""
    classes = zip(model.maps, model.fractions, model.symmetries, strict=True)
    signal = min(
        shape_snr(model.basis, x) * fraction * group.order for x, fraction, group in classes
    )
    return signal / model.basis.layout.count


def _budget(round_: tuning.Round, n: int) -> tuple[int, int]:
    """The batch size and the most visits, for a training set of `n` particles."""
    size = min(round_.batch_size, max(tuning.MIN_BATCH_SIZE, n // tuning.MIN_BATCHES))
    return size, min(round_.max_visits, tuning.MAX_EPOCHS * max(n, size))


def _batches(
    cache: ParticleCache, positions: np.ndarray, size: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """Without end, and without outliers. The first epoch keeps the order, so that few are read."""
    usual = None
    for epoch in count():
        order, is_empty = rng.permutation(positions) if epoch else positions, True
        for chunk in np.array_split(order, max(1, round(len(order) / size))):
            if batch := cache.take(chunk):
                usual, is_empty = usual or batch, False
                yield batch[~is_outlier(batch.low_bands, usual.low_bands)] or batch
        if is_empty:
            raise cache.no_data_error()
