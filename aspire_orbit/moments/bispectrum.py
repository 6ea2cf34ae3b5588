"""The rotation-invariant part of the third moment: ⟨(Y_a ⊗ Y_b)_c, Y_c⟩ for all shells.

Isotropic noise biases only triples that hold band 0, and marching needs none of those.
"""

from functools import cache
from itertools import groupby

import numpy as np

from aspire_orbit.so3.bands import band_limit, band_slice
from aspire_orbit.so3.coupling import clebsch_gordan

_BATCH_VALUES = 2**15  # Coefficients at a time, so that their products stay in the cache.


@cache
def triples(ell_max: int) -> list[tuple[int, int, int]]:
    """(1, 1, 1), which holds the hand, and all (a, b, c) that are linear in their highest band."""
    return [(1, 1, 1)] + [
        (a, b, c)
        for b in range(1, ell_max)
        for a in range(1, b + 1)
        for c in range(b + 1, min(a + b, ell_max) + 1)
    ]


def bispectrum_sums(signals: np.ndarray) -> np.ndarray:
    """`(triples, R, R, R)` sums over an `(n, H, R)` stack."""
    _, harmonics, shells = signals.shape
    wanted = triples(band_limit(np.empty(harmonics)))
    sums = np.zeros((len(wanted), shells**2, shells))
    batch = max(1, _BATCH_VALUES // (harmonics * shells))
    for start in range(0, len(signals), batch):
        stack = signals[start : start + batch]
        for (a, b), group in groupby(enumerate(wanted), key=lambda item: item[1][:2]):
            first = stack[:, band_slice(a)].swapaxes(1, 2).reshape(-1, 2 * a + 1)
            for index, (_, _, c) in group:
                tensor = clebsch_gordan(a, b, c).swapaxes(0, 1).reshape(2 * a + 1, -1)
                half = (first @ tensor.astype(stack.dtype)).reshape(len(stack), -1, 2 * b + 1)
                coupled = (half @ stack[:, band_slice(b)]).reshape(len(stack), shells, -1, shells)
                rows = coupled.swapaxes(1, 2).reshape(-1, shells**2)
                sums[index] += rows.T @ stack[:, band_slice(c)].reshape(-1, shells)
    return sums.reshape(-1, shells, shells, shells)
