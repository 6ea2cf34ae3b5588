"""Telling several inputs from one."""

import os
from typing import Any

from aspire_orbit.errors import InputError


def listed_inputs(given: Any) -> list[Any]:
    """The paths of a list or a tuple of paths. Anything else is one input."""
    is_paths = isinstance(given, list | tuple) and all(
        isinstance(each, str | os.PathLike) for each in given
    )
    if not (is_paths and given):
        return [given]
    for path in map(os.fspath, given if len(given) > 1 else ()):
        if path.lower().endswith(".npz"):
            raise InputError(
                f"{path} is a moments file, which cannot be one of several inputs. Join moments "
                "with `aspire-orbit merge`, and give lists with theirs as --moments."
            )
    return list(given)
