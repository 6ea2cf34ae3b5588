"""Reading with the libraries of other programs."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from aspire_orbit.storage.files.streams import FileFault, open_decompressed

_LONGEST_CAUSE = 200


def from_extra(module: str, extra: str) -> ModuleType:
    """A module that an extra installs. Without it, a `FileFault` says how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FileFault(
            f"needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Install it with: pip install 'aspire-orbit[{extra}]'"
        ) from error


@contextmanager
def parsed_as(kind: str) -> Iterator[None]:
    """Turns whatever a library raises on a file that is no `kind` into a `FileFault`."""
    try:
        yield
    except (FileFault, OSError, MemoryError):
        raise
    except Exception as error:
        raise FileFault(
            f"is not a valid {kind} ({_cause(error)}). Write or copy it again"
        ) from error


def read_json_object(path: str) -> dict[str, Any]:
    """The names and values of a JSON file. Failures are among `streams.FAULTS`."""
    with open_decompressed(path) as file, parsed_as("JSON file"):
        content = json.load(file)
    if not isinstance(content, dict):
        raise FileFault("holds no JSON object, with names and values. Check the path")
    return content


def _cause(error: Exception) -> str:
    """One line, also of pydantic's long lists."""
    text = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
    if callable(errors := getattr(error, "errors", None)):
        first = errors()[0]
        text = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    return " ".join(text.split())[:_LONGEST_CAUSE] or type(error).__name__
