"""The lowest bands of a map, given by the user as the paper's experiments give them."""

from typing import Any

import numpy as np

from aspire_orbit.basis.aspire_types import fourier_bessel_of, is_coef
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError

_PAPER_ELL_MAX = 1  # The paper's experiments give bands 0 and 1.


def known_bands(known: Any, basis: FourierBessel) -> np.ndarray:
    """`(H, R)` all bands of a `Coef` whose `ell_max` is below the basis's, else bands 0 and 1."""
    if not is_coef(known):
        raise InputError(f"`known` must be a Coef, not {type(known).__name__}")
    own, values = fourier_bessel_of(known, "known"), known.asnumpy().ravel()
    if (own.size, own.diameter) != (basis.size, basis.diameter):
        raise InputError(
            f"`known` has a box of {own.size} and a diameter of {own.diameter:g}, but the moments "
            f"have {basis.size} and {basis.diameter:g}"
        )
    if len(values) != own.count or not np.isfinite(values).all():
        raise InputError("`known` must be the finite coefficients of one map")
    if own.ell_max < 1:
        raise InputError("`known` must hold bands 0 and 1 at least: band 1 fixes the frame")
    if own.shells < basis.shells:
        raise InputError(f"`known` has {own.shells} shells, but the moments have {basis.shells}")
    ell_max = own.ell_max if own.ell_max < basis.ell_max else _PAPER_ELL_MAX
    return own.pad(values)[: (ell_max + 1) ** 2, : basis.shells].astype(float)
