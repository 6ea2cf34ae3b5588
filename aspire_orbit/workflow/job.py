"""The workflow on plain arrays, with its checkpoint. `PoseRefiner` gives it ASPIRE's shape."""

import logging
from dataclasses import dataclass
from functools import cached_property
from os import PathLike

import numpy as np

from aspire_orbit.checkpoint import Checkpoint, Stages, digest
from aspire_orbit.errors import InputError
from aspire_orbit.source.extent import map_diameter
from aspire_orbit.workers import single_threaded_blas
from aspire_orbit.workflow import tuning
from aspire_orbit.workflow.result import Result
from aspire_orbit.workflow.run import Inputs, solve

CHECKPOINT_VERSION = 3  # See docs/files.md.

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PoseJob(Inputs):
    """Nothing is computed until `result` is asked for."""

    checkpoint: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        measurement = self.moment_start.measurement
        if measurement is None or measurement.crop.size != self.source.L:
            raise InputError("poses need the moments of these very boxes, taken in voxel space")
        self.moment_start.method.check(self.moment_start.moments.record)

    @cached_property
    def result(self) -> Result:
        """The work is done once more in a wider mask if the molecule outgrows the first."""
        options, size = self.options, self.source.L
        with single_threaded_blas():
            stages = self._stages()
            diameter = options.diameter or self._first_diameter()
            logger.info("The mask has a diameter of %.0f voxels", diameter)
            found = solve(self, diameter, stages.within("first"))
            extent = min(max(each.extent or 0 for each in found.classes), size)
            may_widen = not options.diameter and options.is_reference_free
            is_cut = extent > tuning.MASK_TOO_SMALL * diameter and not found.report.uses_normals
            if may_widen and is_cut:
                logger.info("The molecule is %.0f voxels wide, so the search starts again", extent)
                found = solve(self, extent, stages.within("wider"))
        return found

    def unreadable_transfers(self) -> list[str]:
        """Why boxes that the pass could use were skipped here, which reads their CTF volumes."""
        problems, measurement = [], self.moment_start.measurement
        for position in np.flatnonzero(~self.result.poses.is_used).tolist():
            try:
                if measurement and not self.source.has_tilts:
                    measurement.transfer_of(self.source, position)
            except InputError as error:
                problems.append(str(error))
        return problems

    def _first_diameter(self) -> float:
        """In voxels, from the mean of some particles and from the references."""
        seen = self.source.extent()
        given = [map_diameter(volume) for volume in self.options.references]
        # The picks' errors widen what is seen, and the mask must hold those too.
        widths = [*given, seen.diameter] if seen.is_clear or not given else given
        return min(max(*widths, tuning.MIN_DIAMETER), self.source.L)

    def _stages(self) -> Stages:
        def describe() -> str:
            start = self.moment_start.describe(self.options.seed)
            parts = *start, *self.options.describe(), sorted(self.excluded)
            return digest(self.source.fingerprint(), *parts)

        return Stages(Checkpoint(self.checkpoint, describe, CHECKPOINT_VERSION))
