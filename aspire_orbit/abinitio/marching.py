"""Frequency marching: the paper's Algorithm 1, with its base case, in whitened coordinates."""

import numpy as np

from aspire_orbit.abinitio.posterior import Equations, solve_distribution
from aspire_orbit.abinitio.steps import LinearSystem, Step
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.so3.bands import mirror, split_bands
from aspire_orbit.so3.coupling import clebsch_gordan, couple

_BANDS_THAT_SETTLE_THE_HAND = 3  # Both hands of band 1 are marched this far, and compared.


def march(moments: WhitenedMoments, known: np.ndarray | None = None) -> np.ndarray:
    """The whitened `(H, R)` signal, from nothing or from its `known` lower bands."""
    bands = split_bands(base_case(moments) if known is None else known)
    return np.concatenate(_extend(moments, bands, moments.ell_max))


def band_one(moments: WhitenedMoments) -> np.ndarray:
    """Bands 0 and 1, in either hand: the best square root of rank 3 of the Gram matrix."""
    signal = np.zeros((4, moments.shells))
    signal[0, 0] = 1
    signal[1:, :3] = np.diag(np.sqrt(3 * moments.power[1, :3]))
    return signal


def base_case(moments: WhitenedMoments) -> np.ndarray:
    """`band_one` in the hand that fits better.

    The paper settles the hand by the block (1, 1, 1). That block vanishes with P_1, so the blocks
    of the next bands have their say too.
    """
    signal, top = band_one(moments), min(_BANDS_THAT_SETTLE_THE_HAND, moments.ell_max)

    def misfit(start: np.ndarray) -> float:
        bands, total = _extend(moments, split_bands(start), top), 0.0
        for c in range(1, top + 1):
            products, moment = distribution_rows(moments, bands, c)
            solved = solve_distribution(products, moment, moments.moments.n)
            total += np.sum((solved @ products - moment) ** 2)
        return total

    return min(signal, mirror(signal), key=misfit)


def distribution_rows(
    moments: WhitenedMoments, bands: list[np.ndarray], c: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted Z and M of P_c Z = M, from all pairs of the given bands."""
    coupling, products, observed = moments.coupling, [], []
    for a, b in coupling.pairs[c]:
        if b < len(bands):
            weights = coupling.block(moments.weights, a, b, c)
            products.append((weights * couple(bands[a], bands[b], c)).reshape(2 * c + 1, -1))
            observed.append(
                (weights * coupling.block(moments.coupled, a, b, c)).reshape(2 * c + 1, -1)
            )
    return np.hstack(products), np.hstack(observed)


def signal_rows(
    moments: WhitenedMoments, bands: list[np.ndarray], distribution: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A and b of A X = b for the next band; all its shells share A.

    Unlike the paper's, they include the rows coupled to that band itself, without which an
    in-plane uniform distribution leaves band 2 undetermined.
    """
    band, matrices, observed = len(bands), [], []
    for a, lower in enumerate(bands):
        variances = moments.noise_variances[a] + moments.power[a]
        weights = np.where(variances > 0, variances, np.inf)[:, None] ** -0.5
        for c in range(max(1, band - a), band + 1):
            coupled = (weights * lower.T) @ clebsch_gordan(a, band, c)
            matrices.append(np.tensordot(distribution[c], coupled, 1).reshape(-1, 2 * band + 1))
            block = moments.coupling.block(moments.coupled, a, band, c)
            observed.append((weights * block).reshape(-1, moments.shells))
    return np.concatenate(matrices), np.concatenate(observed)


def solve_band(
    moments: WhitenedMoments, matrix: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, float]:
    """X of A X = b, and the condition number of A.

    The Gram matrix says how large each shell is, which damps what the rows leave open.
    """
    strengths, axes = np.linalg.eigh(moments.samples * matrix.T @ matrix)
    strengths = strengths.clip(1e-14 * strengths[-1] + 1e-30)
    power = moments.power[matrix.shape[1] // 2]
    damped = power / (strengths[:, None] * power + 1 + power)
    band = axes @ (damped * (axes.T @ (moments.samples * matrix.T @ observed)))
    return band, float(np.sqrt(strengths[-1] / strengths[0]))


def condition_numbers(moments: WhitenedMoments, signal: np.ndarray) -> dict[str, np.ndarray]:
    """By band, of the two systems that marching solves at this signal. Band 0 needs none.

    For band 1 of the signal it is that of X_1 itself.
    """
    numbers = {name: np.ones(moments.ell_max + 1) for name in ("signal", "distribution")}
    bands = split_bands(signal)
    for band in range(1, moments.ell_max + 1):
        known = bands[: max(band, 2)]
        equations = Equations.of(*distribution_rows(moments, known, band))
        numbers["distribution"][band] = equations.condition_number
        rows = (bands[1].T, np.zeros((moments.shells,) * 2))
        if band > 1:
            rows = signal_rows(moments, known, _distribution(moments, known))
        numbers["signal"][band] = solve_band(moments, *rows)[1]
    return numbers


def steps(moments: WhitenedMoments, known: np.ndarray, unit: float) -> dict[int, Step]:
    """The systems that `march` solves from the whitened `known` bands.

    The signal's columns are taken back to the basis's own shells, and multiplied by `unit`.
    """
    bands, found = split_bands(known), {}
    for band in range(1, moments.ell_max + 1):
        products, moment = distribution_rows(moments, bands, band)
        solved = solve_distribution(products, moment, moments.moments.n)
        of_signal = None
        if band == len(bands):
            matrix, observed = signal_rows(moments, bands, _distribution(moments, bands))
            bands.append(solve_band(moments, matrix, observed)[0])
            unmixer = unit * moments.unmixers[band]
            of_signal = LinearSystem(matrix, observed @ unmixer, bands[band] @ unmixer)
        found[band] = Step(band, of_signal, LinearSystem(products.T, moment.T, solved.T))
    return found


def _distribution(moments: WhitenedMoments, bands: list[np.ndarray]) -> list[np.ndarray]:
    """P_c up to the next band. The lower ones gain from each new band, so all are solved anew."""
    return [np.ones((1, 1))] + [
        solve_distribution(*distribution_rows(moments, bands, c), moments.moments.n)
        for c in range(1, len(bands) + 1)
    ]


def _extend(moments: WhitenedMoments, bands: list[np.ndarray], ell_max: int) -> list[np.ndarray]:
    while len(bands) <= ell_max:
        rows = signal_rows(moments, bands, _distribution(moments, bands))
        bands = [*bands, solve_band(moments, *rows)[0]]
    return bands
