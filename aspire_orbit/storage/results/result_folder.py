"""Publishing a set of result files together, so that a killed run harms no old result."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.atomic import atomic_write, refuse_existing
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.results.published import Published


class ResultFolder:
    """Results are written to `staging`, then moved to `folder` by renames alone.

    The last of `names` is absent while files move, so its presence vouches for the rest.
    `names` may include files that only some runs write, and folders, which move as one.
    """

    def __init__(self, folder: PathLike, names: Sequence[str]) -> None:
        self.folder = Path(folder)
        self.names = tuple(names)
        self.staging = self.folder / ".staging"
        self._marker = self.folder / ".staged.json"
        self._published = Published(self.folder)

    def refuse_existing(self, names: Sequence[str], overwrite: bool) -> None:
        """Raise `InputError` if publishing `names` would replace something that must stay.

        A folder is replaced only if it is as a run of ours left it.
        """
        for name in names:
            if not (self.folder / name).is_dir():
                refuse_existing([self.folder / name], overwrite)
            elif not self._published.holds(name):
                raise InputError(
                    f"{self.folder / name} is a folder that was not written by a run or has "
                    "changed since, so it is never replaced. Move it, or choose another output."
                )
            elif not overwrite:
                raise InputError(
                    f"{self.folder / name} exists. Choose another output, or pass --overwrite."
                )

    def begin(self) -> None:
        """Make `staging`, empty."""
        self._make_folder()
        self.close()
        self.staging.mkdir()

    def publish(self, token: str) -> None:
        """Move the staged files into place, and remove our own earlier results among `names`."""
        staged = [name for name in self.names if (self.staging / name).exists()]
        self._published.add({name: self.staging / name for name in staged})
        with atomic_write(self._marker) as file:
            file.write(json.dumps({"token": token, "staged": staged}).encode())
        self._move(staged)

    def finish_interrupted(self, token: str) -> bool:
        """Complete a `publish(token)` that was not closed. False if there is none."""
        try:
            marker = json.loads(self._marker.read_bytes())
            is_same_run = marker["token"] == token
            staged = [name for name in self.names if name in marker["staged"]]
        except (OSError, ValueError, KeyError, TypeError):
            return False
        none_lost = all((self.staging / n).exists() or (self.folder / n).exists() for n in staged)
        if not (is_same_run and none_lost):
            return False
        self._move(staged)
        return True

    def close(self) -> None:
        """Remove `staging` and the record of the last `publish`."""
        # The marker goes first: it must never vouch for a staging folder that is half removed.
        self._marker.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(self.staging)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make `folder` and keep other live runs out of it, where the system has locks."""
        self._make_folder()
        path = self.folder / ".lock"
        with open(path, "ab") as file:
            if _is_held_elsewhere(file, path):
                raise InputError(
                    f"Another run is writing to {self.folder}. "
                    "Wait for it, or choose another output folder."
                )
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {self.folder} cannot be made: {error.strerror}. "
                "Choose another output folder."
            ) from error

    def _move(self, staged: Sequence[str]) -> None:
        waiting = [name for name in staged if (self.staging / name).exists()]
        for name in reversed(self.names):
            is_stale = name not in staged and self._published.holds(name)
            if is_stale or (name == self.names[-1] and name in waiting):
                self._remove(name)
        for name in waiting:
            if (self.staging / name).is_dir():  # A rename cannot replace a folder.
                self._remove(name)
            os.replace(self.staging / name, self.folder / name)

    def _remove(self, name: str) -> None:
        """A folder of ours goes by one rename, so that it is never seen half removed."""
        path = self.folder / name
        if path.is_dir() and self._published.holds(name):
            os.replace(path, Path(tempfile.mkdtemp(dir=self.staging), name))
        else:
            path.unlink(missing_ok=True)


def _is_held_elsewhere(file: BinaryIO, path: Path) -> bool:
    """Try to lock `file`. The system drops the lock when its process dies."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # A run that held the lock a moment ago has unlinked the file that was opened here.
        return not os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return True
    except (ImportError, OSError):
        return False
