"""A list of tilt stacks, one file a particle, from RELION 5 or WarpTools."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit.storage.files.streams import FileFault, PathLike
from aspire_orbit.storage.lists.listing import WHOLE_FILE, Volumes, name_row
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.writer import pairs, write_star
from aspire_orbit.storage.tilts.geometry import Geometry
from aspire_orbit.storage.tilts.optics import as_tilts
from aspire_orbit.storage.tilts.reading import check_side, naming
from aspire_orbit.storage.tomograms.table import TomogramTable
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import VolumeFile


@dataclass(frozen=True, eq=False)
class Frames:
    """What particles with the same tomogram, visible frames and flags share."""

    geometry: Geometry
    visible: np.ndarray  # (T,) bool
    has_ctf: bool
    phase_flipped: bool
    premultiplied: bool

    def check(self, header: Header, size: int) -> int:
        """The depth of a stack, which holds either every frame or the visible ones."""
        check_side(header, size)
        depth, total, shown = header.shape[0], len(self.visible), int(self.visible.sum())
        if depth not in (total, shown):
            raise FileFault(
                f"holds {depth} images, but its tilt series has {total}, of which {shown} are "
                "marked as visible. Extract it again, or give the tomograms.star that it came from"
            )
        return depth


@dataclass(eq=False, repr=False, kw_only=True)
class StackList(ParticleList):
    """Tilt stacks. The frame is the tomogram's, and positions are from its centre."""

    kind = "stacks"
    per_particle = ("stacks", "frames", "centres")

    stacks: Volumes
    frames: np.ndarray  # (n,) `Frames`
    centres: np.ndarray  # (n, 3) Å, for the depth
    tomogram_table: TomogramTable | None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"tomogram_table": None}

    def describe(self, index: int) -> str:
        return name_row(self.stacks.paths[index], WHOLE_FILE, self.rows.item(index), self.name)

    def state(self) -> Iterator[bytes]:
        yield from (self.row_state(), self.stacks.state(), self.centres.tobytes())
        yield from (g.state() for g in dict.fromkeys(frames.geometry for frames in self.frames))
        yield self.facts.tomograms.tobytes()
        yield from (f.visible.tobytes() + bytes([f.has_ctf, f.phase_flipped]) for f in self.frames)

    def read_tilts(self, index: int) -> Tilts:
        frames: Frames = self.frames[index]
        geometry, visible = frames.geometry, frames.visible
        with naming(self, index), VolumeFile(self.stacks.paths[index]) as file:
            images = np.empty((frames.check(file.header, self.size), self.size, self.size), "f4")
            file.read_into(images)
        if len(images) < len(visible):
            stored, images = images, np.zeros((len(visible), self.size, self.size), np.float32)
            images[visible] = stored
        else:
            images[~visible] = 0
        optics = geometry.optics.copy()
        optics["scale"] *= visible
        optics["has_ctf"] &= frames.has_ctf
        optics["phase_flipped"] = frames.phase_flipped
        optics["premultiplied"] = frames.premultiplied
        depth = geometry.depth_factor * (geometry.projections[:, 2] @ self.centres[index])
        return as_tilts(images, geometry.projections, optics, depth)

    def write_results(
        self,
        folder: PathLike,
        poses: FoundPoses,
        rejected: Mapping[int, str],
        final_folder: PathLike,
        rejected_poses: FoundPoses | None = None,
    ) -> list[str]:
        """Also writes the optimisation set that RELION 5 needs, and the tomograms if it must."""
        warnings = super().write_results(folder, poses, rejected, final_folder, rejected_poses)
        star, table, final = (
            self.whole_source().star,
            self.tomogram_table,
            os.path.abspath(final_folder),
        )
        assert star is not None and table is not None
        named = {
            labels.PARTICLES_FILE: os.path.join(final, "particles.star"),
            labels.TOMOGRAMS_FILE: table.path,
        }
        if not table.stands_alone():
            write_star(Path(folder, "tomograms.star"), table.with_absolute_paths())
            named[labels.TOMOGRAMS_FILE] = os.path.join(final, "tomograms.star")
        # The set's other maps and curves belong to another reference.
        named |= {
            k: v for k, v in star.set_values.items() if k.lower() == "rlntomotrajectoriesfile"
        }
        write_star(Path(folder, "optimisation_set.star"), [pairs("", named)])
        return warnings
