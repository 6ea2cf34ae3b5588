"""The hand of each tomogram, against that of the maps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.observation.frame import Frame
from aspire_orbit.observation.observer import Observer
from aspire_orbit.refinement.alignment import mirrored
from aspire_orbit.refinement.contest import standard_score
from aspire_orbit.refinement.junk import Junk, whitened
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import TASK, load
from aspire_orbit.refinement.priors import Guides
from aspire_orbit.refinement.search import Search
from aspire_orbit.refinement.settling import Settled
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

# Particles of a tomogram. Most are cleared by the first.
_FIRST_SAMPLE, _FULL_SAMPLE, _FEWEST = 10, 60, 4
_CLEAR = 3.5  # Standard errors.
_SHIFTS = 16  # The most that a particle tries.


@dataclass(frozen=True)
class Hands:
    """Tomograms by number: those that clearly are `mirrored`, and those that are `upright`."""

    mirrored: np.ndarray
    """The tomograms whose particles clearly fit the mirror image better."""
    is_majority: bool
    """Whether those hold more particles than the ones that clearly do not."""
    upright: np.ndarray

    @classmethod
    def of(cls, settled: Settled, positions: np.ndarray, workers: Workers) -> "Hands":
        """Each is tested on a few of these particles, and on more if those leave it open."""
        pool = settled.pool
        tomograms = pool.source.facts.tomograms[positions]
        order = np.argsort(tomograms, kind="stable")
        names, starts, sizes = np.unique(tomograms[order], return_index=True, return_counts=True)
        members = dict(zip(names.tolist(), np.split(positions[order], starts[1:]), strict=True))
        gains, scores = np.full(pool.source.n, np.nan), dict.fromkeys(members, 0.0)
        open_ones = names[sizes >= _FEWEST].tolist()
        for part in (slice(_FIRST_SAMPLE), slice(_FIRST_SAMPLE, _FULL_SAMPLE)):
            chosen = np.concatenate([positions[:0], *(members[name][part] for name in open_ones)])
            if not len(chosen):
                break
            chunks = np.array_split(chosen, -(-len(chosen) // TASK))
            task = partial(_gains, pool.observer, pool.frame, settled.model, settled.junk)
            guides = Guides(pool.guides.gains, pool.guides.background, shifts=pool.guides.shifts)
            tasks = ((pool.source[chunk], guides[chunk]) for chunk in chunks)
            gains[chosen] = np.concatenate([*workers.map(task, tasks)])
            for name in open_ones:
                own = gains[members[name]]
                scores[name] = standard_score(own[np.isfinite(own)])
            # Ten particles that prefer the mirror are never enough to reject a whole tomogram.
            open_ones = [name for name in open_ones if scores[name] < _CLEAR / 2]
        values = np.array([*scores.values()])
        is_mirrored, is_upright = values < -_CLEAR, values > _CLEAR / 2
        is_majority = sizes[is_mirrored].sum() > sizes[~is_mirrored].sum()
        return cls(names[is_mirrored], bool(is_majority), names[is_upright])


def mirror_image(frame: Frame, model: Model) -> Model:
    """The same model with each map in the other hand."""
    return model.with_signals(np.array([mirrored(frame, signal) for signal in model.signals]))


def _gains(
    observer: Observer, frame: Frame, model: Model, junk: Junk, task: tuple[VolumeSource, Guides]
) -> np.ndarray:
    """Each particle's log-likelihood under the maps less that under their mirror images."""
    source, guides = task
    gains, particles = np.full(source.n, np.nan), load(source, observer, frame, guides)
    if particles:
        both = model.with_signals(model.signals).joined(mirror_image(frame, model))
        search = Search(frame, replace(both, shares=both.shares / 2), _SHIFTS)
        evidence = search.posterior(particles, guides[particles.positions]).evidence
        background = junk.background(frame, whitened(frame, particles.low_bands))
        own, other = (model.responsibilities(e, background)[1] for e in np.split(evidence, 2, 1))
        gains[particles.positions] = own - other
    return gains
