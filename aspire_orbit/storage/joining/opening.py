"""Opening several lists as one. Each was first opened alone, so that its faults name it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import faults_named
from aspire_orbit.storage.joining.identities import joined_digest
from aspire_orbit.storage.joining.part import Part
from aspire_orbit.storage.joining.tables import centre_coordinates, join_tables
from aspire_orbit.storage.joining.tomograms import JoinedTomograms, PickSetWriter
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.neighbours import add_neighbours
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.lists.row_names import row_of
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.picks.opening import open_picks
from aspire_orbit.storage.picks.other_formats import Picks
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.picks.slips import Slip
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.pixel_size import OPTION, agree
from aspire_orbit.storage.tilts.optimisation_set import OptimisationSetWriter
from aspire_orbit.storage.tilts.series_list import SeriesList

Opener = Callable[[StarInput, Options], ParticleList]
_KINDS = {"stacks": "tilt stacks", "images": "single images"}
_SAME_PLACE = 0.01  # Å


def open_joined(lists: Sequence[ParticleList], options: Options, open_star: Opener) -> ParticleList:
    """`lists` were opened with `options`. `open_star` opens tables that name stored particles."""
    _refuse_unlike(lists)
    parts = []
    for number, opened in enumerate(lists, 1):
        with faults_named(opened.name):
            parts.append(Part.of(number, opened))
    with faults_named("One of the lists"):
        star = join_tables(parts)
    # The tables now say all that the options did.
    options = replace(options, path=star.name, pixel_size=None, data_folder=None, tomograms=None)
    reasons = _left_out(lists)

    def reopen() -> ParticleList:
        fresh = replace(star, warnings=[], files=[])  # Each list has given its own.
        if not isinstance(lists[0], PickList):
            return _without(open_star(fresh, options), reasons)
        with faults_named(star.name):
            voxels = replace(options, pixel_size=lists[0].pixel_size)
            return open_picks(Picks(fresh, None, reasons), voxels)

    joined = _in_place(reopen, star, lists)
    if lost := sorted(joined.left_out.keys() - reasons.keys()):
        raise InputError(
            f"The particle in {_row(joined, lost[0])} can be used alone, but not with the other "
            f"lists ({joined.left_out[lost[0]]}). Extract them alike, or give them one at a time."
        )
    joined = _Origins(star, lists).given_to(joined)
    joined.check_complete()
    add_neighbours(joined)
    return joined


def _refuse_unlike(lists: Sequence[ParticleList]) -> None:
    def kind(opened: ParticleList) -> str:
        is_series = isinstance(opened, SeriesList)
        return "particle series" if is_series else _KINDS.get(opened.kind, opened.kind)

    first = lists[0]
    for other in lists[1:]:
        if kind(other) != kind(first):
            raise InputError(
                f"{first.name} holds {kind(first)}, but {other.name} holds {kind(other)}. Only "
                "lists of one kind can be joined: give them one at a time."
            )
        if first.kind == "picks" and not agree(first.pixel_size, other.pixel_size):
            raise InputError(
                f"The tomograms of {first.name} have voxels of {first.pixel_size:g} Å, and those "
                f"of {other.name} of {other.pixel_size:g} Å. Reconstruct them alike, or give "
                f"{OPTION} if the headers are wrong."
            )
        if (_centred(first) is None) != (_centred(other) is None):
            raise InputError(
                f"Only one of {first.name} and {other.name} has coordinates, which set the "
                "defocus of tilt stacks. Give them in all lists."
            )


def _left_out(lists: Sequence[ParticleList]) -> dict[int, str]:
    """Why each list left rows out, by their number among all rows."""
    starts = np.cumsum([0, *(opened.total_rows for opened in lists)]).tolist()
    return {
        start + row: reason
        for start, opened in zip(starts, lists, strict=False)
        for row, reason in opened.left_out.items()
    }


def _without(joined: ParticleList, reasons: Mapping[int, str]) -> ParticleList:
    """The list less the rows that have `reasons` to go."""
    joined.left_out = dict(sorted({**joined.left_out, **reasons}.items()))
    return joined.take(np.flatnonzero(~np.isin(joined.rows, [*reasons]))) if reasons else joined


def _centred(opened: ParticleList) -> np.ndarray | None:
    return opened.whole_source().centred


def _in_place(
    reopen: Callable[[], ParticleList], star: StarInput, lists: Sequence[ParticleList]
) -> ParticleList:
    """The joined list, with each pick where its own list has it.

    The unit of coordinates follows from other columns and names, which the join may have changed.
    """
    if not (places := [its for opened in lists if (its := _centred(opened)) is not None]):
        return reopen()
    wanted = np.concatenate(places)

    def is_in_place(joined: ParticleList) -> bool:
        found, rows = _centred(joined), joined.rows
        return found is not None and np.allclose(found[rows], wanted[rows], 0, _SAME_PLACE)

    with suppress(InputError):
        if is_in_place(joined := reopen()) and joined.n == sum(opened.n for opened in lists):
            return joined
    centre_coordinates(star, wanted)
    joined = reopen()
    if isinstance(joined, PickList) and joined.n == sum(opened.n for opened in lists):
        alone = np.concatenate([its.centres for its in lists if isinstance(its, PickList)])
        if (is_moved := (abs(joined.centres - alone) > 1).any(1)).any():
            raise InputError(
                f"The pick in {_row(joined, joined.rows[is_moved][0])} would move in the joined "
                "list. Give all lists a tomograms.star with the same columns, or none."
            )
    return joined


def _row(joined: ParticleList, row: int) -> str:
    return row_of(joined.table_rows(np.array([row]))[0].item(0), joined.name)


class _Origins:
    """What the joined list must know of those that it came from."""

    def __init__(self, star: StarInput, lists: Sequence[ParticleList]) -> None:
        self._files, self._tomograms = star.files, star.tomograms
        self._parts = [(opened.names_digest, opened.total_rows) for opened in lists]
        self._names = [opened.name for opened in lists]
        self._skipped = [message for opened in lists for message in opened.skipped]
        self._warnings = [text for opened in lists for text in opened.warnings] + star.warnings
        self._unknown = {
            fact: None
            for fact in ("rotations", "normals")
            if any(getattr(opened.facts, fact) is None for opened in lists)
        }
        for opened in lists:
            writer = opened.whole_source().writer
            if writer and not isinstance(writer, OptimisationSetWriter):
                self._warnings.append(
                    f"Joined lists are written for RELION alone. For {writer.names[0]}, give "
                    f"{opened.name} by itself."
                )

    def given_to(self, joined: ParticleList, is_moved: bool = False) -> ParticleList:
        """`is_moved` says that a slip was undone, which makes it another list."""
        source = joined.whole_source()
        source.files, source.parts = self._files, self._parts
        if not is_moved:
            joined.names_digest = joined_digest(self._parts)
        joined.warnings, joined.skipped = [*dict.fromkeys(self._warnings)], self._skipped
        unknown: dict[str, Any] = self._unknown
        joined.facts = replace(joined.facts, **unknown)
        if isinstance(joined, PickList) and (reopen := joined.reopen):

            def with_slip_undone(slip: Slip) -> PickList:
                moved = self.given_to(reopen(slip), is_moved=True)
                assert isinstance(moved, PickList)
                return moved

            joined.reopen = with_slip_undone
            source.columns.pop(labels.TOMOGRAMS_FILE, None)
            if isinstance(self._tomograms, JoinedTomograms):
                source.writer = PickSetWriter(self._tomograms)
        return self._without_repeats(joined)

    def _without_repeats(self, joined: ParticleList) -> ParticleList:
        """Leaves out the particles that an earlier list has, and refuses a list of only such."""
        stops = np.cumsum([count for _, count in self._parts])
        owners = np.searchsorted(stops, joined.rows, side="right")
        _, firsts, of_row = np.unique(
            joined.facts.volume_ids, return_index=True, return_inverse=True
        )
        earlier = firsts[of_row]
        is_repeat = owners[earlier] != owners
        for owner in np.unique(owners[is_repeat]).tolist():
            repeats = np.flatnonzero(is_repeat & (owners == owner))
            first, again = (
                _row(joined, joined.rows[at]) for at in (earlier[repeats[0]], repeats[0])
            )
            if len(repeats) == np.sum(owners == owner):
                raise InputError(
                    f"Every particle of {self._names[owner]} is in an earlier list: {again} is "
                    f"{first}. Give each list once."
                )
            joined.warnings.append(
                f"{len(repeats):,} particles of {self._names[owner]} are in an earlier list, and "
                f"are used once: {again} is {first}."
            )
        rows = joined.rows[is_repeat].tolist()
        return _without(joined, dict.fromkeys(rows, "in an earlier list"))
