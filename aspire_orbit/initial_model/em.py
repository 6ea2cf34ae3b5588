"""Plain EM on the subset, which also learns the junk class and the scale corrections."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import EStep, ParticleCache, Subset
from aspire_orbit.initial_model.sgd import particle_worth
from aspire_orbit.likelihood.iteration_log import IterationLog
from aspire_orbit.likelihood.junk import JunkClass
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import correlation
from aspire_orbit.likelihood.maximisation import (
    update_fractions,
    update_pose_priors,
    wiener_solution,
)
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.tuning import POSE_SAMPLES, SAME_POSE
from aspire_orbit.so3.wigner import quaternions

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class EMResult:
    """A model after some iterations of EM, with the E step of the last."""

    cache: ParticleCache
    """With the scale corrections and the junk log-likelihoods that were learned."""
    model: Model
    junk: JunkClass
    last: EStep
    iterations: tuple[IterationLog, ...]

    @property
    def map_noise(self) -> np.ndarray:
        """`(K,)` the `shape_snr` of the noise in each map, before its Wiener filter."""
        orders = np.array([symmetry.order for symmetry in self.model.symmetries])
        return self.model.basis.layout.count / (orders * self.last.sums.members + 1)

    @property
    def class_probabilities(self) -> np.ndarray:
        """`(n, K)` for the picks of the last iteration."""
        return _class_probabilities(self.cache, self.model, self.last)


def run_em(
    subset: Subset,
    model: Model,
    references: np.ndarray | None = None,
    max_iterations: int = tuning.MAX_EM_ITERATIONS,
) -> EMResult:
    """Iterates on the first training particles, until maps, scale and shifts have converged.

    :param references: `(K, count)` the means of the maps' priors.
    """
    cache, basis = subset.cache, model.basis
    iterations: list[IterationLog] = []
    while True:
        cache, before = _with_enough_offsets(cache, model), model
        positions = subset.training[: _particles_needed(model)]
        found = cache.expect(model, positions, tuning.EM_SHIFTS, subset.workers)
        subset.progress(len(found.positions))
        model = wiener_solution(model, found.sums, references)
        model = update_pose_priors(model, found.sums, cache.expectation)
        if cache.expectation.is_flat and references is None:
            # Under a prior on the views, a symmetry that is not imposed ends as a smeared map.
            is_free = np.array([[symmetry.order == 1] for symmetry in model.symmetries])
            model = replace(model, rotation_means=model.rotation_means * ~is_free)
        cache = cache.with_priors(scales=_scale_corrections(cache, before, found))
        junk = _junk_class(cache, before, found)
        rescaling = max(map(partial(_power_change, basis), before.maps, model.maps))
        # A map on the wrong grey scale would lose its particles to the junk class, for good.
        if rescaling <= tuning.RESCALING or len(iterations) >= tuning.MAX_RESCALING_ITERATIONS:
            as_junk = cache.priors.junk.copy()
            as_junk[found.positions] = junk.log_likelihood(cache.low_bands(found.positions))
            cache = cache.with_priors(junk=as_junk)
            model = update_fractions(
                model, found.posterior.log_likelihoods, as_junk[found.positions]
            )
        change = 1 - min(map(partial(correlation, basis), before.maps, model.maps))
        mean = float(found.sums.log_likelihood / found.sums.count)
        iterations.append(
            IterationLog(
                found.sums.count, basis.layout.ell_max, mean, _confidence(found), None, change
            )
        )
        logger.info(
            "EM on %d picks: log-likelihood %.2f, change of the map %.3f, class fractions %s",
            *(found.sums.count, mean, change, np.round(model.fractions, 2)),
        )
        has_converged = (
            # A given map lacks band 0 in its first E step, and a reference hardly changes.
            (references is None or len(iterations) >= tuning.MIN_REFERENCE_ITERATIONS)
            and change < tuning.CONVERGED_CHANGE
            and rescaling < tuning.RESCALING
            and model.shift_sigma <= tuning.SHIFT_SIGMA_GROWTH * before.shift_sigma
        )
        if has_converged or len(iterations) >= max_iterations:
            return EMResult(cache, model, junk, found, tuple(iterations))


def _with_enough_offsets(cache: ParticleCache, model: Model) -> ParticleCache:
    """The cache, with a wider offset range if the shifts have outgrown the first."""
    expectation = cache.expectation.covering(model.shift_sigma)
    return cache if expectation is cache.expectation else cache.with_expectation(expectation)


def _class_probabilities(cache: ParticleCache, model: Model, found: EStep) -> np.ndarray:
    junk = cache.priors.junk[found.positions]
    return model.class_probabilities(found.posterior.log_likelihoods, junk)


def _power_change(basis: MapBasis, before: np.ndarray, after: np.ndarray) -> float:
    """The size of the log of the ratio of two maps' powers, band 0 included."""
    first, second = (basis.information @ x**2 + 1e-30 for x in (before, after))
    return float(abs(np.log(second / first)))


def _confidence(found: EStep) -> float:
    """The mean share of a particle's pose samples that lie near one of them, in its best class."""
    posterior = found.posterior
    best = posterior.log_likelihoods.argmax(1)
    turns = quaternions(posterior.rotations[np.arange(len(best)), best])
    return float(np.mean(abs(turns @ turns[:, POSE_SAMPLES // 2, :, None]) > np.cos(SAME_POSE / 2)))


def _particles_needed(model: Model) -> int:
    """How many particles an iteration must take, for the weakest map to have `EM_MAP_NOISE`."""
    wanted = 1 / (tuning.EM_MAP_NOISE * particle_worth(model) + 1e-9)
    block = tuning.BLOCK_SIZE
    return block * int(np.ceil(np.clip(wanted, *tuning.EM_PARTICLES) / block))


def _scale_corrections(cache: ParticleCache, model: Model, found: EStep) -> np.ndarray:
    """For each pick, that of its micrograph: the match over the map's power, shrunk towards one."""
    groups, probabilities = cache.source.facts.tomograms, _class_probabilities(cache, model, found)
    scales = cache.priors.scales[found.positions]
    matches = np.sum(probabilities * found.posterior.matches, axis=1) / scales
    powers = np.sum(probabilities * found.posterior.powers, axis=1) / scales**2
    overall = max(matches.sum() / (powers.sum() + 1e-30), 1e-3)
    matched, expected = (
        np.bincount(groups[found.positions], each, groups.max() + 1)
        for each in (matches / overall, powers)
    )
    fitted = (matched + tuning.SCALE_PRIOR) / (expected + tuning.SCALE_PRIOR)
    return fitted.clip(*tuning.SCALE_RANGE)[groups]


def _junk_class(cache: ParticleCache, model: Model, found: EStep) -> JunkClass:
    """Fitted anew, beside the model's classes."""
    weights = np.log(model.fractions / model.fractions.sum())
    particle = np.logaddexp.reduce(found.posterior.log_likelihoods + weights, axis=1)
    shapes = cache.expectation.low_band_shapes
    return JunkClass.fitted(shapes, cache.low_bands(found.positions), particle)
