"""ASPIRE's `FBBasis3D` with a shell limit, rotation and a fast expansion."""

from numbers import Integral, Real

import numpy as np
from aspire.basis import Coef, FBBasis3D
from aspire.utils import Rotation
from aspire.volume import Volume
from numpy.typing import DTypeLike

from aspire_orbit.basis.aspire_types import fourier_bessel_of, matrices_of, real_array
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError, check_type


class SteerableFBBasis3D(FBBasis3D):
    """Real spherical harmonics times spherical Bessel functions, in `FBBasis3D`'s order and signs.

    :param size: The side of the boxes, in voxels.
    :param ell_max: The highest band. By default all that the box can hold.
    :param shells: The most radial functions in a band. By default all below Nyquist.
    :param dtype: float32 or float64.
    :param diameter: Of the ball, in voxels. By default the box's side.
    """

    def __init__(
        self,
        size: int | tuple[int, int, int],
        ell_max: int | None = None,
        shells: int | None = None,
        dtype: DTypeLike = np.float32,
        *,
        diameter: float | None = None,
    ) -> None:
        sides = np.unique(size)
        if sides.dtype.kind not in "iuf":
            raise InputError(f"`size` must be a number of voxels, not {size!r}")
        check_type("ell_max", ell_max, Real | None, "a whole number")
        check_type("shells", shells, Integral | None, "a whole number")
        check_type("diameter", diameter, Real | None, "a number of voxels")
        if not _is_float(dtype):
            raise InputError(f"`dtype` must be float32 or float64, not {dtype!r}")
        if len(sides) != 1:
            raise InputError(f"only cubic boxes are supported, not {size}")
        self.core = FourierBessel(int(sides[0]), ell_max, shells, dtype, diameter)
        self.shells, self.diameter = self.core.shells, self.core.diameter
        super().__init__(self.core.size, self.core.ell_max, dtype=dtype)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.nres}, ell_max={self.ell_max}, shells={self.shells}, "
            f"dtype={self.core.dtype.name!r}, diameter={self.diameter:g})"
        )

    def rotate(self, coef: Coef, rotations: Rotation | np.ndarray, refl: None = None) -> Coef:
        """Coefficients of the volumes that `Volume.rotate(rotations)` gives.

        Either the stack or the rotations may have length one. `refl` is what `Coef.rotate` passes.
        """
        if refl is not None:
            raise InputError("`refl` must be left out: reflections are not supported")
        check_type("coef", coef, Coef, "a Coef")
        if not np.array_equal(fourier_bessel_of(coef, "coef").k_max, self.k_max):
            raise InputError(f"`coef` has other bands or shells than {self!r}")
        stack, matrices = coef.asnumpy().reshape(-1, self.count), matrices_of(rotations)
        if len({len(stack), len(matrices)} - {1}) > 1:
            raise InputError(f"{len(matrices)} rotations do not fit a stack of {len(stack)}")
        rotated = self.core.rotate(stack, matrices)
        shape = coef.shape if len(rotated) == len(stack) else rotated.shape
        return Coef(self, rotated.reshape(shape), pixel_size=coef.pixel_size)

    def expand(self, x: Volume | np.ndarray, tol: float | None = None, atol: float = 0) -> Coef:
        """Least-squares coefficients of volumes. They are solved directly, with no tolerance."""
        boxes = real_array("x", x, "a Volume or an array of boxes")
        data = self.core.expand(boxes.reshape(-1, *boxes.shape[-3:]))
        pixel_size = getattr(x, "pixel_size", None)
        return Coef(self, data.reshape(*boxes.shape[:-3], self.count), pixel_size=pixel_size)

    def evaluate(self, v: Coef) -> Volume:
        check_type("v", v, Coef, "a Coef")
        return super().evaluate(v)

    def evaluate_t(self, v: Volume | np.ndarray) -> Coef:
        real_array("v", v, "a Volume or an array of boxes")
        return super().evaluate_t(v)

    def norms(self) -> np.ndarray:
        return super().norms() * (self.diameter / self.nres) ** 1.5

    def _build(self) -> None:
        self.r0, self.k_max, self.count = self.core.zeros, self.core.k_max, self.core.count
        self._indices = self.indices()

    def _evaluate(self, v: np.ndarray) -> np.ndarray:
        return self.core.evaluate(v)

    def _evaluate_t(self, x: np.ndarray) -> np.ndarray:
        return self.core.evaluate_t(x)


def _is_float(dtype: DTypeLike) -> bool:
    try:
        return np.dtype(dtype) in (np.float32, np.float64)
    except TypeError:
        return False
