"""Settling the box and pixel size of a list's rows, and checking their files against those."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.limits import MIN_BOX_SIZE
from aspire_orbit.storage.lists.checking import Options, file_faults, refuse_faults
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.listing import Listing
from aspire_orbit.storage.lists.stored_grids import StoredGrids
from aspire_orbit.storage.star.pixel_size import HEADER, OPTICS, OPTION, agree, choose_pixel_size
from aspire_orbit.storage.star.values import StatedGrid
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.resampling import Grid

Side = Callable[[Header], int]


@dataclass(frozen=True)
class _Part:
    """The rows for which a list states one box and pixel size."""

    stated: StatedGrid
    rows: np.ndarray
    checks: FileChecks
    header: Header
    size: int


class GridChecks:
    """`side` gives a file's box size, or refuses the file. Within a part, most files decide."""

    def __init__(self, listing: Listing, checks: FileChecks, side: Side) -> None:
        self._listing, self._parts = listing, []
        for stated in listing.stated_grids:
            rows = np.arange(len(listing.boxes.files)) if stated.rows is None else stated.rows
            own = checks if stated.rows is None else FileChecks(listing.boxes.take(rows))
            if header := own.usual_header(lambda header: (side(header), header.pixel_size)):
                self._parts.append(_Part(stated, rows, own, header, side(header)))
        if not self._parts:
            causes = checks.faults(lambda header, _: 0 * side(header))
            total = len(listing.boxes.files)
            refuse_faults(file_faults(listing.boxes, causes, listing.name), total, False)
            raise InputError(f"No file of {listing.name} can be read. Check them.")
        self._choices = np.full(len(listing.boxes.files), -1)
        for number, part in enumerate(self._parts):
            self._choices[part.rows] = number
            if part.size < MIN_BOX_SIZE:
                raise InputError(
                    f"The boxes of {listing.name} are {part.size} voxels wide, below the limit of "
                    f"{MIN_BOX_SIZE}. Extract them with less binning."
                )
        if len(unread := np.flatnonzero(self._choices < 0)):
            # No file of these can be read, which `faults` says of each.
            first, own = self._parts[0], FileChecks(listing.boxes.take(unread))
            self._parts.append(_Part(first.stated, unread, own, first.header, first.size))
            self._choices[unread] = len(self._parts) - 1

    @property
    def sizes(self) -> np.ndarray:
        """`(rows,)` the box size that each row's file must have."""
        return np.array([part.size for part in self._parts])[self._choices]

    def faults(self, check: Callable[[Header, int, int], int]) -> dict[int, str]:
        """As `FileChecks.faults`, for a `check` that also takes the box size."""
        return {
            part.rows.item(row): cause
            for part in self._parts
            for row, cause in part.checks.faults(
                lambda header, slot, size=part.size: check(header, slot, size)  # type: ignore[misc]
            ).items()
        }

    def settle(
        self, options: Options, fallback: np.ndarray | None = None
    ) -> tuple[StoredGrids, bool]:
        """The rows' grids, and whether only the headers state the pixel size.

        `fallback` has each row's pixel size in Å, for a list with no rlnImagePixelSize.
        """
        listing, grids, sources = self._listing, [], set()
        if options.pixel_size and self._has_several_pixel_sizes():
            raise InputError(
                f"{listing.name} has several pixel sizes, so {OPTION} cannot apply to all. Correct "
                "the one that is wrong in the list."
            )
        for part in self._parts:
            stated = {**part.stated.pixel_sizes, OPTION: options.pixel_size}
            if fallback is not None and OPTICS not in stated:
                stated[OPTICS] = _one_of(fallback[part.rows], listing.name)
            stated[HEADER] = part.header.pixel_size
            sources.add(source := choose_pixel_size(stated, listing.name, listing.warnings))
            grids.append(Grid(part.size, float(stated[source] or 0)))
            if part.stated.size not in (None, part.size):
                listing.warnings.append(
                    f"rlnImageSize in {listing.name} is {part.stated.size}, but the boxes are "
                    f"{part.size} voxels wide. If they were rescaled, give {OPTION}."
                )
        distinct = tuple(dict.fromkeys(grids))
        choices = np.array([distinct.index(grid) for grid in grids])[self._choices]
        stored = StoredGrids(distinct, choices)
        if len(distinct) > 1:
            shared, boxes = (
                stored.shared(),
                f"{listing.name} has boxes of {', '.join(map(str, distinct))}",
            )
            if shared.size < MIN_BOX_SIZE:
                raise InputError(f"{boxes}, which share only {shared}. Check the pixel sizes.")
            listing.warnings.append(
                f"{boxes}. They are cropped and downsampled to a common grid of {shared}. The maps "
                "are written on the first of these grids."
            )
        return stored, HEADER in sources

    def _has_several_pixel_sizes(self) -> bool:
        sizes = [next(iter(part.stated.pixel_sizes.values()), 0) for part in self._parts]
        return not agree(min(sizes), max(sizes))


def _one_of(pixel_sizes: np.ndarray, name: str) -> float:
    if not agree(pixel_sizes.min(), pixel_sizes.max()):
        raise InputError(
            f"{name} has pixels of {pixel_sizes.min():g} to {pixel_sizes.max():g} Å by its "
            f"binning. Give each optics group its {OPTICS}."
        )
    return float(f"{pixel_sizes[0]:.6g}")
