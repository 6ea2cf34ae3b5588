"""The hand of each tomogram, tested against that of the maps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.em import EMResult
from aspire_orbit.initial_model.particle_cache import read_batch
from aspire_orbit.initial_model.scoring import standard_score
from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.junk import JunkClass
from aspire_orbit.likelihood.maps import mirrored
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.observer import Observer
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers


@dataclass(frozen=True)
class TomogramHands:
    """Tomograms by number. One that leaves its hand open is in neither list."""

    same: tuple[int, ...]
    """Those whose particles fit the maps better than their mirror images."""
    mirrored: tuple[int, ...]
    are_most_mirrored: bool
    """Whether the mirrored ones hold most of the particles."""


def tomogram_hands(fit: EMResult, positions: np.ndarray, workers: Workers) -> TomogramHands:
    """Tests each tomogram on a few of these particles, and on more if those leave it open."""
    cache, (first, last) = fit.cache, tuning.HAND_SAMPLES
    tomograms = cache.source.facts.tomograms[positions]
    order = np.argsort(tomograms, kind="stable")
    names, starts, sizes = np.unique(tomograms[order], return_index=True, return_counts=True)
    members = dict(zip(names.tolist(), np.split(positions[order], starts[1:]), strict=True))
    ratios, scores = np.full(cache.source.n, np.nan), dict.fromkeys(members, 0.0)
    task = partial(_log_ratios, cache.observer, cache.expectation, fit.model, fit.junk)
    priors = replace(cache.priors, normals=None, rotations=None)
    undecided = names[sizes >= tuning.MIN_HAND_PICKS].tolist()
    for part in (slice(first), slice(first, last)):
        chosen = np.concatenate([positions[:0], *(members[name][part] for name in undecided)])
        if not len(chosen):
            break
        chunks = np.array_split(chosen, -(-len(chosen) // tuning.TASK_SIZE))
        tasks = ((cache.source[chunk], priors[chunk]) for chunk in chunks)
        ratios[chosen] = np.concatenate([*workers.map(task, tasks)])
        for name in undecided:
            own = ratios[members[name]]
            scores[name] = standard_score(own[np.isfinite(own)])
        # Ten particles that prefer the mirror are never enough to reject a whole tomogram.
        undecided = [name for name in undecided if scores[name] < tuning.HAND_SCORE / 2]
    values = np.array([*scores.values()])
    is_mirrored, is_same = values < -tuning.HAND_SCORE, values > tuning.HAND_SCORE / 2
    return TomogramHands(
        tuple(names[is_same].tolist()),
        tuple(names[is_mirrored].tolist()),
        bool(sizes[is_mirrored].sum() > sizes[~is_mirrored].sum()),
    )


def other_hand(model: Model) -> Model:
    """The same model with each map mirrored."""
    return model.reoriented(np.array([mirrored(model.basis, x) for x in model.maps]))


def _log_ratios(
    observer: Observer,
    expectation: Expectation,
    model: Model,
    junk: JunkClass,
    task: tuple[VolumeSource, ParticlePriors],
) -> np.ndarray:
    """Each particle's log-likelihood under the maps, less that under their mirror images."""
    source, priors = task
    ratios, batch = np.full(source.n, np.nan), read_batch(source, observer, expectation, priors)
    if batch:
        both = model.reoriented(model.maps).joined(other_hand(model))
        sampling = Sampling.suited_to(model.basis, tuning.SCORING_SHIFTS, priors)
        projector = expectation.projector(replace(both, fractions=both.fractions / 2), sampling)
        by_hand = np.split(
            projector.posterior(batch, priors[batch.positions]).log_likelihoods, 2, 1
        )
        same, other = (
            model.marginal(each, junk.log_likelihood(batch.low_bands)) for each in by_hand
        )
        ratios[batch.positions] = same - other
    return ratios
