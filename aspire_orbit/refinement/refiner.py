"""`PoseRefiner`: each particle's pose, and the map at full size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.abinitio.reconstructors import MomentFitReconstructor, Reconstructor
from aspire_orbit.basis.aspire_types import as_rotation, as_volume
from aspire_orbit.basis.fourier_ball import fourier_ball
from aspire_orbit.basis.registration import centre_of_mass
from aspire_orbit.checkpoint import Checkpoint, digest
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.refinement.backprojection import Average, backproject
from aspire_orbit.refinement.expectation import Poses
from aspire_orbit.refinement.halves import Agreement, HalfSets
from aspire_orbit.refinement.maximisation import Estimate
from aspire_orbit.refinement.particles import forget_particles
from aspire_orbit.refinement.reference import Level
from aspire_orbit.refinement.schedule import Progress, levels
from aspire_orbit.refinement.starts import choose_starts
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers, single_threaded_blas

if TYPE_CHECKING:
    from aspire.utils import Rotation as AspireRotation
    from aspire.volume import SymmetryGroup, Volume


def symmetry_matrices(symmetry: str | SymmetryGroup | None) -> np.ndarray:
    try:
        return point_group(str(symmetry or "C1"))
    except ValueError as error:
        raise InputError(str(error)) from None


@dataclass(frozen=True)
class Refinement:
    average: Average
    poses: Poses
    progress: Progress


class PoseRefiner:
    """Finds each particle's rotation and shift by likelihood, starting from the moments.

    The half sets start from their own moments and are refined apart. Nothing is computed until a
    result is asked for.

    :param src: The boxes that `moments` were made from.
    :param reconstructor: The class that makes each half's first map.
    :param symmetry: Cn, Dn, T, O or I. Its axes are found, put where RELION has them, and imposed.
    :param checkpoint: A file in which progress is kept, and from which the same call resumes.
    :param client: A `dask.distributed.Client` to spread the rounds over.
    :param threads: How many local cores to use. By default all.
    :param progress: Whether to draw progress bars.
    """

    def __init__(
        self,
        src: VolumeSource,
        moments: SecondMomentSource,
        *,
        reconstructor: type[Reconstructor] = MomentFitReconstructor,
        symmetry: str | SymmetryGroup | None = None,
        seed: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        client: Any = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        measurement = moments._record.measurement
        if measurement is None or measurement.crop.size != src.L:
            raise InputError("poses need the moments of these very boxes, taken in voxel space")
        self.src, self.moments, self._measurement = src, moments, measurement
        self._reconstructor, self._group, self._seed = (
            reconstructor,
            symmetry_matrices(symmetry),
            seed,
        )
        self._checkpoint, self._workers = checkpoint, Workers(threads, client, progress)

    def estimate(self) -> Volume:
        """The centred map at the size of the boxes."""
        return self._volume(self._result.average.map)

    @property
    def half_maps(self) -> Volume:
        """A stack of the two half maps, in the frame of `estimate`."""
        return self._volume(np.array(self._result.average.half_maps))

    @property
    def rotations(self) -> AspireRotation:
        """What takes the map to each particle, as `Volume.rotate` does."""
        return as_rotation(self._result.poses.rotations)

    @property
    def shifts(self) -> np.ndarray:
        """`(n, 3)` in voxels (x, y, z): a particle is `map(gᵀ (r + shift))`."""
        return self._result.poses.shifts * self._measurement.crop.window

    @property
    def confidence(self) -> np.ndarray:
        """`(n,)` the posterior probability near each pose. Zero for a box that was left out."""
        return self._result.poses.confidence

    def _unreadable_transfers(self) -> list[str]:
        """Why boxes that the pass could use were skipped here, which reads their CTF volumes."""
        problems = []
        for position in np.flatnonzero(self.confidence == 0).tolist():
            try:
                self._measurement.transfer_of(self.src, position)
            except InputError as error:
                problems.append(str(error))
        return problems

    def _volume(self, values: np.ndarray) -> Volume:
        return as_volume(values * np.float32(self.moments._unit), self.src.pixel_size)

    @cached_property
    def _result(self) -> Refinement:
        diameter = self.moments._basis.diameter
        ladder = levels(self._measurement, diameter)
        sets = HalfSets(self.src, self._measurement, ladder[-1][0], self._seed, self._workers)
        checkpoint = Checkpoint(self._checkpoint, self._describe_run)
        with single_threaded_blas():
            try:
                with self._workers.bar("Poses", None, " rounds") as bar:
                    saved = checkpoint.load()
                    state = (
                        Progress.from_arrays(saved) if saved else self._start(sets, ladder[0], bar)
                    )
                    while not state.is_done:
                        checkpoint.save(state.to_arrays)
                        state.advance(sets, ladder, diameter)
                        bar.update()
            finally:
                forget_particles()
            checkpoint.save(state.to_arrays, now=True)
            poses = self._common_frame(sets, state)
            return Refinement(self._average(sets, poses), poses, state)

    def _describe_run(self) -> str:
        record = self.moments._record
        options = self._reconstructor.__name__, self._group, self._seed, record.basis.signature
        measurement = record.measurement.to_arrays().values() if record.measurement else ()
        return digest(self.src._fingerprint(), record.sums.first, *options, *measurement)

    def _start(self, sets: HalfSets, level: Level, bar: Any) -> Progress:
        self.moments._estimates(level[1])  # Builds the matrices that both halves share.

        def moment_map(half: int) -> Estimate:
            signal = self._reconstructor(self.moments.half(half), seed=self._seed + half)._rough(
                level[1]
            )
            return Estimate.start(level, split_bands(signal))

        maps = list(self._workers.local.map(moment_map, (0, 1)))
        has_signal = self.moments._record.has_signal()
        contest = choose_starts(sets, maps, self._group, has_signal, self._seed, bar.update)
        return Progress(contest.halves, contest.chunks, contest.starts, contest.winners)

    def _common_frame(self, sets: HalfSets, state: Progress) -> Poses:
        """All poses for one centred map: the second half is moved, as a whole, onto the first."""
        first, second = state.halves
        agreement = Agreement.of(state.halves)
        poses = Poses.unknown(self.src.n)
        poses[sets.positions[0]] = first.poses
        poses[sets.positions[1]] = second.poses.reframed(agreement.rotation, agreement.shift)
        centre = centre_of_mass(fourier_ball(*first.estimate.level), first.values)
        poses = poses.reframed(np.eye(3), self._group.mean(0) @ centre)
        if len(self._group) > 1:
            return poses
        # The frame nearest to the particles' own does not depend on which start won.
        mean = Rotation.from_matrix(poses.rotations).mean(poses.confidence)
        return poses.reframed(mean.as_matrix(), np.zeros(3))

    def _average(self, sets: HalfSets, poses: Poses) -> Average:
        tasks, owners = [], []
        for half, (chunks, positions) in enumerate(zip(sets.chunks, sets.positions, strict=True)):
            ends = np.cumsum([chunk.source.n for chunk in chunks])
            for chunk, rows in zip(chunks, np.split(positions, ends[:-1]), strict=True):
                tasks.append((chunk.source, self._measurement, poses[rows]))
                owners.append((half, len(rows)))
        sums = [np.zeros((2, *(self.src.L,) * 3)) for _ in range(2)]
        with self._workers.bar("Map", self.src.n) as bar:
            for (half, n), total in zip(owners, self._workers.map(backproject, tasks), strict=True):
                sums[half] += total
                bar.update(n)
        # The mask must still hold the ball that the picks were centred on.
        found = poses[poses.confidence > 0]
        offset = np.einsum("nij,ni->j", found.rotations, found.shifts) / len(found.shifts)
        room = 2 * np.linalg.norm(offset) * self._measurement.crop.window
        return Average.of(sums, self.moments._basis.diameter + room, self._group)
