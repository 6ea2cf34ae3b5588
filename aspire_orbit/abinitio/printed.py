"""The paper's Algorithm 1 as printed: plain least squares, with no whitening and no added rows."""

from itertools import product

import numpy as np

from aspire_orbit.abinitio.steps import LinearSystem, Step
from aspire_orbit.so3.bands import band_limit, band_slice, mirror, split_bands
from aspire_orbit.so3.coupling import clebsch_gordan, couple


def march(second: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, dict[int, Step]]:
    """The `(H, R)` signal and its steps, from the debiased `(H, R, H, R)` second moment."""
    bands, distribution, steps = split_bands(known), [np.ones((1, 1))], {}
    for band in range(1, band_limit(second) + 1):
        of_distribution = solve_distribution(second, bands[: band + 1], band)
        distribution.append(of_distribution.solution.T)
        of_signal = None
        if band == len(bands):
            of_signal = solve_signal(second, bands, distribution)
            bands.append(of_signal.solution)
        steps[band] = Step(band, of_signal, of_distribution)
    return np.concatenate(bands), steps


def base_case(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Band 0 from the first moment, and band 1 from its Gram matrix, in the hand that fits.

    Only the block (1, 1, 1) tells the hands apart, and it is among the rows of P_1.
    """
    values, vectors = np.linalg.eigh(np.einsum("msmt->st", second[1:4, :, 1:4]))
    signal = np.r_[first[:1], (vectors[:, -3:] * np.sqrt(values[-3:].clip(0))).T]
    return min(
        signal,
        mirror(signal),
        key=lambda hand: solve_distribution(second, split_bands(hand), 1).residual,
    )


def solve_distribution(second: np.ndarray, bands: list[np.ndarray], c: int) -> LinearSystem:
    """(X_a ⊗ X_b)_cᵀ P_cᵀ = the coupled moment, for every ordered pair of the given bands."""
    pairs = [(a, b) for a, b in product(range(len(bands)), repeat=2) if abs(a - b) <= c <= a + b]
    return LinearSystem.least_squares(
        _stacked([couple(bands[a], bands[b], c).transpose(1, 2, 0) for a, b in pairs]),
        _stacked([coupled_moment(second, a, b, c).transpose(1, 2, 0) for a, b in pairs]),
    )


def solve_signal(
    second: np.ndarray, bands: list[np.ndarray], distribution: list[np.ndarray]
) -> LinearSystem:
    """P_c (X_a ⊗ X_l)_c = the coupled moment, for the next band l and all a, c < l."""
    band = len(bands)
    pairs = [(a, c) for a in range(band) for c in range(band - a, band)]
    matrices = [
        np.tensordot(distribution[c], bands[a].T @ clebsch_gordan(a, band, c), 1) for a, c in pairs
    ]
    return LinearSystem.least_squares(
        _stacked(matrices), _stacked([coupled_moment(second, a, band, c) for a, c in pairs])
    )


def coupled_moment(second: np.ndarray, a: int, b: int, c: int) -> np.ndarray:
    """`(2c + 1, R, R)`: block (a, b) of the second moment, coupled to band c."""
    block = second[band_slice(a), :, band_slice(b)]
    return np.tensordot(clebsch_gordan(a, b, c), block, ((1, 2), (0, 2)))


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
