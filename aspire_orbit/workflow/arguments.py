"""The types of the keywords that `reconstruct`, `relion_job` and `PoseRefiner` share."""

from collections.abc import Sequence
from numbers import Integral, Real
from os import PathLike
from types import UnionType

import numpy as np

from aspire_orbit.errors import check_type

_KINDS: tuple[tuple[str, type | UnionType, str], ...] = (
    ("output data_folder tomograms checkpoint", str | PathLike | None, "a path"),
    ("ell_max shells box threads", Integral | None, "a whole number"),
    ("classes seed", Integral, "a whole number"),
    ("diameter pixel_size noise_variance", Real | None, "a number"),
    ("tilt_range", Sequence | np.ndarray | None, "a pair of angles"),
    ("poses", str, "a string"),
    ("command object", str | None, "a string"),
    (
        "refine invert skip_bad keep_all trust_list phase_flipped overwrite progress verbose",
        Integral | np.bool_ | None,
        "True or False",
    ),
)


def check_options(**given: object) -> None:
    """Refuses a plain value of the wrong type. Other arguments are checked where they are
    opened."""
    if not hasattr(client := given.get("client"), "submit"):
        check_type("client", client, str | None, "a dask client or its scheduler's address")
    symmetry = given.get("symmetry")
    for group in symmetry if isinstance(symmetry, list | tuple) else [symmetry]:
        if not hasattr(group, "matrices"):  # As ASPIRE's groups have.
            check_type("symmetry", group, str | None, "the name of a point group, such as 'D2'")
    for names, types, description in _KINDS:
        for name in names.split():
            if name in given:
                value = given[name]
                is_scalar = isinstance(value, np.ndarray) and value.ndim == 0
                check_type(
                    name, np.asarray(value).item() if is_scalar else value, types, description
                )
