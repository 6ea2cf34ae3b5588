"""A list of tilt stacks, one file a particle, from RELION 5 or WarpTools."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists.correction import Correction
from aspire_orbit.storage.lists.kinds import SCALE
from aspire_orbit.storage.lists.listing import WHOLE_FILE, Volumes, name_row
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.writer import OutputTable, with_columns
from aspire_orbit.storage.tilts.corrected_tables import changed_columns, ctf_columns
from aspire_orbit.storage.tilts.geometry import Geometry, series_table
from aspire_orbit.storage.tilts.optics import (
    as_tilts,
    corrected_optics,
    is_inverted,
    negate_inverted,
)
from aspire_orbit.storage.tilts.reading import check_side, naming
from aspire_orbit.storage.tilts.tilt_list import Changes, TiltList
from aspire_orbit.storage.tomograms.table import TomogramTable
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import VolumeFile


@dataclass(frozen=True, eq=False)
class Frames:
    """What particles with the same tomogram, visible frames and flags share."""

    geometry: Geometry
    visible: np.ndarray  # (T,) bool
    inverted: np.ndarray  # (T,) bool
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

    def read(self, path: str, size: int) -> np.ndarray:
        """(depth, size, size) a stack as it is stored."""
        with VolumeFile(path) as file:
            file.read_into(images := np.empty((self.check(file.header, size), size, size), "f4"))
        return images

    def optics(self) -> np.ndarray:
        """(T,) new records: those of the tilt series, with these flags."""
        optics = self.geometry.optics.copy()
        optics["phase_flipped"], optics["premultiplied"] = self.phase_flipped, self.premultiplied
        optics["inverted"] = self.inverted
        return optics

    def corrected(self, correction: Correction, geometry: Geometry) -> "Frames":
        """With the flags of `correction`, and the `geometry` that has the rest of it."""
        new = corrected_optics(self.optics(), correction)
        flags = bool(new["phase_flipped"][0]), bool(new["premultiplied"][0])
        return Frames(geometry, self.visible, new["inverted"].copy(), self.has_ctf, *flags)


@dataclass(eq=False, repr=False, kw_only=True)
class StackList(TiltList):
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
        if any(frames.inverted.any() for frames in set(self.frames)):
            yield from (frames.inverted.tobytes() for frames in self.frames)

    def read_tilts(self, index: int) -> Tilts:
        frames: Frames = self.frames[index]
        geometry, visible = frames.geometry, frames.visible
        with naming(self, index):
            images = self._read_on_grid(index, partial(frames.read, self.stacks.paths[index]), 2)
        if len(images) < len(visible):
            stored, images = images, np.zeros((len(visible), self.size, self.size), np.float32)
            images[visible] = stored
        else:
            images[~visible] = 0
        optics = frames.optics()
        optics["scale"] *= visible
        optics["has_ctf"] &= frames.has_ctf
        depth = geometry.depth_factor * (geometry.projections[:, 2] @ self.centres[index])
        return as_tilts(negate_inverted(images, optics), geometry.projections, optics, depth)

    def flags(self) -> tuple[np.ndarray, np.ndarray]:
        flags = np.array([(f.phase_flipped, f.premultiplied) for f in self.frames], bool)
        return flags.reshape(-1, 2)[:, 0], flags.reshape(-1, 2)[:, 1]

    def obstacles(self, indices: np.ndarray) -> list[str]:
        usual, found = self._usual_frames(), super().obstacles(indices)
        owned = zip(self.facts.tomograms[indices].tolist(), self.frames[indices], strict=True)
        odd = {
            tomogram
            for tomogram, frames in set(owned)
            if frames.geometry.state() != usual[tomogram].geometry.state()
        }
        if odd:
            found.append(
                f"The particles of {self.facts.tomogram_names[min(odd)]} were corrected to "
                "different CTFs, but RELION has one for a tilt series. The most common one is "
                "written."
            )
        return found

    def _with_changes(self, changes: Changes) -> Self:
        frames, geometries = self.frames.copy(), dict[tuple[Geometry, Correction], Geometry]()
        for positions, correction in changes:
            of_ctf = replace(correction, phase_flipped=None, premultiplied=None, inverts=False)
            made: dict[Frames, Frames] = {}
            for old in dict.fromkeys(frames[positions]):
                if (key := (old.geometry, of_ctf)) not in geometries:
                    optics = corrected_optics(old.geometry.optics, of_ctf)
                    geometries[key] = replace(old.geometry, optics=optics)
                made[old] = old.corrected(correction, geometries[key])
            frames[positions] = [made[old] for old in frames[positions]]
        return replace(self, frames=frames)

    def _row_columns(self) -> dict[str, np.ndarray]:
        usual = self._usual_frames()
        owned = list(zip(self.facts.tomograms.tolist(), self.frames, strict=True))
        marked = {}
        for tomogram, frames in set(owned):
            negative = is_inverted(usual[tomogram].inverted, usual[tomogram].premultiplied)
            differs = is_inverted(negative, frames.premultiplied) != frames.inverted
            marked[tomogram, frames] = differs.mean() > 0.5
        return {labels.INVERTED: np.array([marked[pair] for pair in owned], bool)}

    def _usual_frames(self) -> dict[int, Frames]:
        """By tomogram, `Frames` with the optics that most of its particles have."""
        counts, examples = Counter[tuple[int, bytes]](), {}
        owned = zip(self.facts.tomograms.tolist(), self.frames, strict=True)
        for (tomogram, frames), count in Counter(owned).items():
            key = tomogram, frames.optics().tobytes()
            counts[key] += count
            examples[key] = frames
        return {key[0]: examples[key] for key, _ in reversed(counts.most_common())}

    def corrected_series(self, table: TomogramTable) -> dict[str, OutputTable]:
        """By its tomogram's name in `table`, each tilt series in which a correction shows."""
        series = {}
        for tomogram, frames in sorted(self._usual_frames().items()) if self.corrections else ():
            place = table.index.find(self.facts.tomogram_names[tomogram])
            assert place is not None
            name, tilts = table.names[place], series_table(table, place)
            columns = ctf_columns(frames.optics())
            if frames.premultiplied:  # The stacks were multiplied by the scale, with its sign.
                del columns[SCALE]
            if changed := changed_columns(Rows(tilts), np.arange(len(tilts.rows)), columns):
                series[name] = with_columns(name, tilts, None, changed)
        return series
