"""What `reconstruct` gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.basis.aspire_types import as_volume
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.notes import NOT_A_PARTICLE
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.workflow.refiner import PoseRefiner

if TYPE_CHECKING:
    from aspire.volume import Volume


@dataclass(frozen=True)
class Reconstruction:
    """The result of `reconstruct`."""

    summary: dict[str, Any]
    """As in `summary.json`."""
    moments: SecondMomentSource
    distribution: OrientationDistribution
    refiner: PoseRefiner | None
    """It has each particle's `rotations`, `shifts` and `confidence`. None without refinement."""
    maps: np.ndarray
    """`(K, 3, L, L, L)`: each class's map and half maps."""
    mask: np.ndarray
    rejected: dict[int, str]
    """By position in the source, why a particle was left out."""

    @property
    def volume(self) -> Volume:
        """The map of the largest class."""
        return as_volume(self.maps[0, 0], self.moments.pixel_size)

    @property
    def half_maps(self) -> Volume:
        return as_volume(self.maps[0, 1:], self.moments.pixel_size)

    @property
    def class_maps(self) -> Volume:
        """A stack of the maps of all classes, the largest first."""
        return as_volume(self.maps[:, 0], self.moments.pixel_size)

    @property
    def reliable(self) -> bool:
        return self.summary["reliable"]

    @property
    def particles(self) -> Any:
        """The rows of `particles.star` as a pandas table. None unless files were refined."""
        source, poses = self.refiner and self.refiner.src, self.found_poses()
        if not (poses and isinstance(source, SubtomogramSource)):
            return None
        return source.particles.results_table(poses)

    def found_poses(self) -> storage.FoundPoses | None:
        """Of the particles that were kept."""
        if self.refiner is None:
            return None
        return _poses_at(self.refiner, np.delete(np.arange(self.refiner.src.n), [*self.rejected]))

    def rejected_poses(self) -> storage.FoundPoses | None:
        """Of the picks that were posed, and then rejected as junk."""
        if self.refiner is None:
            return None
        junk = sorted(position for position, why in self.rejected.items() if why == NOT_A_PARTICLE)
        return _poses_at(self.refiner, np.array(junk, int))


def _poses_at(refiner: PoseRefiner, positions: np.ndarray) -> storage.FoundPoses:
    source, options, poses = refiner.src, refiner.core.options, refiner.core.result.poses
    return storage.FoundPoses(
        positions,
        poses.rotations[positions],
        poses.shifts[positions] * (source.pixel_size or 1),
        source.halves[positions],
        poses.confidence[positions],
        poses.classes[positions] + 1 if options.classes > 1 else None,
        keeps_frame=options.poses != "search",
        # Listed poses are used as they are, and never weighed against junk.
        scores=None if options.poses == "keep" else poses.scores[positions],
    )
