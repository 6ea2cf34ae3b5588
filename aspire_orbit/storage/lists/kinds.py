"""Telling lists of boxes, tilt stacks, particle series and single images apart.

Stacks of 2-D images load as 3-D arrays, and columns outlive the files that they described, so
both the list and a header are asked.
"""

import re

import numpy as np

from aspire_orbit.storage.files.streams import uncompressed_name
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.listing import WHOLE_FILE, Listing
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import first_value
from aspire_orbit.storage.volumes.headers import Header

SERIES_GROUP, B_FACTOR, SCALE = "rlnGroupName", "rlnCtfBfactor", "rlnCtfScalefactor"
_SERIES_NAME = re.compile(r".*(_[0-9]{6,}|/[0-9]+)")  # As Warp and RELION 5 name a particle.
_DEPTH_LABELS = (labels.TOMOGRAM, labels.COORDINATES[2], labels.PIXEL_ORIGINS[2], labels.ORIGINS[2])


def has_images(star: StarInput) -> bool:
    """Whether a list names stored particles, and not only places."""
    table = star.particles
    if labels.IMAGE not in table:
        return False
    if not values.is_absent(first_value([table], labels.IMAGE) or ""):
        return True
    has_places = labels.COORDINATES[2] in table or labels.CENTRED[2] in table
    return not (has_places and all(map(values.is_absent, star.rows().texts(labels.IMAGE))))


def kind_of(star: StarInput, rows: Rows, listing: Listing, checks: FileChecks) -> str:
    """One of boxes, stacks, series and images. Columns that the files contradict are removed."""
    header = checks.usual_header(lambda header: header.shape[0] == header.shape[1])
    dimensions = _dimensions(rows)
    is_tomography = listing.transfers is not None or any(label in rows for label in _DEPTH_LABELS)
    name = uncompressed_name(listing.boxes.paths[0])
    if (listing.boxes.slots != WHOLE_FILE).any():
        if (header and header.stacked_sections) or dimensions == 3 or listing.transfers:
            return "boxes"
        if _is_series(rows):
            return "series"
        has_ctfs = "rlnDefocusU" in rows and not is_tomography
        too_few_cubes = (
            header is not None
            and name.endswith(".mrcs")
            and (
                header.shape[0] % header.shape[1] > 0
                or listing.boxes.slots.max() >= header.shape[0] // header.shape[1]
            )
        )
        return "images" if dimensions == 2 or has_ctfs or too_few_cubes else "boxes"
    says_stacks = (
        (first_value(star.tables, labels.ARE_STACKS) or "").lower() in ("1", "true")
        or (dimensions == 2 and is_tomography)
        or (labels.VISIBLE in rows and dimensions != 3)
        or name.endswith("_stack2d.mrcs")
    )
    if header and header.shape[0] == 1 and not says_stacks:
        return "images"
    if not (says_stacks or dimensions == 2):
        return "boxes"
    if header and _holds_boxes(header, name, rows, listing):
        _forget_stacks(star, listing)
        return "boxes"
    return "stacks" if says_stacks else "images"


def _dimensions(rows: Rows) -> int | None:
    stated = rows.own([labels.DIMENSIONS])
    if rows.optics is not None:
        wanted = [values.GROUP, labels.DIMENSIONS]
        stated = values.join_optics(rows.own(wanted), rows.optics.own(wanted))
    found = stated.get(labels.DIMENSIONS, np.zeros(1))
    return 2 if (found == 2).any() else 3 if (found == 3).any() else None


def warp_b_label(rows: Rows) -> str:
    """The column with a particle series' B factors in Warp's sign, also in a list of ours."""
    return labels.WARP_B_FACTOR if labels.WARP_B_FACTOR in rows.table else B_FACTOR


def _is_series(rows: Rows) -> bool:
    """RELION's lists have these columns too, but with other group names and B factors."""
    if not all(label in rows.table for label in (SERIES_GROUP, B_FACTOR, SCALE)):
        return False
    groups = rows.texts(SERIES_GROUP)
    weights = rows.vectors([warp_b_label(rows), SCALE])
    weights[:, 1] = abs(weights[:, 1])  # The scale's sign is the contrast.
    are_dose_weights = (weights[:, 0] <= 0).all() and np.ptp(weights, axis=0).any()
    if not are_dose_weights or all(map(_SERIES_NAME.fullmatch, set(groups))):
        return bool(are_dose_weights)
    if "rlnMicrographName" not in rows.table:
        return False
    # Under any other names, a particle's tilts each have a micrograph and a weight of their own.
    images = set(zip(groups, rows.texts("rlnMicrographName"), strict=True))
    weighted = set(zip(groups, map(tuple, weights.tolist()), strict=True))
    return len(images) == len(groups) and len(weighted) >= 2 * len(set(groups))


def _holds_boxes(header: Header, name: str, rows: Rows, listing: Listing) -> bool:
    """A stack can have as many tilts as pixels a side, so a cube alone does not decide."""
    if len(set(header.shape)) > 1 or name.endswith(".mrcs"):
        return False
    if listing.transfers or labels.VISIBLE not in rows.table:
        return True
    marks = set(rows.texts(labels.VISIBLE))
    return any(header.shape[0] not in (text.count(",") + 1, text.count("1")) for text in marks)


def _forget_stacks(star: StarInput, listing: Listing) -> None:
    """Warp's --3d export keeps the columns of a list that was once 2-D."""
    stale = [labels.ARE_STACKS, labels.VISIBLE, labels.DIMENSIONS, values.PREMULTIPLIED]
    found = [label for label in stale if any(label in table for table in star.tables)]
    listing.warnings.append(
        f"The columns of {star.name} describe 2-D images, but its files are 3-D boxes. The files "
        f"are trusted, and these columns are ignored: {', '.join(found)}."
    )
    listing.premultiplied = False
    for table in star.tables:
        table.remove(found)
    star.tables = [table for table in star.tables if table.labels]
