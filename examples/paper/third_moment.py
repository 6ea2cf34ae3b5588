"""The paper's baseline: unweighted marching on the third moment, from the true bands 0 and 1.

The package does not export the bispectrum or the coupling, so this file reads its internals.
"""

import numpy as np
from protocol import GIVEN_BANDS

from aspire_orbit import SecondMomentSource
from aspire_orbit.moments.bispectrum import triples
from aspire_orbit.so3.bands import band_limit, split_bands
from aspire_orbit.so3.coupling import couple


def bispectrum_of(moments: SecondMomentSource) -> np.ndarray:
    return moments.core.estimates().third


def march_third_moment(bispectrum: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each X_c from the invariants ⟨(X_a ⊗ X_b)_c, X_c⟩ with a ≤ b < c."""
    bands, ell_max = split_bands(truth)[:GIVEN_BANDS], band_limit(truth)
    for band in range(GIVEN_BANDS, ell_max + 1):
        rows = [
            (couple(bands[a], bands[b], c).reshape(2 * c + 1, -1).T, np.concatenate(invariants))
            for (a, b, c), invariants in zip(triples(ell_max), bispectrum, strict=True)
            if c == band
        ]
        matrix, observed = map(np.concatenate, zip(*rows, strict=True))
        bands.append(np.linalg.lstsq(matrix, observed)[0])
    return np.concatenate(bands)
