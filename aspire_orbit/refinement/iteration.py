"""One pass over all particles: align each, and backproject it into its half set."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.observation.observer import Observer
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.alignment import Alignment, Particles
from aspire_orbit.refinement.pose_candidates import PoseCandidates
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers


@dataclass(frozen=True)
class Iteration:
    observer: Observer
    model: Model
    alignment: Alignment
    keeps_junk: bool = False
    """Whether picks that the junk class explains better are backprojected too."""

    @property
    def lattice(self) -> Lattice:
        """That of the backprojections."""
        return Lattice(self.model.basis.size, self.model.basis.size / 2)

    def run(
        self,
        source: VolumeSource,
        positions: np.ndarray,
        priors: ParticlePriors,
        previous: PoseCandidates,
        workers: Workers,
        label: str,
    ) -> tuple[PoseCandidates, np.ndarray]:
        """The poses of the particles at `positions`, and the `(K, 2, ...)` backprojections.

        Tasks are fixed and added in order, so the result does not depend on the workers.
        """
        size = np.clip(len(positions) / tuning.MAX_TASKS, *tuning.TASK_SIZES)
        size = max(size, tuning.MIN_IMAGE_TASK * source.is_single_images)
        count = 2 * int(np.ceil(len(positions) / size / 2))
        chunks = [c for c in np.array_split(source.by_tomogram(positions), count) if len(c)]
        tasks = ((source[chunk], priors[chunk], previous[chunk]) for chunk in chunks)
        poses, total = PoseCandidates.empty(source.n, len(self.model)), None
        with workers.bar(label, len(positions)) as bar:
            for chunk, (found, sums) in zip(chunks, workers.map(self._task, tasks), strict=True):
                poses[chunk] = found
                total = sums if total is None else np.add(total, sums, out=total)
                bar.update(len(chunk))
        assert total is not None
        return poses, total

    def _task(
        self, task: tuple[VolumeSource, ParticlePriors, PoseCandidates]
    ) -> tuple[PoseCandidates, np.ndarray]:
        source, priors, previous = task
        model, lattice = self.model, self.lattice
        poses, align = (
            PoseCandidates.empty(source.n, len(model)),
            self.alignment.aligner(model, priors),
        )
        sums = np.zeros((len(model), 2, *lattice.zeros(3).shape), np.float32)
        for batch in self.observer.observe(source, lattice.radius):
            rows = batch.positions
            if priors.shifts is not None:
                batch = batch.recentred(priors.shifts[rows])
            particles = Particles(batch, priors[rows], source.halves[rows], previous[rows])
            poses[rows] = found = align(particles)
            self._backproject(particles, found, sums)
        return poses, sums

    def _backproject(self, particles: Particles, poses: PoseCandidates, sums: np.ndarray) -> None:
        """Adds each particle to `sums` in each of its candidate poses, by that pose's
        probability."""
        batch, lattice = particles.scale_corrected(), self.lattice
        weighed = replace(poses, junk=poses.junk - np.inf) if self.keeps_junk else poses
        probabilities = weighed.probabilities(self.model)
        for i, k, peak in np.argwhere(probabilities > tuning.MIN_PROBABILITY):
            samples, at = (batch.waves, batch.values[i], batch.weights[i]), (i, k, peak)
            pose = poses.rotations[at], poses.shifts[at]
            lattice.insert(sums[k, particles.halves[i]], samples, *pose, probabilities[at])
