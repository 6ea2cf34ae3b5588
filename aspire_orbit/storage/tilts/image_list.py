"""A list of single 2-D images."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby
from typing import Self

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.class_averages import unused_rows
from aspire_orbit.storage.lists.facts import ParticleFacts
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.grid_checks import GridChecks
from aspire_orbit.storage.lists.listing import Listing, Volumes, name_row
from aspire_orbit.storage.lists.star_listing import tomograms_of
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star.poses import ListedPoses, read_poses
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

_SHARED_BY_TILTS = (
    "voltage",
    "spherical_aberration",
    "amplitude_contrast",
    "has_ctf",
    "phase_flipped",
    "premultiplied",
)


@dataclass(eq=False, repr=False, kw_only=True)
class ImageList(TiltList):
    """Single particles or class averages. The frame is the image's, with the beam along z."""

    kind = "images"
    per_particle = ("images", "optics")

    images: Volumes
    optics: np.ndarray  # (n,) records, as `image_optics` gives

    def describe(self, index: int) -> str:
        slot, row = self.images.slots.item(index), self.rows.item(index)
        return name_row(self.images.paths[index], slot, row, self.name)

    def state(self) -> Iterator[bytes]:
        yield from (self.row_state(), self.images.state(), optics_state(self.optics))

    def read_tilts(self, index: int) -> Tilts:
        image, errors = self.read_images(np.array([index]))
        if errors:
            raise errors[0]
        return as_tilts(image, np.eye(3)[None], self.optics[[index]], np.zeros(1))

    def read_images(self, indices: np.ndarray) -> tuple[np.ndarray, dict[int, InputError]]:
        """`(n, N, N)` images, and by place among them why any is left at zero.

        Inverted ones are negated. Neighbours in one stack share one opening of its file.
        """
        images, errors = np.zeros((len(indices), 1, self.size, self.size), np.float32), {}
        paths = self.images.paths[indices].tolist()
        for path, neighbours in groupby(range(len(indices)), paths.__getitem__):
            with ExitStack() as opened:
                file = cache(lambda path=path: opened.enter_context(VolumeFile(path)))
                for place, index in ((place, indices[place]) for place in neighbours):
                    read_stored = partial(_read_image, file, self.images.slots.item(index))
                    try:
                        with naming(self, index):
                            images[place] = self._read_on_grid(index, read_stored, 2)
                    except InputError as error:
                        images[place], errors[place] = 0, error
        return negate_inverted(images[:, 0], self.optics[indices]), errors

    def by_microscope(
        self, images: np.ndarray, indices: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Tilts]]:
        """For each microscope: its places among these images, and those as if they were tilts."""
        records = self.optics[indices]
        shared = np.column_stack([records[name] for name in _SHARED_BY_TILTS])
        left = np.arange(len(indices))
        while len(left):
            is_same = np.isclose(shared[left], shared[left[0]], 0, 0, equal_nan=True).all(1)
            places, left = left[is_same], left[~is_same]
            projections = np.broadcast_to(np.eye(3), (len(places), 3, 3))
            yield (
                places,
                as_tilts(images[places], projections, records[places], np.zeros(len(places))),
            )

    def listed_poses(self, poses: FoundPoses) -> tuple[np.ndarray, np.ndarray]:
        return poses.rotations, poses.shifts[:, :2]

    def flags(self) -> tuple[np.ndarray, np.ndarray]:
        return self.optics["phase_flipped"], self.optics["premultiplied"]

    def _with_changes(self, changes: Changes) -> Self:
        optics = self.optics.copy()
        for positions, correction in changes:
            optics[positions] = corrected_optics(optics[positions], correction)
        return replace(self, optics=optics)

    def _row_columns(self) -> dict[str, np.ndarray]:
        return image_columns(self.optics)


def _read_image(file: Callable[[], VolumeFile], slot: int, size: int) -> np.ndarray:
    check_image(file().header, slot, size)
    file().read_into(image := np.empty((1, size, size), np.float32), max(slot, 0))
    return image


def open_images(
    listing: Listing, rows: Rows | None, checks: FileChecks, options: Options
) -> ImageList:
    """Check the images of `listing`, whose STAR columns, if it has any, are `rows`."""
    grids, total = GridChecks(listing, checks, image_side), len(listing.boxes.files)
    unused = unused_rows(listing)
    causes = {row: cause for row, cause in grids.faults(check_image).items() if row not in unused}
    faults = checking.file_faults(listing.boxes, causes, listing.name)
    checking.refuse_faults(faults, total - len(unused), options.skip_bad)
    stored = grids.settle(options)[0]
    volume_ids = checks.volume_ids()
    checking.warn_of_repeats(listing, volume_ids)
    poses, optics = ListedPoses(None, None, np.zeros((total, 3)), None), plain_optics(total)
    if rows is not None:
        poses = read_poses(rows, stored.pixel_sizes, listing.name, listing.warnings)
        poses.origins[:, 2] = 0
        optics = image_optics(rows)
    groups = np.ones(total, int) if rows is None else read_groups(rows)
    tomograms, names = tomograms_of(listing, rows)
    particles = ImageList(
        **checking.shared_fields(listing, options, stored, dimensions=2),
        facts=ParticleFacts(tomograms, names, None, *poses.in_box(), volume_ids, groups),
        images=checks.volumes(),
        optics=optics,
    )
    return checking.leaving_out(particles, faults, unused)
