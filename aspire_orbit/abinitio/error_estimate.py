"""The squared error of a signal in each band, estimated with no truth.

Half sets show the variance. They cannot show what both get wrong alike, as when a band that the
moments leave open is damped to zero, but the Gram matrices of the second moment can.
"""

from dataclasses import replace

import numpy as np

from aspire_orbit.abinitio.whitening import band_grams, without_transfer
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.moments.given import population_moments
from aspire_orbit.moments.record import Record
from aspire_orbit.so3.bands import Bands, mirror, split_bands
from aspire_orbit.so3.matching import align


def half_set_variance(signal: np.ndarray, halves: list[np.ndarray], any_hand: bool) -> np.ndarray:
    """`(L + 1,)` from the `(H, R)` signals of all particles and of each half set.

    A half map has twice the variance of the full map and shares half of it, so their difference
    has the full map's. Unlike the difference of the halves, it also shows a false minimum of the
    full map.
    """
    differences = []
    for half in halves:
        hands = (half, mirror(half)) if any_hand else (half,)
        differences.append(min((_band_power(align(h, signal) - signal) for h in hands), key=np.sum))
    # With the geometric mean of the totals, one half set that failed alone weighs less.
    totals = np.sum(differences, axis=1)
    return np.sum(differences, axis=0) * np.sqrt(totals.prod()) / (totals.sum() + 1e-300)


def gram_misfit(
    signal: np.ndarray, distribution: Bands | None, moments: MomentEstimates
) -> np.ndarray:
    """`(L + 1,)` the squared distance to the nearest signal with the moments' Gram matrices.

    No rotation changes those, so this bounds the squared error from below. A missing wedge does
    change them: then the signal is put through it too, which takes the `distribution`.
    """
    shells, transfer = signal.shape[1], moments.transfer
    mean, grams = signal[0], [band.T @ band / len(band) for band in split_bands(signal)]
    if transfer is not None:
        if distribution is None:
            return np.zeros(len(grams))
        first, second = population_moments(signal, distribution)
        first, second = (transfer @ first.ravel()).reshape(first.shape), transfer @ second
        seen = without_transfer(replace(moments, first=first, second=second @ transfer.T))
        mean, grams = seen[0][0], list(band_grams(seen[1], shells))
    first, second, noise = without_transfer(moments)
    observed, noises = band_grams(second, shells), band_grams(noise, shells)
    # An error in the measured noise level is not one of the map.
    offsets = np.unique(moments.noise_tolerance * np.linspace(-1, 1, 41))
    misfits = [np.sum((mean - first[0]) ** 2)]
    for band in range(1, len(grams)):
        size = 2 * band + 1
        candidates = (observed[band] + offset * noises[band] for offset in offsets)
        misfits.append(size * min(_bures(grams[band], each, size) for each in candidates))
    return np.array(misfits)


def with_drawn_half_sets(moments: Moments, rng: np.random.Generator) -> Record:
    """For moments that have none: two that differ as the noise would have made them differ."""
    estimates, present, n = moments.estimates(), moments.basis.present.ravel(), moments.n
    kept = np.ix_(present, present)
    first, second = estimates.first.ravel()[present], estimates.second[kept]
    noise, spread = _root(estimates.noise[kept]), _root(second - np.outer(first, first))
    draws = rng.standard_normal((2, *second.shape))
    first_error = noise @ rng.standard_normal(len(first)) / np.sqrt(n)
    # Signal times noise, and noise times noise.
    products = (spread @ draws[0] + noise @ draws[1] / np.sqrt(2)) @ noise.T / np.sqrt(n)
    products += np.outer(first, first_error)
    counts, second = np.array([n - n // 2, n // 2]), second + estimates.noise[kept]
    halves = list(zip(counts, (1, -1), strict=True))
    sums = replace(
        moments.record.sums,
        counts=counts,
        first=np.array([count * (first + sign * first_error) for count, sign in halves]),
        second=np.array([k * (second + sign * (products + products.T)) for k, sign in halves]),
    )
    return replace(moments.record, sums=sums, has_half_sets=True)


def _root(matrix: np.ndarray) -> np.ndarray:
    """F with F Fᵀ the nearest positive semi-definite matrix, its strongest column last."""
    power, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(power.clip(0))


def _bures(first: np.ndarray, second: np.ndarray, rank: int) -> float:
    """The least ‖X - Y‖² of two matrices with these Gram matrices and `rank` rows."""
    x, y = (_root(gram)[:, -rank:] for gram in (first, second))
    overlap = np.linalg.svd(x.T @ y, compute_uv=False).sum()
    return max(float(np.sum(x**2) + np.sum(y**2) - 2 * overlap), 0.0)


def _band_power(signal: np.ndarray) -> np.ndarray:
    return np.array([np.sum(band**2) for band in split_bands(signal)])
