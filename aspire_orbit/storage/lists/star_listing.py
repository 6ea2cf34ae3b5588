"""The stored particles of a STAR file, in any of RELION's and Warp's layouts."""

import os

import numpy as np

from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.lists.listing import FileColumn, Listing, digest
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.poses import POSE_LABELS
from aspire_orbit.storage.star.rows import Rows


def list_star(star: StarInput, rows: Rows, data_folder: PathLike | None) -> Listing:
    """The files that a list names, and what it says of all of them."""
    rows.load([*values.SETTING_LABELS, *POSE_LABELS, *labels.COORDINATES, *labels.CENTRED])
    settings = rows.own(values.SETTING_LABELS)
    if rows.optics is not None:
        settings = values.join_optics(settings, rows.optics.own(values.SETTING_LABELS))
    stated_grids = values.stated_grids(settings, len(rows))
    columns = star.particles.columns([labels.IMAGE, labels.CTF])
    locator = Locator(star.name, data_folder, star.warnings)
    listing = Listing(
        name=star.name,
        names_digest=digest(columns[labels.IMAGE]),
        boxes=FileColumn.from_names(columns.pop(labels.IMAGE), locator.locate),
        stated_grids=stated_grids,
        halves=star.halves(),
        premultiplied=values.is_premultiplied(settings),
        star=star,
        warnings=star.warnings,
    )
    if not all(map(values.is_absent, columns.get(labels.CTF, []))):
        listing.transfers = FileColumn.from_names(columns.pop(labels.CTF), locator.locate)
    if listing.boxes.counts_from_zero:
        star.warnings.append(
            f"{star.name} numbers each stack from 0, where RELION starts at 1. "
            "0@ is read as the first."
        )
    return listing


def tomograms_of(listing: Listing, rows: Rows | None) -> tuple[np.ndarray, list[str]]:
    """Each row's tomogram and their names: by the list, or else by the folder of its file."""
    for label in (labels.TOMOGRAM, labels.MICROGRAPH):
        if rows is not None and label in rows.table:
            return numbered(rows.texts(label))
    of_file, folders = numbered(map(os.path.dirname, listing.boxes.paths))
    short = [os.path.basename(folder) for folder in folders]
    return of_file[listing.boxes.files], short if len(set(short)) == len(short) else folders
