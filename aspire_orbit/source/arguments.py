"""Checks of the arguments that sources, distributions and comparisons share."""

from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.aspire_types import array_of
from aspire_orbit.errors import InputError, check_type

ROTATIONS = "an ASPIRE or SciPy Rotation or (n, 3, 3) matrices"


def real_array(name: str, value: Any, description: str) -> np.ndarray:
    """The data of an array, nested lists or an ASPIRE stack, which must be real numbers."""
    try:
        values = array_of(value)
    except (TypeError, ValueError):  # Ragged lists.
        values = np.array(None)
    if values.dtype.kind not in "biuf" or values.ndim == 0:
        found = f"{values.dtype} values" if isinstance(value, np.ndarray) else type(value).__name__
        raise InputError(f"`{name}` must be {description}, not {found}")
    return values


def rotation_matrices(name: str, rotations: Any, description: str = ROTATIONS) -> np.ndarray:
    """`(n, 3, 3)` proper rotations in float64, from any of the `ROTATIONS`."""
    if isinstance(rotations, Rotation):
        rotations = rotations.as_matrix()
    values = real_array(name, getattr(rotations, "matrices", rotations), description)
    if values.size == 0 or (values.shape[-2:] != (3, 3) and values.shape[-1] != 9):
        raise InputError(f"`{name}` must be {description}, not an array of shape {values.shape}")
    matrices = values.reshape(-1, 3, 3).astype(float)
    orthogonal = np.allclose(matrices @ matrices.swapaxes(1, 2), np.eye(3), atol=1e-2)
    if not orthogonal or np.linalg.det(matrices).min() < 0:
        raise InputError(f"`{name}` must be orthogonal matrices with determinant 1")
    return matrices


def check_count(name: str, value: Any, least: int) -> None:
    check_type(name, value, Integral, "an integer")
    if value < least:
        raise InputError(f"`{name}` must be at least {least}, not {value}")


def check_numbers(**values: Any) -> None:
    """Each must be a number or None."""
    for name, value in values.items():
        number = value[()] if isinstance(value, np.ndarray) else value  # mrcfile gives 0-d arrays.
        check_type(name, number, (Real, type(None)), "a number")


def check_flags(**values: Any) -> None:
    for name, value in values.items():
        check_type(name, value, (Integral, np.bool_, type(None)), "True or False")


def check_path(name: str, value: Any) -> None:
    check_type(name, value, (str, PathLike), "a path")
