"""A refinement from start to maps, on plain arrays. `PoseRefiner` gives it ASPIRE's shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aspire_orbit.checkpoint import Checkpoint, Stages, digest
from aspire_orbit.errors import InputError
from aspire_orbit.refinement.attempt import Attempt, Request
from aspire_orbit.refinement.result import Refined
from aspire_orbit.source.extent import Extent
from aspire_orbit.workers import single_threaded_blas

CHECKPOINT_VERSION = 2  # See docs/files.md.
_TOO_SMALL = 1.2  # A molecule that is this much wider than the ball is searched for again.


@dataclass
class Refinement(Request):
    """Nothing is computed until `result` is asked for."""

    def __post_init__(self) -> None:
        measurement = self.first_map.measurement
        if measurement is None or measurement.crop.size != self.source.L:
            raise InputError("poses need the moments of these very boxes, taken in voxel space")
        self.first_map.method.check(self.first_map.moments.record)

    @cached_property
    def result(self) -> Refined:
        """The refinement, done once more in a wider ball if the molecule outgrows the first."""
        plan, size = self.plan, self.source.L
        with single_threaded_blas():
            stages = self._stages()
            diameter = plan.diameter or self._first_diameter()
            found = Attempt(self, diameter, stages.within("first")).run()
            extent = max(each.extent for each in found.classes)
            if (
                not plan.diameter
                and plan.is_from_nothing
                and not found.findings.uses_normals
                and min(extent, size) > _TOO_SMALL * diameter
            ):
                found = Attempt(self, min(extent, size), stages.within("wider")).run()
        return found

    def unreadable_transfers(self) -> list[str]:
        """Why boxes that the pass could use were skipped here, which reads their CTF volumes."""
        problems, measurement = [], self.first_map.measurement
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
        given = [Extent.of(volume[None]).diameter for volume in self.plan.references]
        # The picks' errors widen what is seen, and the ball must hold those too.
        widths = [*given, seen.diameter] if seen.is_clear or not given else given
        return min(max(*widths, 10.0), self.source.L)

    def _stages(self) -> Stages:
        def describe() -> str:
            parts = *self.first_map.describe(), *self.plan.describe(), sorted(self.excluded)
            return digest(self.source.fingerprint(), *parts)

        return Stages(Checkpoint(self.checkpoint, describe, CHECKPOINT_VERSION))
