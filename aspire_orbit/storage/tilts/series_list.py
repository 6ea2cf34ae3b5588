"""Warp 1's particle series: one row for each tilt of each particle."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.facts import ParticleFacts, numbered, rows_of_each
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.grid_checks import GridChecks
from aspire_orbit.storage.lists.kinds import B_FACTOR, SERIES_GROUP, warp_b_label
from aspire_orbit.storage.lists.listing import Listing, Volumes, name_row
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import euler_matrices, read_poses, turned
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.tilts.optics import (
    as_tilts,
    corrected_optics,
    image_optics,
    negate_inverted,
    optics_state,
    plain_optics,
    read_groups,
)
from aspire_orbit.storage.tilts.reading import check_image, image_side, naming
from aspire_orbit.storage.tilts.tilt_list import Changes, TiltList, image_columns
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_SAME_TILTS_DEG = 5.0


@dataclass(frozen=True, eq=False)
class ParticleSeries:
    """The T rows of one particle."""

    first_row: int
    images: Volumes
    projections: np.ndarray  # (T, 3, 3)
    optics: np.ndarray  # (T,) records

    def read(self, size: int) -> np.ndarray:
        """(T, size, size) as stored."""
        paths, slots = self.images.paths.tolist(), self.images.slots.tolist()
        images = np.empty((len(slots), size, size), np.float32)
        for path in dict.fromkeys(paths):
            with VolumeFile(path) as file:
                tilts = [tilt for tilt, its in enumerate(paths) if its == path]
                check_image(file.header, max(slots[tilt] for tilt in tilts), size)
                if len(tilts) == len(slots) and slots == tilts:
                    file.read_into(images)
                    continue
                for tilt in tilts:
                    file.read_into(images[tilt : tilt + 1], max(slots[tilt], 0))
        return images


@dataclass(eq=False, repr=False, kw_only=True)
class SeriesList(TiltList):
    """The frame is that of each particle's first tilt. `rows` count particles, not tilts."""

    kind = "stacks"
    per_particle = ("series",)

    series: np.ndarray  # (n,) `ParticleSeries`
    members: list[np.ndarray]  # the table's rows of every particle of the input

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"members": []}

    def describe(self, index: int) -> str:
        one = self.series[index]
        return name_row(one.images.paths[0], one.images.slots.item(0), one.first_row, self.name)

    def state(self) -> Iterator[bytes]:
        yield self.row_state()
        for one in self.series:
            yield one.images.state() + one.projections.tobytes() + optics_state(one.optics)

    def read_tilts(self, index: int) -> Tilts:
        one = self.series[index]
        with naming(self, index):
            images = self._read_on_grid(index, one.read, 2)
        negate_inverted(images, one.optics)
        return as_tilts(images, one.projections, one.optics, np.zeros(len(images)))

    def table_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = [self.members[row] for row in rows]
        owners = np.repeat(np.arange(len(rows)), np.array([len(m) for m in members], int))
        return np.concatenate([np.zeros(0, int), *members]), owners

    def listed_poses(self, poses: FoundPoses) -> tuple[np.ndarray, np.ndarray]:
        owners = self.table_rows(self.rows[poses.indices])[1]
        views = [one.projections for one in self.series[poses.indices]]
        projections = np.concatenate([np.zeros((0, 3, 3)), *views])
        return projections @ poses.rotations[owners], turned(projections, poses.shifts[owners])[
            :, :2
        ]

    def flags(self) -> tuple[np.ndarray, np.ndarray]:
        firsts = np.array([one.optics[0] for one in self.series], plain_optics(0).dtype)
        return firsts["phase_flipped"], firsts["premultiplied"]

    def _with_changes(self, changes: Changes) -> Self:
        series = self.series.copy()
        for positions, correction in changes:
            for at in positions.tolist():
                optics = corrected_optics(series[at].optics, correction)
                series[at] = replace(series[at], optics=optics)
        return replace(self, series=series)

    def _row_columns(self) -> dict[str, np.ndarray]:
        return image_columns(np.concatenate([plain_optics(0), *(s.optics for s in self.series)]))


def open_series(listing: Listing, rows: Rows, checks: FileChecks, options: Options) -> SeriesList:
    """Group the rows by particle, and check their images."""
    grids = GridChecks(listing, checks, image_side)
    owners, groups = numbered(rows.texts(SERIES_GROUP))
    members = rows_of_each(owners)
    firsts = np.array([member[0] for member in members])
    row_faults = checking.file_faults(listing.boxes, grids.faults(check_image), listing.name)
    faults = {int(owners[row]): row_faults[row] for row in sorted(row_faults, reverse=True)}
    checking.refuse_faults(row_faults, len(rows), options.skip_bad)
    checking.refuse_faults(faults, len(groups), options.skip_bad)
    stored = grids.settle(options)[0]
    if (stored.choices != stored.choices[firsts][owners]).any():
        raise FileFault("has a particle whose tilts differ in box or pixel size. Export it again")
    volume_ids = np.unique(checks.volume_ids()[firsts], return_inverse=True)[1]
    checking.warn_of_repeats(listing, volume_ids)

    views = euler_matrices(rows.vectors(labels.ANGLES))
    projections = views @ views[firsts][owners].swapaxes(1, 2)
    if len(groups) < len(rows) and np.allclose(projections, np.eye(3), atol=1e-5):
        raise FileFault(
            "is a particle series whose tilts all have one direction, so their geometry is lost. "
            "Give the list as Warp exported it"
        )
    origins = read_poses(rows, stored.pixel_sizes, listing.name, listing.warnings).origins
    shifts = np.zeros((len(groups), 3))
    for shift, member in zip(shifts, members if origins.any() else [], strict=False):
        seen = projections[member, :2].reshape(-1, 3)
        shift[:] = np.linalg.lstsq(seen, origins[member, :2].ravel(), rcond=1e-4)[0]
    optics, volumes = image_optics(rows), checks.volumes()
    warp_b = rows.numbers(warp_b_label(rows))
    optics["b_factor"] = -warp_b
    series = np.array(
        [ParticleSeries(int(m[0]), volumes[m], projections[m], optics[m]) for m in members], object
    )
    tomograms, names = numbered(re.sub(r"[_/]?[^_/]*$", "", group) for group in groups)
    _warn_of_loose_tilts(listing, series, tomograms)
    halves = None if listing.halves is None else listing.halves[firsts]
    fields = checking.shared_fields(listing, options, stored, dimensions=2)
    fields.update(rows=np.arange(len(groups)), total_rows=len(groups), stored=stored[firsts])
    # RELION would take Warp's negative B factors for sharpening.
    fields["source"].columns |= {B_FACTOR: abs(warp_b), labels.WARP_B_FACTOR: warp_b}
    fields["halves"] = halves if halves is not None and np.ptp(halves) else None
    facts = ParticleFacts(
        tomograms, names, None, views[firsts], shifts, None, volume_ids, read_groups(rows)[firsts]
    )
    particles = SeriesList(**fields, facts=facts, series=series, members=members)
    return checking.leaving_out(particles, faults)


def _warn_of_loose_tilts(listing: Listing, series: np.ndarray, tomograms: np.ndarray) -> None:
    """The particles of a tomogram share its tilts, unless each image was refined by itself."""
    first: dict[tuple[int, int], np.ndarray] = {}
    gaps = []
    for one, tomogram in zip(series, tomograms.tolist(), strict=True):
        other = first.setdefault((tomogram, len(one.projections)), one.projections)
        if other is not one.projections:
            gaps.append(np.median(np.einsum("tij,tij->t", other, one.projections) - 1) / 2)
    if gaps and np.median(gaps) < np.cos(np.radians(_SAME_TILTS_DEG)):
        listing.warnings.append(
            f"The particles of one tomogram in {listing.name} disagree on its tilts, as if each "
            "image had been refined by itself. Give the list as Warp exported it."
        )
