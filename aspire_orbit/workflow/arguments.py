"""The types of the keywords that `reconstruct`, `relion_job` and `PoseRefiner` share."""

from collections.abc import Sequence
from numbers import Integral
from os import PathLike
from types import UnionType

import numpy as np

from aspire_orbit.errors import check_type
from aspire_orbit.source.arguments import check_flags, check_numbers

_KINDS: tuple[tuple[str, type | UnionType, str], ...] = (
    ("output data_folder tomograms checkpoint", str | PathLike | None, "a path"),
    ("ell_max shells box threads", Integral | None, "a whole number"),
    ("classes seed", Integral, "a whole number"),
    ("tilt_range", Sequence | np.ndarray | None, "a pair of angles"),
    ("poses", str, "a string"),
    ("command object", str | None, "a string"),
)
_NUMBERS = "diameter pixel_size noise_variance"
_FLAGS = "refine invert skip_bad keep_all trust_list phase_flipped overwrite progress verbose"


def check_options(**given: object) -> None:
    """Refuses a plain value of the wrong type. Other arguments are checked where they are
    opened."""
    if not hasattr(client := given.get("client"), "submit"):
        check_type("client", client, str | None, "a dask client or its scheduler's address")
    symmetry = given.get("symmetry")
    for group in symmetry if isinstance(symmetry, list | tuple) else [symmetry]:
        if not hasattr(group, "matrices"):  # As ASPIRE's groups have.
            check_type("symmetry", group, str | None, "the name of a point group, such as 'D2'")

    def plain(names: str) -> dict[str, object]:
        return {name: _unwrapped(given[name]) for name in names.split() if name in given}

    for names, types, description in _KINDS:
        for name, value in plain(names).items():
            check_type(name, value, types, description)
    check_numbers(**plain(_NUMBERS))
    check_flags(**plain(_FLAGS))


def _unwrapped(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
