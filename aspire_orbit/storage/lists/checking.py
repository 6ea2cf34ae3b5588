"""The steps of opening that all kinds of list share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.limits import MIN_BOX_SIZE
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.accounting import name_rows
from aspire_orbit.storage.lists.file_checks import MISSING, FileChecks
from aspire_orbit.storage.lists.listing import FileColumn, Listing, Source, name_row
from aspire_orbit.storage.lists.particle_list import SKIP_BAD, ParticleList
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.pixel_size import HEADER, OPTION, choose_pixel_size
from aspire_orbit.storage.star.values import PREMULTIPLIED
from aspire_orbit.storage.volumes.headers import Header

_List = TypeVar("_List", bound=ParticleList)
_ROWS_NAMED = 8


@dataclass(frozen=True)
class Options:
    """The arguments of `open_particles`."""

    path: PathLike
    pixel_size: float | None
    data_folder: PathLike | None
    skip_bad: bool
    tomograms: PathLike | None
    box: int | None
    object: str | None = None


class Fault(NamedTuple):
    """Why a row cannot be used."""

    message: str
    reason: str  # a few words, for the list of rejected rows


def file_faults(column: FileColumn, causes: Mapping[int, str], name: str) -> dict[int, Fault]:
    """The faults of the rows whose file in `column` has one of `causes`."""
    return {
        row: Fault(
            f"{name_row(column.paths[column.files[row]], column.slots.item(row), row, name)} "
            f"{cause}.",
            "missing file" if cause == MISSING else "unusable file",
        )
        for row, cause in causes.items()
    }


def refuse_faults(faults: Mapping[int, Fault], total: int, skip_bad: bool, hint: str = "") -> None:
    """Raise one `InputError` for all `faults`, unless they may be skipped and some rows remain."""
    if not faults or (skip_bad and len(faults) < total):
        return
    rows = sorted(faults)
    first = faults[rows[0]].message
    if len(rows) == total:
        raise InputError(f"{first} None of the {total:,} rows can be used.{hint}")
    if len(rows) > 1:
        named = ", ".join(str(row + 1) for row in rows[:_ROWS_NAMED])
        more = " and more" if len(rows) > _ROWS_NAMED else ""
        first += f" In all, {len(rows):,} rows cannot be used: {named}{more}."
    raise InputError(f"{first} {SKIP_BAD}")


def leaving_out(
    particles: _List, faults: Mapping[int, Fault], reasons: Mapping[int, str] | None = None
) -> _List:
    """A whole list less the rows that have `faults`, or other `reasons` to go."""
    gone = {**(reasons or {}), **{row: fault.reason for row, fault in faults.items()}}
    sharing: dict[str, list[int]] = {}
    for row in sorted(faults):
        sharing.setdefault(faults[row].message, []).append(row)
    # One lost tomogram is one message, which must still account for each of its rows.
    particles.skipped = [
        f"{message} Its {len(rows):,} rows are skipped: {name_rows(rows)}." if rows[1:] else message
        for message, rows in sharing.items()
    ]
    particles.left_out = dict(sorted(gone.items()))
    return particles.take(np.delete(particles.rows, list(gone))) if gone else particles


def usual_header(listing: Listing, checks: FileChecks, side: Callable[[Header], int]) -> Header:
    """A header of the list's usual files. `side` gives a file's box size, or refuses the file."""
    header = checks.usual_header(lambda header: (side(header), header.pixel_size))
    if header is None:
        causes = checks.faults(lambda header, _: 0 * side(header))
        refuse_faults(
            file_faults(checks.column, causes, listing.name), len(checks.column.files), False
        )
        raise InputError(f"No file of {listing.name} can be read. Check them.")
    if side(header) < MIN_BOX_SIZE:
        raise InputError(
            f"The boxes of {listing.name} are {side(header)} voxels wide, below the limit of "
            f"{MIN_BOX_SIZE}. Extract them with less binning."
        )
    return header


def settle_pixel_size(listing: Listing, options: Options, header: Header) -> tuple[float, bool]:
    """The pixel size in Å, and whether only the headers state it."""
    stated = {**listing.pixel_sizes, OPTION: options.pixel_size, HEADER: header.pixel_size}
    source = choose_pixel_size(stated, listing.name, listing.warnings)
    return float(stated[source] or 0), source == HEADER


def shared_fields(
    listing: Listing, options: Options, size: int, pixel_size: float, dimensions: int
) -> dict[str, Any]:
    """The fields of a `ParticleList` with one particle a row, but for its facts."""
    columns: dict[str, FileColumn | np.ndarray] = {labels.IMAGE: listing.boxes}
    if listing.transfers:
        columns[labels.CTF] = listing.transfers
    optics = {"rlnImagePixelSize": pixel_size, "rlnImageSize": size, labels.DIMENSIONS: dimensions}
    if listing.premultiplied:
        optics[PREMULTIPLIED] = 1
    files = list(listing.star.files) if listing.star else []
    return {
        "path": options.path,
        "name": listing.name,
        "size": size,
        "pixel_size": pixel_size,
        "rows": np.arange(len(listing.boxes.files)),
        "total_rows": len(listing.boxes.files),
        "halves": listing.halves,
        "premultiplied": listing.premultiplied,
        "names_digest": listing.names_digest,
        "source": Source(listing.star, files, columns, optics=optics),
        "warnings": listing.warnings,
    }


def warn_of_oddities(listing: Listing, size: int, volume_ids: np.ndarray) -> None:
    """Warn of a stated size that the files do not have, and of rows that repeat a file."""
    if listing.stated_size not in (None, size):
        listing.warnings.append(
            f"rlnImageSize in {listing.name} is {listing.stated_size}, but the boxes are {size} "
            f"voxels wide. If they were rescaled, give {OPTION}."
        )
    if repeats := len(volume_ids) - int(volume_ids.max()) - 1:
        listing.warnings.append(
            f"{repeats:,} rows of {listing.name} name a box that an earlier row names. "
            "Such rows share a half set, and add nothing to the resolution."
        )
