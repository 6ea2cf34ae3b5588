"""Finding bad files before the long pass, with one `stat` a file and very few opened."""

import os
import re
import stat
from array import array
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache

import numpy as np

from aspire_orbit.storage.files.streams import COMPRESSION_SUFFIXES, FAULTS, FileFault, explain
from aspire_orbit.storage.lists.facts import equal_ids
from aspire_orbit.storage.lists.listing import WHOLE_FILE, FileColumn, Volumes
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import TRUNCATED, VolumeFile

Check = Callable[[Header, int], int]

MISSING = "does not exist. Restore it, or give --data-folder if the files have moved"
_FROM_ZERO = re.compile("(^|/)0+@")
_UNREADABLE = -1
_VOTERS = 9  # Files whose headers vote on the box size, so that one odd file is the one blamed.


class FileChecks:
    """The lengths and times of a column's files, and what is wrong with its rows."""

    def __init__(self, column: FileColumn) -> None:
        self.column = column
        self._file_faults: dict[int, str] = {}
        self._probe = lru_cache(maxsize=4096)(self._open)
        self._inodes = array("Q")
        self.stamps = self._stat_all()  # (files, 2): length and modification time

    def usual_header(self, kind: Callable[[Header], Hashable]) -> Header | None:
        """A header of the commonest `kind` among some files spread over the list."""
        present = np.flatnonzero(self.stamps[:, 0] > 0)
        by_kind: dict[Hashable, Header] = {}
        votes: Counter[Hashable] = Counter()
        step = max(1, len(present) // _VOTERS)
        for file in (file for start in range(step) for file in present[start::step]):
            try:
                header = self._probe(file)[0]
                by_kind.setdefault(kind(header), header)
                votes[kind(header)] += 1
            except FAULTS:
                continue
            if votes.total() == _VOTERS:
                break
        return by_kind[votes.most_common(1)[0][0]] if votes else None

    def faults(self, check: Check) -> dict[int, str]:
        """The cause for each bad row. `check(header, slot)` gives the sections a row needs."""
        files, slots = self.column.files, self.column.slots
        is_whole = slots == WHOLE_FILE
        causes = dict(self._file_faults)
        whole_files = np.flatnonzero(np.bincount(files[is_whole]))
        causes.update(self._whole_file_faults(whole_files, check))
        is_bad = np.zeros(len(self.stamps), bool)
        is_bad[list(causes)] = True
        found = {int(r): causes[files[r]] for r in np.flatnonzero(is_whole & is_bad[files])}
        stacked = np.flatnonzero(~is_whole)
        for row in stacked[np.argsort(files[stacked], kind="stable")].tolist():
            file = int(files[row])
            if cause := self.fault(file, int(slots[row]), check):
                found[row] = cause
        return found

    def fault(self, file: int, slot: int, check: Check) -> str | None:
        """Why one file fails `check`, if it does."""
        if cause := self._file_faults.get(file):
            return cause
        try:
            header, sections = self._probe(file)
            return TRUNCATED if check(header, slot) > sections else None
        except FAULTS as error:
            return explain(error)

    def volumes(self) -> Volumes:
        """Where each row's volume is stored."""
        column = self.column
        paths = np.array(column.paths, dtype=object)[column.files]
        return Volumes(paths, column.slots, self.stamps[column.files])

    def volume_ids(self) -> np.ndarray:
        """(rows,) integers from 0, equal where rows name the same volume, also through links."""
        devices, inodes = np.array(self._inodes).reshape(-1, 2).T
        # Some file systems give every file the number 0.
        unnumbered = np.where(inodes == 0, np.arange(1, len(inodes) + 1), 0)
        files = equal_ids(devices, inodes, unnumbered, *self.stamps.T)
        return equal_ids(files[self.column.files], self.column.slots)

    def _stat_all(self) -> np.ndarray:
        """`(n, 2)`: each file's size and time of change. Faults and inodes are noted on the way."""
        stamps = array("q")
        for path in self.column.paths:
            try:
                status = os.stat(path)
                if not stat.S_ISREG(status.st_mode):
                    raise FileFault("is not a regular file. Correct the row")
                stamps.append(status.st_size)
                stamps.append(status.st_mtime_ns)
                self._inodes.extend((status.st_dev % 2**64, status.st_ino % 2**64))
            except (FileFault, OSError) as error:
                self._file_faults[len(stamps) // 2] = _stat_fault(path, error)
                stamps.extend((_UNREADABLE, 0))
                self._inodes.extend((0, 0))
        return np.array(stamps).reshape(-1, 2)

    def _whole_file_faults(self, files: np.ndarray, check: Check) -> Iterator[tuple[int, str]]:
        """One good file vouches for all of its length. Lengths of compressed files say nothing."""
        files = files[self.stamps[files, 0] != _UNREADABLE]
        files = files[np.argsort(self.stamps[files, 0], kind="stable")]
        vouched_for_compressed = False
        for alike in np.split(files, np.flatnonzero(np.diff(self.stamps[files, 0])) + 1):
            for file in alike:
                is_compressed = self.column.paths[file].endswith(COMPRESSION_SUFFIXES)
                if is_compressed and vouched_for_compressed:
                    continue
                if cause := self.fault(file, WHOLE_FILE, check):
                    yield int(file), cause
                elif is_compressed:
                    vouched_for_compressed = True
                else:
                    break

    def _open(self, file: int) -> tuple[Header, int]:
        with VolumeFile(self.column.paths[file]) as volume:
            return volume.header, volume.complete_sections()


def _stat_fault(path: str, error: Exception) -> str:
    if not isinstance(error, FileNotFoundError):
        return explain(error)
    if _FROM_ZERO.search(path):
        return (
            "has the number 0, but lists count from 1. If this one counts from 0, add 1 in all rows"
        )
    return MISSING
