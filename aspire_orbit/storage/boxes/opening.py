"""From the rows that name boxes to a checked list."""

from functools import partial

import numpy as np

from aspire_orbit.storage.boxes import contents
from aspire_orbit.storage.boxes.box_list import BoxList
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.lists.checking import Fault, Options
from aspire_orbit.storage.lists.facts import ParticleFacts
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.grid_checks import GridChecks
from aspire_orbit.storage.lists.listing import Listing
from aspire_orbit.storage.lists.star_listing import tomograms_of
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import ListedPoses, read_poses, turned
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.values import PREMULTIPLIED
from aspire_orbit.storage.volumes.headers import Header


def open_boxes(listing: Listing, rows: Rows | None, boxes: FileChecks, options: Options) -> BoxList:
    """Check the boxes and CTFs of `listing`, whose STAR columns, if it has any, are `rows`."""
    if rows is not None and len(np.unique(rows.lenient(PREMULTIPLIED, 0) > 0)) > 1:
        raise FileFault(f"mixes groups with and without {PREMULTIPLIED}. Make a list for each")
    grids, total = (
        GridChecks(listing, boxes, lambda header: header.cubes[1]),
        len(listing.boxes.files),
    )
    faults = checking.file_faults(listing.boxes, grids.faults(contents.check_box), listing.name)
    transfers, layout, hint = None, None, ""
    if listing.transfers:
        transfers = FileChecks(listing.transfers)
        layout, transfer_faults = _check_transfers(listing, transfers, grids.sizes)
        hint = "" if faults else f" To go on without CTFs, remove the {labels.CTF} column."
        faults = transfer_faults | faults
    checking.refuse_faults(faults, total, options.skip_bad, hint)

    stored, is_from_header = grids.settle(options)
    volume_ids = boxes.volume_ids()
    checking.warn_of_repeats(listing, volume_ids)
    listing.premultiplied |= layout == "weights"
    poses, positions = ListedPoses(None, None, np.zeros((total, 3)), None), None
    if rows is not None:
        poses = read_poses(rows, stored.pixel_sizes, listing.name, listing.warnings)
        positions = _positions(rows, poses, stored.pixel_sizes)
    tomograms, names = tomograms_of(listing, rows)
    particles = BoxList(
        **checking.shared_fields(listing, options, stored, dimensions=3),
        facts=ParticleFacts(tomograms, names, positions, *poses.in_box(), volume_ids),
        turned=rows is not None
        and any(np.nan_to_num(a).any() for a in rows.own(labels.TURNS).values()),
        transfer_layout=layout,
        boxes=boxes.volumes(),
        transfers=transfers.volumes() if transfers else None,
        pixel_size_is_from_header=is_from_header,
    )
    return checking.leaving_out(particles, faults)


def _check_transfers(
    listing: Listing, transfers: FileChecks, sizes: np.ndarray
) -> tuple[str, dict[int, Fault]]:
    """The usual layout of the CTFs, and the rows whose CTF is unusable."""
    usual = transfers.usual_header(contents.transfer_layout)
    layout = contents.transfer_layout(usual) if usual else "cube"
    if usual and (side := usual.zyx_shape[1]) > (size := sizes.max()):
        listing.warnings.append(
            f"The CTF volumes of {listing.name} are for a box of {side}, and the boxes are {size} "
            "wide. They are taken to have one pixel size, as when RELION crops the boxes."
        )

    def check(header: Header, slot: int, size: int) -> int:
        sections = contents.check_transfer(header, slot, size)
        if (contents.transfer_layout(header) == "weights") != (layout == "weights"):
            raise FileFault(
                "has another layout than the other CTFs: weights of premultiplied boxes and "
                "plain CTFs do not mix. Make a list for each"
            )
        return sections

    causes: dict[int, str] = {}
    for size in np.unique(sizes).tolist():
        rows = np.flatnonzero(sizes == size)
        own = transfers if len(rows) == len(sizes) else FileChecks(transfers.column.take(rows))
        causes |= {
            rows.item(row): why for row, why in own.faults(partial(check, size=size)).items()
        }
    return layout, checking.file_faults(transfers.column, causes, listing.name)


def _positions(rows: Rows, poses: ListedPoses, pixel_sizes: np.ndarray) -> np.ndarray | None:
    """(rows, 3) Å. Coordinates count pixels of the tilt series if it is stated, or of the boxes."""
    is_centred = rows.has(labels.CENTRED)
    if not (is_centred or rows.has(labels.COORDINATES)):
        return None
    wanted = labels.CENTRED if is_centred else labels.COORDINATES
    places = np.stack([rows.lenient(label) for label in wanted], axis=1)
    if abs(places).max() <= 1:  # placeholders, or shares of a tomogram of unknown size
        return None
    if not is_centred:
        has_unit = labels.SERIES_PIXEL in rows
        places *= (rows.lenient(labels.SERIES_PIXEL) if has_unit else pixel_sizes)[:, None]
    return None if np.isnan(places).any() else places - turned(poses.turns, poses.origins)
