"""`PoseRefiner`: each particle's pose, and the map at full size."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit.abinitio.own_method import ReconstructorClass, check_reconstructor, method_of
from aspire_orbit.abinitio.reconstructors import (
    MomentFitReconstructor,
)
from aspire_orbit.basis.aspire_types import as_rotation
from aspire_orbit.errors import InputError, OrbitWarning, check_type
from aspire_orbit.initial_model.starts import MomentStart
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.copies import find_copies
from aspire_orbit.source.images import as_source
from aspire_orbit.source.working_grid import input_volume, regridding
from aspire_orbit.workers import Workers
from aspire_orbit.workflow.arguments import check_options
from aspire_orbit.workflow.job import PoseJob
from aspire_orbit.workflow.options import Options, symmetry_names

if TYPE_CHECKING:
    from aspire.source import ImageSource
    from aspire.utils import Rotation
    from aspire.volume import SymmetryGroup, Volume


class PoseRefiner:
    """Finds each particle's rotation and shift by likelihood, starting from the moments.

    The map of the moments competes with random starts. Nothing is computed until a result is asked
    for. Copies of a particle are left out, with a warning. References, listed poses and classes are
    options of `reconstruct`.

    :param src: The particles that `moments` were made from. ASPIRE's `ImageSource` will do.
    :param reconstructor: The class that makes the first map, yours or ours. By default the joint
        fit, or the alternating scheme for images.
    :param symmetry: Cn, Dn, T, O or I. Its axes are found, put where RELION has them, and imposed.
        By default a group that the particles bear out is imposed, which "C1" forbids.
    :param checkpoint: A file in which progress is kept, and from which the same call resumes.
    :param client: A `dask.distributed.Client` to spread the rounds over.
    :param threads: How many local cores to use. By default all.
    :param progress: Whether to draw progress bars.
    """

    def __init__(
        self,
        src: VolumeSource | ImageSource,
        moments: SecondMomentSource,
        *,
        reconstructor: ReconstructorClass = MomentFitReconstructor,
        symmetry: str | SymmetryGroup | None = None,
        seed: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        client: Any = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        check_type("moments", moments, SecondMomentSource, "a SecondMomentSource")
        check_reconstructor("reconstructor", reconstructor)
        check_options(**locals())
        self.src, self.moments, record = as_source(src), moments, moments.core.record
        if record.is_of_images and not self.src.is_single_images:
            raise InputError(f"these moments are of single images, not of {self.src.name}")
        first = MomentStart(moments.core, method_of(reconstructor, moments))
        options = Options(1, symmetry_names(symmetry), diameter=first.given_diameter(), seed=seed)
        workers = Workers(threads, client, progress)
        self._job = PoseJob(self.src, first, options, workers, {}, checkpoint)

    def __repr__(self) -> str:
        return f"PoseRefiner({self.src.n:,} particles of side {self.src.L})"

    @cached_property
    def core(self) -> PoseJob:
        copies = find_copies(self.src, self._job.workers)
        if copies.note:
            warnings.warn(copies.note, OrbitWarning, stacklevel=4)
        return replace(self._job, excluded=copies.reasons)

    @classmethod
    def of(cls, core: PoseJob, moments: SecondMomentSource) -> PoseRefiner:
        """The public face of a refinement that is set up already."""
        refiner = cls.__new__(cls)
        refiner.src, refiner.moments, refiner.core = core.source, moments, core
        return refiner

    def estimate(self) -> Volume:
        """The centred map at the size of the boxes."""
        return self._volume(self.core.result.classes[0].maps.map)

    @property
    def half_maps(self) -> Volume:
        """A stack of the two half maps, in the frame of `estimate`."""
        return self._volume(self.core.result.classes[0].maps.half_maps)

    @property
    def rotations(self) -> Rotation:
        """What takes the map to each particle, as `Volume.rotate` does."""
        return as_rotation(self.core.result.poses.rotations)

    @property
    def shifts(self) -> np.ndarray:
        """`(n, 3)` in voxels (x, y, z): a particle is `map(gᵀ (r + shift))`."""
        shifts, grids = self.core.result.poses.shifts, regridding(self.src)
        return shifts * grids[0].pixel_size / grids[1].pixel_size if grids else shifts

    @property
    def confidence(self) -> np.ndarray:
        """`(n,)` the probability that a pick is a particle within 15° of its pose.

        It is zero for a box that was left out.
        """
        return self.core.result.poses.confidence

    def _volume(self, values: np.ndarray) -> Volume:
        return input_volume(
            values * np.float32(self.core.result.unit), self.src, self.src.pixel_size
        )
