"""State that lets an interrupted run go on."""

import copy
import hashlib
import time
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.errors import InputError

_KIND, _NEWEST_VERSION = "aspire-orbit checkpoint", 3
_SECONDS_OF_WORK_PER_SECOND_SAVING = 30
_ALWAYS_SAVED_BYTES = 2**24
_BYTES_PER_SECOND_OF_WORK = 2**21  # Saving more would take over a few percent of the time.


def digest(*parts: Any) -> str:
    """A hash of arrays and of anything with a faithful `repr`."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()


class Checkpoint:
    """One file of arrays that is only ever read back for the same input and options.

    With no path it keeps nothing, and `describe_run` is never called.
    """

    def __init__(
        self, path: str | PathLike[str] | None, describe_run: Callable[[], str], version: int = 1
    ) -> None:
        self._version = version
        self._path = None if path is None else Path(path)
        self._token = "" if path is None else describe_run()
        self._saved_at = time.monotonic()
        self._due = self._saved_at + 1

    @property
    def is_kept(self) -> bool:
        return self._path is not None

    def load(self) -> Mapping[str, np.ndarray] | None:
        """The saved arrays, or None unless they are of this input, options and version."""
        if self._path is None:
            return None
        try:
            arrays = storage.load_arrays(self._path, _KIND, _NEWEST_VERSION)
            is_ours = (str(arrays["token"]), int(arrays["format_version"])) == (
                self._token,
                self._version,
            )
            return arrays if is_ours else None
        except InputError:  # Absent or damaged: the work is done again.
            return None

    def is_worth_saving(self, size: int) -> bool:
        """Whether the work since the last save justifies writing so many bytes."""
        seconds = time.monotonic() - self._saved_at
        return size < max(_ALWAYS_SAVED_BYTES, seconds * _BYTES_PER_SECOND_OF_WORK)

    def save(self, state: Callable[[], Mapping[str, Any]], now: bool = False) -> None:
        """Saves as often as takes only a few percent of the time."""
        started = time.monotonic()
        if self._path is None or (started < self._due and not now):
            return
        storage.save_arrays(self._path, _KIND, self._version, {"token": self._token, **state()})
        self._saved_at = finished = time.monotonic()
        self._due = finished + (finished - started) * _SECONDS_OF_WORK_PER_SECOND_SAVING


class Stages:
    """Steps that each give some arrays, and are not run again once a checkpoint holds those."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._prefix = checkpoint, ""
        self._arrays = {k: v for k, v in (checkpoint.load() or {}).items() if "/" in k}

    def within(self, name: str) -> "Stages":
        """The same, with names of their own."""
        inner = copy.copy(self)
        inner._prefix = f"{self._prefix}{name} "
        return inner

    def get(self, name: str, compute: Callable[[], Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """The arrays of a stage: those saved, or else computed and then saved.

        Once the stages are large, a quick one may wait to be saved with the next.
        """
        prefix = f"{self._prefix}{name}/"
        if saved := {
            k.removeprefix(prefix): v for k, v in self._arrays.items() if k.startswith(prefix)
        }:
            return saved
        arrays = {key: np.asarray(values) for key, values in compute().items()}
        if self._checkpoint.is_kept:
            self._arrays |= {prefix + key: values for key, values in arrays.items()}
            if self._checkpoint.is_worth_saving(sum(each.nbytes for each in self._arrays.values())):
                self._checkpoint.save(lambda: self._arrays, now=True)
        return arrays


def stored_version(path: Path) -> int | None:
    """The format version of a checkpoint, if there is a readable one."""
    try:
        return int(storage.load_arrays(path, _KIND, _NEWEST_VERSION)["format_version"])
    except InputError:
        return None
