"""The record of which files in a folder our own runs wrote."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from aspire_orbit.storage.files.atomic import atomic_write

RESULT_MAP = re.compile(r"(map|half[12]|mask|class_[0-9]+(_?[a-z]+_?[12]?)?)(_unfil)?\.mrc")
_DAMAGE = (OSError, ValueError, KeyError, TypeError, AttributeError)
# What folders without a record hold, in the order in which it was written.
_UNRECORDED = (
    *("map.mrc", "half1.mrc", "half2.mrc", "moments.npz", "distribution.npz"),
    *("particles.star", "report.html", "summary.json"),
)


class Published:
    """Knows a file by its name and hash, so that one that was edited or replaced is the user's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / ".published.json"

    def holds(self, name: str) -> bool:
        """Whether the file or folder `name` is as a run of ours left it."""
        hashes = self._read().get(name, [])
        return bool(hashes) and _hash(self._folder / name) in hashes

    def add(self, files: Mapping[str, Path]) -> None:
        """Record `files` under their names. Those that they will replace stay known meanwhile."""
        earlier = self._read() if self._path.exists() else self._unrecorded()
        record = {
            name: [found]
            for name, hashes in earlier.items()
            if (found := _hash(self._folder / name)) in hashes
        }
        for name, path in files.items():
            record[name] = sorted({*record.get(name, []), _hash(path)})
        with atomic_write(self._path) as file:
            file.write(json.dumps(record).encode())

    def _read(self) -> dict[str, list[str]]:
        try:
            record = json.loads(self._path.read_bytes())
            return {name: list(filter(None, hashes)) for name, hashes in record.items()}
        except _DAMAGE:
            return {}

    def _unrecorded(self) -> dict[str, list[str]]:
        """The results of a release that kept no record: our summary and the files of its time."""
        found = {}
        with suppress(*_DAMAGE):
            first, last = (self._folder / _UNRECORDED[at] for at in (0, -1))
            summary = json.loads(last.read_bytes())
            is_ours = "aspire-orbit" in summary["versions"]
            for name in _UNRECORDED if is_ours else ():
                path = self._folder / name
                if not path.exists() or (name == "particles.star" and not summary["refined"]):
                    continue
                if first.stat().st_mtime <= path.stat().st_mtime <= last.stat().st_mtime:
                    found[name] = list(filter(None, [_hash(path)]))
        return found


def _hash(path: Path) -> str:
    """Empty for anything but a readable plain file, or a folder of nothing else."""
    try:
        if path.is_dir() and not path.is_symlink():
            inside = {each.name: _hash(each) for each in sorted(path.iterdir())}
            digest = hashlib.sha256(json.dumps(inside).encode()).hexdigest()
            return digest if all(inside.values()) else ""
        if path.is_symlink() or not path.is_file():
            return ""
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
