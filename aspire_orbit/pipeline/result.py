"""What `reconstruct` gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.notes import NOT_A_PARTICLE
from aspire_orbit.report.posed_picks import PosedPicks
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.images import AspireImages
from aspire_orbit.source.working_grid import input_volume
from aspire_orbit.storage.results.posed_rows import pose_columns
from aspire_orbit.storage.tilts.tilt_list import TiltList
from aspire_orbit.workflow.refiner import PoseRefiner

if TYPE_CHECKING:
    from aspire.source import ImageSource
    from aspire.volume import Volume


@dataclass(frozen=True, repr=False)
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
    unfiltered_halves: np.ndarray = field(default_factory=lambda: np.empty(0))
    """`(K, 2, L, L, L)`: each class's half maps with no mask or filter."""
    source: VolumeSource | None = None
    """The arrays are on its grid, and the `Volume`s on that of its files."""

    @property
    def volume(self) -> Volume:
        """The map of the largest class."""
        return self._volume(self.maps[0, 0])

    @property
    def half_maps(self) -> Volume:
        return self._volume(self.maps[0, 1:])

    @property
    def class_maps(self) -> Volume:
        """A stack of the maps of all classes, the largest first."""
        return self._volume(self.maps[:, 0])

    @property
    def reliable(self) -> bool:
        return self.summary["reliable"]

    @property
    def particles(self) -> Any:
        """The rows of `particles.star` as a pandas table. None without refinement.

        For a source that is no list, the table's index is each particle's place in the source.
        """
        if self.refiner is None or (poses := self.found_poses()) is None:
            return None
        if isinstance(source := self.refiner.src, SubtomogramSource):
            return storage.results_table(self.list_to_write(source)[0], poses)
        return _pose_table(source, poses)

    @cached_property
    def oriented_source(self) -> ImageSource:
        """The kept single images with their poses, shifts and true CTF, for ASPIRE's estimators.

        Of several classes it holds the largest, as `volume` does. Its symmetry group is the map's,
        with the axes where ASPIRE has them.
        """
        if self.refiner is None:
            raise InputError("`oriented_source` needs poses: give the particles, with refine=True")
        from aspire_orbit.source.posed_images import posed_images

        kept = np.delete(np.arange(self.refiner.src.n), [*self.rejected])
        kept = kept[self.refiner.core.result.poses.classes[kept] == 0]
        if not len(kept):
            raise InputError("`oriented_source` would be empty: every pick was rejected")
        measurement = self.moments.core.measurement
        is_inverted = bool(measurement and measurement.intensity.spread < 0)
        return posed_images(
            self.refiner.src, _poses_at(self.refiner, kept), self.summary["symmetry"], is_inverted
        )

    def __repr__(self) -> str:
        summary, resolution = self.summary, self.summary["resolution_angstrom"]
        facts = [
            "reliable" if self.reliable else "not reliable",
            *([f"{resolution:.1f} Å"] if resolution else []),
            summary["symmetry"],
            *([f"{len(self.maps)} classes"] if len(self.maps) > 1 else []),
            f"{summary['n_particles']} particles",
            *([f"{len(self.rejected)} rejected"] if self.rejected else []),
            f"box {summary['box_size']}",
        ]
        return f"<Reconstruction: {', '.join(facts)}>"

    def list_to_write(self, source: SubtomogramSource) -> tuple[storage.ParticleList, bool]:
        """The source's list, and whether its contrast is the opposite of the map's.

        A list of images or tilts takes on the map's contrast. Boxes have no column for it.
        """
        measurement = self.moments.core.measurement
        is_negated = bool(measurement and measurement.intensity.spread < 0)
        is_inverted = is_negated != (source.contrast < 0)
        if is_inverted and isinstance(source.particles, TiltList):
            return source.particles.inverted(), False
        return source.particles, is_inverted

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

    def posed_picks(self) -> PosedPicks | None:
        """Every pick with its pose and its fate, for the report."""
        if self.refiner is None or (measurement := self.moments.core.measurement) is None:
            return None
        source, found = self.refiner.src, self.refiner.core.result
        is_kept, is_junk = np.ones(source.n, bool), np.zeros(source.n, bool)
        is_kept[[*self.rejected]] = False
        is_junk[[*self.rejected]] = [why == NOT_A_PARTICLE for why in self.rejected.values()]
        return PosedPicks(
            source,
            None if source.has_tilts else measurement,
            measurement.intensity.spread < 0,
            found.poses,
            is_kept,
            is_junk,
            found.diameter,
            found.unit,
        )

    def _volume(self, maps: np.ndarray) -> Volume:
        return input_volume(maps, self.source, self.summary["pixel_size"])


def _pose_table(source: VolumeSource, poses: storage.FoundPoses) -> Any:
    """RELION's columns for the poses, after those that an `ImageSource` has of its own."""
    import pandas as pd

    rows, columns = source.rows[poses.indices], {}
    if isinstance(source, AspireImages) and source.origin is not None:
        listed = source.origin.get_metadata(indices=rows, as_dict=True)
        # Poses, priors and classes of the input belong to another reference.
        stale = ("_rlnAngle", "_rlnOriginX", "_rlnOriginY", "_rlnClassNumber", "_rlnSymmetryGroup")
        columns = {
            label[1:]: values
            for label, values in listed.items()
            if label.startswith("_rln") and not label.startswith(stale)
        }
    origins = poses.shifts[:, :2] if source.is_single_images else poses.shifts
    found = pose_columns(poses, np.arange(len(rows)), poses.rotations, origins)
    return pd.DataFrame(columns | found, index=rows)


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
