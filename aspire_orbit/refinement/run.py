"""Iterations over all particles, for as long as they sharpen the maps."""

import logging
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from aspire_orbit.checkpoint import Stages
from aspire_orbit.likelihood.iteration_log import IterationLog
from aspire_orbit.likelihood.maximisation import update_fractions
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.observation.observer import Observer
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.alignment import Alignment, FixedPoses, GlobalSearch, LocalSearch
from aspire_orbit.refinement.half_maps import ClassMaps
from aspire_orbit.refinement.iteration import Iteration
from aspire_orbit.refinement.pose_candidates import PoseCandidates
from aspire_orbit.refinement.references import References, last_useful_shell
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RefinedModel:
    """The model with its final class fractions, each pick's poses, and each class's maps."""

    model: Model
    poses: PoseCandidates
    classes: list[ClassMaps]
    iterations: tuple[IterationLog, ...] = ()


@dataclass(frozen=True)
class Refinement:
    """The particles to be refined, and where the work is done and kept."""

    source: VolumeSource
    positions: np.ndarray
    """Of the picks that may be used."""
    observer: Observer
    priors: ParticlePriors
    stages: Stages
    workers: Workers
    may_centre: bool
    """Whether the maps may be centred, as no reference or listed pose fixes their frame."""
    may_widen_mask: bool
    keeps_junk: bool
    """Whether every pick goes into the maps."""

    def reconstruct(self, model: Model, poses: PoseCandidates) -> RefinedModel:
        """The maps of particles whose poses are given."""
        return self._iterate(Iteration(self.observer, model, FixedPoses()), poses, "listed")

    def refine(self, model: Model, search: GlobalSearch) -> RefinedModel:
        """A global search, and then local ones against half maps that reach ever finer shells."""
        poses, logs = PoseCandidates.empty(self.source.n, len(model)), []
        alignment: Alignment = search
        aligned_to = model.basis.resolution
        for number in range(1, tuning.MAX_ITERATIONS + 1):
            done = self._iterate(
                Iteration(self.observer, model, alignment, self.keeps_junk),
                poses,
                f"round {number}",
            )
            poses = done.poses
            used = poses[np.isfinite(poses.log_likelihoods).any(1)]
            model = update_fractions(model, used.log_likelihoods, used.junk)
            logs.append(_log(model, used, done.classes))
            members = used.probabilities(model).sum((0, 2))
            last_shell = last_useful_shell(model.basis, done.classes)
            logger.info(
                "Iteration %d over all picks: %d particles, and the half maps agree to shell %d",
                *(number, members.sum(), last_shell),
            )
            if members.sum() < tuning.MIN_KEPT_FRACTION * len(used.junk):
                everything = Iteration(self.observer, model, FixedPoses(), keeps_junk=True)
                done = self._iterate(everything, poses, "all picks")
                break
            if not _would_gain(model, used, last_shell, aligned_to, number):
                break
            aligned_to = last_shell
            references = References.from_half_maps(model, done.classes, members, last_shell)
            alignment = LocalSearch(references)
        return RefinedModel(model, done.poses, done.classes, tuple(logs))

    def _iterate(self, iteration: Iteration, previous: PoseCandidates, name: str) -> RefinedModel:
        """Runs one iteration, unless the checkpoint holds it under this name."""

        def compute() -> dict[str, Any]:
            label = f"Poses and map, {name}"
            poses, sums = iteration.run(
                self.source, self.positions, self.priors, previous, self.workers, label
            )
            return vars(poses) | {"sums": sums}

        saved, model = self.stages.get(name, compute), iteration.model
        freedom = self.may_centre, self.may_widen_mask
        with self.workers.local.shared() as parallel_map:
            classes = [
                ClassMaps.of(
                    iteration.lattice,
                    sums,
                    model.basis.diameter,
                    group.rotations,
                    *freedom,
                    parallel_map,
                )
                for sums, group in zip(saved["sums"], model.symmetries, strict=True)
            ]
        poses = PoseCandidates(*(saved[each.name] for each in fields(PoseCandidates)))
        return RefinedModel(model, poses, classes)


def _would_gain(
    model: Model, poses: PoseCandidates, last_shell: int, aligned_to: int, iterations: int
) -> bool:
    """Whether the half maps reach past what the poses were aligned to, and the poses need that."""
    if last_shell < model.basis.resolution:
        return False
    if iterations > 1 and last_shell < tuning.MIN_RESOLUTION_GAIN * aligned_to:
        return False
    probabilities = poses.probabilities(model)
    best, members = probabilities.max((1, 2)), probabilities.sum((1, 2)) + 1e-12
    angular_error = np.sqrt(np.average(poses.angular_variances, weights=members))
    is_blurred = angular_error * np.pi * last_shell * model.basis.fill > tuning.MAX_PHASE_ERROR
    is_unsure = iterations == 1 and np.average(best, weights=members) < tuning.CONFIDENT
    return bool(is_blurred or is_unsure)


def _log(model: Model, poses: PoseCandidates, classes: list[ClassMaps]) -> IterationLog:
    largest, basis = classes[int(model.fractions.argmax())], model.basis
    return IterationLog(
        particles=len(poses.junk),
        ell_max=basis.layout.ell_max,
        log_likelihood=float(model.marginal(poses.log_likelihoods, poses.junk.clip(-1e3)).mean()),
        confidence=float(poses.probabilities(model).max((1, 2)).mean()),
        half_agreement=float(np.mean(largest.shape_fsc[2 : basis.resolution])),
        change=None,
    )
