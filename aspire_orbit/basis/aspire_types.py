"""ASPIRE's classes, made only when a caller asks for one.

Importing ASPIRE takes seconds, makes `./logs` and takes over logging. The commands and the dask
workers deal in arrays, so they never import it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.utils import Rotation
    from aspire.volume import Volume


def array_of(values: Any) -> np.ndarray:
    """The data of a `Volume`, a `Coef` or an array."""
    return values.asnumpy() if hasattr(values, "asnumpy") else np.asarray(values)


def matrices_of(rotations: Any) -> np.ndarray:
    """`(n, 3, 3)` from a `Rotation` or an array."""
    return np.reshape(getattr(rotations, "matrices", rotations), (-1, 3, 3))


def as_volume(values: np.ndarray, pixel_size: float | None) -> "Volume":
    from aspire.volume import Volume

    return Volume(values, pixel_size=pixel_size)


def as_coef(basis: Any, values: np.ndarray, pixel_size: float | None) -> "Coef":
    from aspire.basis import Coef

    return Coef(basis, values, pixel_size=pixel_size, dtype=basis.dtype)


def as_rotation(matrices: np.ndarray) -> "Rotation":
    from aspire.utils import Rotation

    return Rotation(matrices)
