"""Mini-batch EM with over-relaxed steps, until successive mean maps correlate.

Plain steps end at a featureless blob and stay there. So the steps are longer than EM's, and a map
that fades is scaled up again. It wanders until it resembles the molecule, and then converges.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset
from aspire_orbit.initial_model.tuning import Budget
from aspire_orbit.likelihood.expectation import Batch
from aspire_orbit.likelihood.junk import is_outlier
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import correlation, scaled_to_snr, shape_snr
from aspire_orbit.likelihood.maximisation import gradient_step, update_pose_priors
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class Window:
    """A few successive batches, over which the maps are averaged."""

    visits: int
    """How many particles had been searched by its end."""
    log_likelihood: float
    """The mean over its particles."""
    change: float | None
    """One minus the correlation of its mean map with that of the window before."""


@dataclass(frozen=True)
class SGDResult:
    model: Model
    """With the mean maps of the last window."""
    has_converged: bool
    trace: tuple[Window, ...]


def run_sgd(
    subset: Subset,
    model: Model,
    order: np.ndarray,
    budget: Budget,
    rng: np.random.Generator,
    parallel_map: Map,
) -> SGDResult:
    """Steps on batches of the particles in `order`, until convergence or the end of the budget."""
    basis, budget = model.basis, _scaled_to_set(budget, len(order))
    batches = _batches(subset.cache, order, budget.batch_size, rng)
    trace: list[Window] = []
    visits, length, before = 0, tuning.WINDOW_RANGE[0], None
    while True:
        maps, log_likelihoods = [], []
        for _ in range(length):
            model, log_likelihood = _step(subset.cache, model, next(batches), parallel_map)
            maps.append(model.maps)
            log_likelihoods.append(log_likelihood)
            model = _kept_from_fading(model)
            visits += budget.batch_size
            subset.progress(budget.batch_size)
        mean = np.mean(maps, axis=0)
        change = None if before is None else 1 - min(map(partial(correlation, basis), mean, before))
        trace.append(Window(visits, float(np.mean(log_likelihoods)), change))
        has_converged = _has_converged(basis, mean, change, length * budget.batch_size)
        if has_converged or visits >= budget.max_visits:
            return SGDResult(replace(model, maps=mean), has_converged, tuple(trace))
        before, length = mean, _window_length(replace(model, maps=mean), budget.batch_size)


def _step(
    cache: ParticleCache, model: Model, batch: Batch, parallel_map: Map
) -> tuple[Model, float]:
    """The model after one batch, and that batch's mean log-likelihood before it."""
    sampling = Sampling.suited_to(model.basis, tuning.SGD_SHIFTS)
    projector = cache.expectation.projector(model, sampling, parallel_map)
    _, sums = projector.expect(batch, cache.priors[batch.positions])
    weakest = min(shape_snr(model.basis, x) for x in model.maps)
    step_size = np.clip(tuning.STEP_SIZES[1] * 2 * tuning.MIN_SNR / weakest, *tuning.STEP_SIZES)
    stepped = gradient_step(model, sums, step_size)
    updated = update_pose_priors(stepped, sums, cache.expectation, tuning.PRIOR_RATE)
    return updated, sums.log_likelihood / sums.count


def _kept_from_fading(model: Model) -> Model:
    """With each map's shape scaled up to `MIN_SNR`, if it is weaker."""
    basis = model.basis
    raised = [scaled_to_snr(basis, x, max(tuning.MIN_SNR, shape_snr(basis, x))) for x in model.maps]
    return replace(model, maps=np.where(basis.layout.band > 0, raised, model.maps))


def _has_converged(basis: MapBasis, maps: np.ndarray, change: float | None, visits: int) -> bool:
    """Whether mean maps of `visits` particles changed by little more than their noise explains."""
    weakest = min(shape_snr(basis, x) for x in maps)
    noise = basis.layout.count / visits
    needed = np.clip(1 - 2.5 * noise / weakest, *tuning.CONVERGED_CORRELATION)
    return bool(change is not None and 1 - change > needed and weakest > tuning.SUSTAINED_SNR)


def _window_length(model: Model, batch_size: int) -> int:
    """How many batches give the weakest class a mean map with `WINDOW_SNR`."""
    needed = tuning.WINDOW_SNR * model.basis.layout.count / (weakest_snr(model) * batch_size + 1e-9)
    return int(np.clip(np.ceil(needed), *tuning.WINDOW_RANGE))


def weakest_snr(model: Model) -> float:
    """The least, over the classes, of the SNR that one pick adds to the class's map."""
    pairs = zip(model.maps, model.fractions, strict=True)
    return min(shape_snr(model.basis, x) * fraction for x, fraction in pairs)


def _scaled_to_set(budget: Budget, n: int) -> Budget:
    batch_size = min(budget.batch_size, max(tuning.MIN_BATCH_SIZE, n // tuning.MIN_BATCHES))
    return Budget(batch_size, min(budget.max_visits, tuning.MAX_EPOCHS * max(n, batch_size)))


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
