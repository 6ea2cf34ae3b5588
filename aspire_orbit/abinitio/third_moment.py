"""Frequency marching on the bispectrum, which needs nothing of the distribution."""

import numpy as np

from aspire_orbit.abinitio.marching import band_one, solve_band
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.moments.bispectrum import triples
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.coupling import couple


def march_bispectrum(moments: WhitenedMoments) -> tuple[np.ndarray, np.ndarray]:
    """The whitened `(H, R)` signal, and the condition number of each band's system."""
    bispectrum = moments.moments.third
    assert bispectrum is not None
    stored = next(triples(top) for top in range(1, 99) if len(triples(top)) == len(bispectrum))
    mixers, scales = moments.mixers, 1 / np.sqrt(1 + moments.power)

    def rows(a: int, b: int, c: int) -> tuple[np.ndarray, np.ndarray]:
        """(X_a ⊗ X_b)_cᵀ and the invariants that it gives with X_c, each row with unit noise."""
        mixed = np.einsum(
            "stu,si,tj,uk->ijk",
            bispectrum[stored.index((a, b, c))],
            *mixers[[a, b, c]],
            optimize=True,
        )
        weights = np.outer(scales[a], scales[b]).reshape(-1, 1) / np.sqrt(
            (2 * c + 1) * (1 + (a == b))
        )
        products = couple(bands[a], bands[b], c).reshape(2 * c + 1, -1).T
        return weights * products, weights * mixed.reshape(len(products), -1)

    bands, conditions = split_bands(band_one(moments)), np.ones(moments.ell_max + 1)
    products, observed = rows(1, 1, 1)
    bands[1] = bands[1] * (np.sign(np.sum(products @ bands[1] * observed)) or 1)
    for c in range(2, moments.ell_max + 1):
        systems = [rows(*triple) for triple in stored if triple[2] == c]
        matrix, observed = map(np.concatenate, zip(*systems, strict=True))
        band, conditions[c] = solve_band(moments, matrix, observed)
        bands.append(band)
    return np.concatenate(bands), conditions
