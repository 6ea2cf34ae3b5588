"""THE PAPER'S PROTOCOL: bands 0 and 1 are set to the truth, which no user has.

Both solvers are plain, unweighted least squares, and their error needs no search over rotations.
No other solver in this folder or in the package sees the truth. Signals are `(H, R)` arrays.
"""

from itertools import product

import numpy as np

from aspire_orbit.moments.bispectrum import triples
from aspire_orbit.so3.bands import band_limit, band_slice, split_bands
from aspire_orbit.so3.coupling import clebsch_gordan, couple

GIVEN_BANDS = 2


def march_second_moment(
    second: np.ndarray, truth: np.ndarray, signal_first: bool = False
) -> tuple[np.ndarray, dict]:
    """Algorithm 1 as printed: the signal, and the condition numbers of its systems by band.

    :param signal_first: Depart from the printed order: solve X_ℓ before P_ℓ, whose system then
        also has the rows that hold band ℓ.
    """
    blocks = second.reshape(2 * truth.shape)
    bands, distribution = split_bands(truth)[:GIVEN_BANDS], {}
    conditions = {"signal": {}, "distribution": {}}
    for band in range(1, band_limit(truth) + 1):
        lower = list(bands)
        if band >= GIVEN_BANDS:  # X_ℓ does not depend on P_ℓ, so only P_ℓ feels the order.
            solved, conditions["signal"][band] = _solve(_signal_rows(blocks, lower, distribution))
            bands.append(solved)
        rows = _distribution_rows(blocks, bands if signal_first else lower, band)
        transposed, conditions["distribution"][band] = _solve(rows)
        distribution[band] = transposed.T
    return np.concatenate(bands), conditions


def march_third_moment(bispectrum: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each X_c from the invariants ⟨(X_a ⊗ X_b)_c, X_c⟩ with a ≤ b < c."""
    bands, ell_max = split_bands(truth)[:GIVEN_BANDS], band_limit(truth)
    for band in range(GIVEN_BANDS, ell_max + 1):
        rows = [
            (couple(bands[a], bands[b], c).transpose(1, 2, 0), invariants)
            for (a, b, c), invariants in zip(triples(ell_max), bispectrum, strict=True)
            if c == band
        ]
        bands.append(_solve(rows)[0])
    return np.concatenate(bands)


def error_in_place(estimate: np.ndarray, truth: np.ndarray, first_band: int = 0) -> float:
    """The relative error from one band up, in the frame that the given bands fix."""
    rows = slice(first_band**2, None)
    return float(np.linalg.norm((estimate - truth)[rows]) / np.linalg.norm(truth[rows]))


def _distribution_rows(blocks: np.ndarray, bands: list, c: int) -> list:
    """(X_a ⊗ X_b)_cᵀ P_cᵀ = the coupled moment, for every ordered pair of known bands."""
    return [
        (couple(bands[a], bands[b], c).T, _coupled_moment(blocks, a, b, c).T)
        for a, b in product(range(len(bands)), repeat=2)
        if abs(a - b) <= c <= a + b
    ]


def _signal_rows(blocks: np.ndarray, bands: list, distribution: dict) -> list:
    """P_c (X_a ⊗ X_ℓ)_c = the coupled moment, for the next band ℓ and a, c < ℓ."""
    band = len(bands)
    return [
        (
            np.tensordot(distribution[c], bands[a].T @ clebsch_gordan(a, band, c), 1),
            _coupled_moment(blocks, a, band, c),
        )
        for a in range(band)
        for c in range(band - a, band)
    ]


def _coupled_moment(blocks: np.ndarray, a: int, b: int, c: int) -> np.ndarray:
    """`(2c + 1, R, R)`: block (a, b) of the second moment, coupled to band c."""
    block = blocks[band_slice(a), :, band_slice(b)]
    return np.tensordot(clebsch_gordan(a, b, c), block, ((1, 2), (0, 2)))


def _solve(rows: list) -> tuple[np.ndarray, float]:
    """X and the condition number of A in A X = b, from parts of A and b with columns last."""
    matrix, observed = (
        np.concatenate([part.reshape(-1, part.shape[-1]) for part in side])
        for side in zip(*rows, strict=True)
    )
    return np.linalg.lstsq(matrix, observed)[0], float(np.linalg.cond(matrix))
