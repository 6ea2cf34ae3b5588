"""ASPIRE's classes, made only when a caller asks for one.

Importing ASPIRE takes seconds, makes `./logs` and takes over logging. The commands and the dask
workers deal in arrays, so they never import it.
"""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.utils import Rotation
    from aspire.volume import Volume


def array_of(values: Any) -> np.ndarray:
    """The data of a `Volume`, a `Coef` or an array."""
    return values.asnumpy() if hasattr(values, "asnumpy") else np.asarray(values)


def real_array(name: str, values: Any, description: str) -> np.ndarray:
    """`array_of` the argument `name`, which is refused unless it holds real numbers."""
    try:
        array = array_of(values)
    except ValueError:  # Rows of different lengths.
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        kind = f"an array of {array.dtype}" if array is values else type(values).__name__
        raise InputError(f"`{name}` must be {description}, not {kind}")
    return array


def matrices_of(rotations: Any, name: str = "rotations") -> np.ndarray:
    """`(n, 3, 3)` from ASPIRE's `Rotation`, SciPy's, or an array."""
    if hasattr(rotations, "as_matrix"):
        rotations = rotations.as_matrix()
    description = "a Rotation of ASPIRE or SciPy, or (n, 3, 3) matrices"
    matrices = real_array(name, getattr(rotations, "matrices", rotations), description)
    if matrices.shape[-2:] != (3, 3) and matrices.shape[-1] != 9:
        raise InputError(f"`{name}` must be {description}, not of shape {matrices.shape}")
    return matrices.reshape(-1, 3, 3)


def is_coef(value: object) -> bool:
    return _is_instance(value, "Coef")


def fourier_bessel_of(given: Any, name: str = "basis") -> FourierBessel:
    """The basis on plain arrays, of a `SteerableFBBasis3D`, an `FBBasis3D` or a `Coef` in either.

    All three have the same order and signs, so coefficients need no conversion.
    """
    basis = given.basis if is_coef(given) else given
    if isinstance(core := getattr(basis, "core", basis), FourierBessel):
        return core
    # FFBBasis3D is a subclass, but its coefficients are those of the Fourier transform.
    if _is_instance(basis, "FBBasis3D") and not _is_instance(basis, "FFBBasis3D"):
        return FourierBessel(int(basis.nres), int(basis.ell_max), None, basis.dtype)
    where = "in " if is_coef(given) else ""
    raise InputError(
        f"`{name}` must be {where}a SteerableFBBasis3D or an FBBasis3D, not {type(basis).__name__}"
    )


def as_volume(values: np.ndarray, pixel_size: float | None) -> "Volume":
    from aspire.volume import Volume

    return Volume(values, pixel_size=pixel_size)


def as_coef(basis: Any, values: np.ndarray, pixel_size: float | None) -> "Coef":
    from aspire.basis import Coef

    return Coef(basis, values, pixel_size=pixel_size, dtype=basis.dtype)


def as_rotation(matrices: np.ndarray) -> "Rotation":
    from aspire.utils import Rotation

    return Rotation(matrices)


def _is_instance(value: object, class_name: str) -> bool:
    """Of a class of `aspire.basis`, which nothing can be unless ASPIRE has been imported."""
    return isinstance(value, getattr(sys.modules.get("aspire.basis"), class_name, ()))
