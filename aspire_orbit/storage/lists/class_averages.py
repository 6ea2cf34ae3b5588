"""RELION's lists of 2-D classes, and the empty classes that they and their stacks hold."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from aspire_orbit.storage.files.streams import FAULTS, FileFault, PathLike
from aspire_orbit.storage.lists.converted import converted_input
from aspire_orbit.storage.lists.listing import Listing
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels, pixel_size
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.values import CTF_CORRECTED
from aspire_orbit.storage.tilts.reading import check_image, image_side
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_REFERENCE, _SHARE = "rlnReferenceImage", "rlnClassDistribution"
_EMPTY = "empty class"
_MOST_CLASSES = 1000  # A longer stack holds particles, and is not read through to open it.


def from_class_list(
    name: str, tables: Sequence[Table], data_folder: PathLike | None
) -> StarInput | None:
    """The averages of a `class_averages.star` or a `_model.star`. None for any other file."""
    table = next((table for table in tables if _REFERENCE in table), None)
    if table is None:
        return None
    rows = Rows(table)
    images = rows.texts(_REFERENCE)
    if not images:
        raise FileFault("lists no classes. Select some")
    if not any("@" in image for image in images):
        raise FileFault(
            "lists 3-D classes, which are maps. Give their particles, in the _data.star, or the "
            "classes of a 2-D classification"
        )
    optics = {CTF_CORRECTED: np.ones(len(images), int)}  # RELION's averages are.
    for label in (pixel_size.COLUMN, pixel_size.OPTICS):
        for holder in (each for each in tables if label in each and each.rows):
            if len(sizes := np.unique(Rows(holder).lenient(label))) == 1 and sizes[0] > 0:
                optics[pixel_size.OPTICS] = sizes.repeat(len(images))
    star = converted_input(name, {labels.IMAGE: images}, optics, kept=table)
    star.left_out = dict.fromkeys(np.flatnonzero(rows.lenient(_SHARE, 1) == 0).tolist(), _EMPTY)
    if len(star.left_out) == len(images):
        raise FileFault(f"has only empty classes, with a {_SHARE} of 0. Give a later iteration")
    return star


def unused_rows(listing: Listing) -> dict[int, str]:
    """Why rows of images are not to be used: by the list's word, or as blank class averages."""
    star, count = listing.star, len(listing.boxes.files)
    unused = dict(star.left_out) if star else {}
    if (star is None or _REFERENCE in star.particles) and count <= _MOST_CLASSES:
        blank = dict.fromkeys((row for row in range(count) if _is_blank(listing, row)), _EMPTY)
        if len(blank | unused) < count:  # The run has a message for nothing but blanks.
            unused |= blank
    return unused


def _is_blank(listing: Listing, row: int) -> bool:
    column = listing.boxes
    slot = column.slots.item(row)
    # The list's checks report a file that cannot be read.
    with suppress(*FAULTS), VolumeFile(column.paths[column.files[row]]) as file:
        side = image_side(file.header)
        check_image(file.header, slot, side)
        image = np.empty((1, side, side), np.float32)
        file.read_into(image, max(slot, 0))
        return bool((image == image.flat[0]).all())
    return False
