"""A class's particles at their best poses, for the checks that hold other maps against them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.observation.samples import Observations
from aspire_orbit.refinement.local_search import PoseOptimiser
from aspire_orbit.refinement.run import RefinedModel, Refinement


@dataclass(frozen=True)
class PosedBatch:
    """Particles, and pairs of maps of which each particle meets that of the other half set."""

    observations: Observations
    optimiser: PoseOptimiser
    rotations: np.ndarray
    shifts: np.ndarray
    halves: np.ndarray

    def matches_and_powers(self, pair: int) -> np.ndarray:
        """`(2, n)`, as `PoseOptimiser` gives them, for one pair of maps."""
        chosen = np.c_[np.arange(len(self.halves)), 2 * pair + 1 - self.halves]
        return self.optimiser.matches_and_powers(chosen, self.rotations, self.shifts)


def shuffled_members(refined: RefinedModel, k: int) -> np.ndarray:
    """The positions of class `k`'s particles, in a fixed random order."""
    poses = refined.poses
    is_member = refined.model.class_probabilities(poses.log_likelihoods, poses.junk)[:, k] > 0.5
    return np.random.default_rng(0).permutation(np.flatnonzero(is_member))


def posed_batches(
    refinement: Refinement,
    refined: RefinedModel,
    k: int,
    members: np.ndarray,
    lattice: Lattice,
    spectra: np.ndarray,
) -> Iterator[PosedBatch]:
    """`spectra` are on `lattice`, two by two: a map of the first half set, then of the second."""
    poses, source = refined.poses, refinement.source
    chosen = source.by_tomogram(members)
    for batch in refinement.observer.observe(source[chosen], lattice.radius):
        rows = chosen[batch.positions]
        if refinement.priors.shifts is not None:
            batch = batch.recentred(refinement.priors.shifts[rows])
        best = rows, k, poses.log_masses[rows, k].argmax(1)
        optimiser = PoseOptimiser(spectra, lattice.scale, batch, len(batch.waves), 1.0)
        yield PosedBatch(
            batch, optimiser, poses.rotations[best], poses.shifts[best], source.halves[rows]
        )
