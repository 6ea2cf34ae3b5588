"""The steps of opening that all kinds of list share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.accounting import name_rows
from aspire_orbit.storage.lists.file_checks import MISSING
from aspire_orbit.storage.lists.listing import FileColumn, Listing, Source, name_row
from aspire_orbit.storage.lists.particle_list import SKIP_BAD, ParticleList
from aspire_orbit.storage.lists.stored_grids import StoredGrids
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.values import PREMULTIPLIED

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


def shared_fields(
    listing: Listing, options: Options, stored: StoredGrids, dimensions: int
) -> dict[str, Any]:
    """The fields of a `ParticleList` with one particle a row, but for its facts."""
    columns: dict[str, FileColumn | np.ndarray] = {labels.IMAGE: listing.boxes}
    if listing.transfers:
        columns[labels.CTF] = listing.transfers
    grid, is_mixed = stored.shared(), len(stored.grids) > 1
    optics: dict[str, float | np.ndarray] = {
        "rlnImagePixelSize": stored.pixel_sizes if is_mixed else grid.pixel_size,
        "rlnImageSize": stored.sizes if is_mixed else grid.size,
        labels.DIMENSIONS: dimensions,
    }
    if listing.premultiplied:
        optics[PREMULTIPLIED] = 1
    files, writer = (list(listing.star.files), listing.star.writer) if listing.star else ([], None)
    return {
        "path": options.path,
        "name": listing.name,
        "size": grid.size,
        "pixel_size": grid.pixel_size,
        "stored": stored,
        "rows": np.arange(len(listing.boxes.files)),
        "total_rows": len(listing.boxes.files),
        "halves": listing.halves,
        "premultiplied": listing.premultiplied,
        "names_digest": listing.names_digest,
        "source": Source(
            listing.star,
            files,
            columns,
            optics=optics,
            origin_pixels=stored.pixel_sizes if is_mixed else None,
            writer=writer,
        ),
        "warnings": listing.warnings,
    }


def warn_of_repeats(listing: Listing, volume_ids: np.ndarray) -> None:
    """Warn of rows that name the same box."""
    if repeats := len(volume_ids) - int(volume_ids.max()) - 1:
        listing.warnings.append(
            f"{repeats:,} rows of {listing.name} name a box that an earlier row names. "
            "Such rows share a half set, and add nothing to the resolution."
        )
