"""A round over all the particles: pose each one, and add it to its half set's sums."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.observation.frame import Frame
from aspire_orbit.observation.observer import Observer
from aspire_orbit.observation.samples import Observations
from aspire_orbit.refinement.junk import Junk, whitened
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.peaks import Peaks
from aspire_orbit.refinement.polish import Polisher
from aspire_orbit.refinement.priors import Guides, log_density, rotation_features
from aspire_orbit.refinement.search import Search
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

_SHIFTS = 64  # The most that a particle tries. This is its last search, so it is the widest.
_LEAST_PROBABILITY = 0.04  # A lighter pose is not added to the map.
_WORTH_POLISHING = 0.01  # Of the best pose's probability.
# Particles in a task, and tasks. Each task returns whole volumes of sums.
_SMALL_TASK, _LARGE_TASK, _MOST_TASKS = 128, 1024, 256


@dataclass(frozen=True)
class Targets:
    """What poses are polished against."""

    lattice: Lattice
    cells: np.ndarray
    """`(K, 2, ...)`: for each class, the spectrum that each half set sees."""
    leverage: np.ndarray
    """`(K,)` what a sure particle's own part in that map adds to its log-likelihood."""


@dataclass(frozen=True)
class Round:
    """With `junk`, poses are searched for; else with `targets` polished; else kept as they are."""

    observer: Observer
    frame: Frame
    model: Model
    targets: Targets | None = None
    junk: Junk | None = None
    handicap: float = 0.0
    """See `residuals.handicap`."""
    takes_all: bool = False
    """Whether picks that seem false are averaged too."""

    @property
    def lattice(self) -> Lattice:
        """That of the sums."""
        return Lattice(self.frame.size, self.frame.size / 2)

    def run(
        self,
        source: VolumeSource,
        positions: np.ndarray,
        guides: Guides,
        peaks: Peaks,
        workers: Workers,
        label: str,
    ) -> np.ndarray:
        """Updates `peaks` at these positions, and gives the `(K, 2, ...)` sums by half set.

        Tasks are fixed and added in order, so the result does not depend on the workers.
        """
        size = np.clip(len(positions) / _MOST_TASKS, _SMALL_TASK, _LARGE_TASK)
        chunks = np.array_split(
            source.by_tomogram(positions), 2 * int(np.ceil(len(positions) / size / 2))
        )
        chunks = [chunk for chunk in chunks if len(chunk)]
        tasks = ((source[chunk], guides[chunk], peaks[chunk]) for chunk in chunks)
        total = None
        with workers.bar(label, len(positions)) as bar:
            for chunk, (found, sums) in zip(
                chunks, workers.map(partial(_run_task, self), tasks), strict=True
            ):
                peaks[chunk] = found
                total = sums if total is None else np.add(total, sums, out=total)
                bar.update(len(chunk))
        assert total is not None
        return total


def _run_task(plan: Round, task: tuple[VolumeSource, Guides, Peaks]) -> tuple[Peaks, np.ndarray]:
    """The peaks of some particles, and their `(K, 2, ...)` sums by class and half set."""
    source, guides, before = task
    frame, model, lattice = plan.frame, plan.model, plan.lattice
    peaks = Peaks.unknown(source.n, len(model))
    sums = np.zeros((len(model), 2, *lattice.zeros(3).shape), np.float32)
    search = plan.junk and Search(frame, model, _SHIFTS)
    for batch in plan.observer.observe(source, lattice.radius):
        own, halves = guides[batch.positions], source.halves[batch.positions]
        if own.shifts is not None:
            batch = batch.recentred(own.shifts)
        if search and plan.junk:
            particles = frame.particles(batch)
            features = whitened(frame, particles.low_bands)
            background = plan.junk.background(frame, features, plan.handicap)
            posterior = search.posterior(particles, replace(own, background=background))
            found = Peaks.of(frame, model, posterior, background)
        else:
            found = before[batch.positions]
        gains = own.gains[:, None].astype(np.float32)
        batch = replace(batch, values=batch.values * gains, weights=batch.weights * gains**2)
        if plan.targets:
            _polish(plan.targets, model, batch, own, halves, found)
        probabilities = (
            replace(found, background=found.background - np.inf) if plan.takes_all else found
        ).probabilities(model)
        for i, k, peak in np.argwhere(probabilities > _LEAST_PROBABILITY):
            samples, at = (batch.waves, batch.values[i], batch.weights[i]), (i, k, peak)
            lattice.insert(
                sums[k, halves[i]],
                samples,
                found.rotations[at],
                found.shifts[at],
                probabilities[at],
            )
        peaks[batch.positions] = found
    return peaks, sums


def _polish(
    targets: Targets,
    model: Model,
    batch: Observations,
    guides: Guides,
    halves: np.ndarray,
    peaks: Peaks,
) -> None:
    """Moves each peak to its maximum, and gives it its mass there, in place."""
    count, before = batch.count_below(targets.lattice.radius), peaks.probabilities(model)
    best = np.max(peaks.masses, axis=2, keepdims=True)
    with np.errstate(invalid="ignore"):
        is_light = peaks.masses - best < np.log(_WORTH_POLISHING)
    peaks.masses[is_light] = -np.inf
    unpolished = peaks.masses.copy()
    places, variances = np.nonzero(np.isfinite(peaks.masses)), np.zeros(peaks.masses.shape)
    cells = targets.cells.reshape(-1, *targets.cells.shape[2:])
    polisher = Polisher(cells, targets.lattice.scale, batch, count, model.shift_sigma)
    pairs = np.c_[places[0], 2 * places[1] + halves[places[0]]]
    found = polisher.polish(pairs, peaks.rotations[places], peaks.shifts[places])
    peaks.rotations[places], peaks.shifts[places] = found.rotations, found.shifts
    peaks.masses[places], variances[places] = found.masses, found.turn_variances
    for k in range(len(model)):
        i, peak = np.nonzero(np.isfinite(peaks.masses[:, k]))
        if not len(i):
            continue
        rotations = peaks.rotations[i, k, peak]
        if guides.bind_rotations:
            priors = np.diagonal(guides[i].log_density(model.normal_shares[k], rotations))
        else:
            priors = log_density(
                model.rotation_means[k], model.rotation_counts[k], rotation_features(rotations)
            )
        mates = 0 if guides.rotations is not None else np.log(len(model.group(k)))
        peaks.masses[i, k, peak] += priors + mates - targets.leverage[k] * before[i, k, peak]
    # The poses that were not polished would have fared as the runners-up did.
    runners_up = np.isfinite(unpolished) & (unpolished < best)
    if runners_up.any():
        peaks.elsewhere[:] += min(np.median(peaks.masses[runners_up] - unpolished[runners_up]), 0)
    peaks.drop_repeats(model)
    heaviest = peaks.masses.reshape(len(halves), -1).argmax(1)
    peaks.turn_variances[:] = variances.reshape(len(halves), -1)[np.arange(len(halves)), heaviest]
