"""State that lets an interrupted run go on."""

import hashlib
import time
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.errors import InputError

_KIND, _VERSION = "aspire-orbit checkpoint", 1
_SECONDS_OF_WORK_PER_SECOND_SAVING = 30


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

    def __init__(self, path: str | PathLike[str] | None, describe_run: Callable[[], str]) -> None:
        self._path = None if path is None else Path(path)
        self._token = "" if path is None else describe_run()
        self._due = time.monotonic() + 1

    def load(self) -> Mapping[str, np.ndarray] | None:
        if self._path is None:
            return None
        try:
            arrays = storage.load_arrays(self._path, _KIND, _VERSION)
            return arrays if str(arrays["token"]) == self._token else None
        except InputError:  # Absent or damaged: the work is done again.
            return None

    def save(self, state: Callable[[], Mapping[str, Any]], now: bool = False) -> None:
        """Saves as often as takes only a few percent of the time."""
        started = time.monotonic()
        if self._path is None or (started < self._due and not now):
            return
        storage.save_arrays(self._path, _KIND, _VERSION, {"token": self._token, **state()})
        finished = time.monotonic()
        self._due = finished + (finished - started) * _SECONDS_OF_WORK_PER_SECOND_SAVING
