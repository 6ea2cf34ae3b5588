"""Checks of the arguments that sources, distributions and comparisons share."""

from numbers import Integral, Real
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.aspire_types import real_array
from aspire_orbit.errors import InputError, check_type

if TYPE_CHECKING:
    from aspire.utils import Rotation as AspireRotation

Rotations: TypeAlias = "AspireRotation | Rotation | np.ndarray"
ROTATIONS = "an ASPIRE or SciPy Rotation or (n, 3, 3) matrices"


def rotation_matrices(name: str, rotations: Any, description: str = ROTATIONS) -> np.ndarray:
    """`(n, 3, 3)` proper rotations in float64, from any of the `ROTATIONS`."""
    if isinstance(rotations, Rotation):
        rotations = rotations.as_matrix()
    values = real_array(name, getattr(rotations, "matrices", rotations), description)
    if values.size == 0 or (values.shape[-2:] != (3, 3) and values.shape[-1] != 9):
        raise InputError(f"`{name}` must be {description}, not an array of shape {values.shape}")
    matrices = values.reshape(-1, 3, 3).astype(float)
    orthogonal = np.allclose(matrices @ matrices.swapaxes(1, 2), np.eye(3), atol=1e-4)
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


def check_pair(name: str, value: Any, description: str, or_one: bool = False) -> None:
    """It must be two numbers or None."""
    if value is None or (or_one and isinstance(value, Real)):
        return
    if real_array(name, value, description).shape not in ((2,), (1,) if or_one else (2,)):
        raise InputError(f"`{name}` must be {description}, not {value!r}")


def check_flags(**values: Any) -> None:
    for name, value in values.items():
        check_type(name, value, (Integral, np.bool_, type(None)), "True or False")


def check_path(name: str, value: Any) -> None:
    check_type(name, value, (str, PathLike), "a path")
