"""What a map from the moments gets wrong in both half sets alike, so that they still agree."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, spherical_jn

from aspire_orbit.abinitio.fit import polished
from aspire_orbit.abinitio.methods import Solution
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.coupling import coupling_for
from aspire_orbit.so3.matching import align
from aspire_orbit.validation.evidence import judged_part

_TRIED_SHIFTS = np.linspace(0, 4, 21)  # Voxels.
_LEAKING_BANDS = 5  # Shifts move power into band 0 mostly from these lowest bands.
# Quantiles of the length of a shift whose three components have unit variance.
_LENGTHS = np.sqrt(2 * gammaincinv(1.5, (np.arange(12) + 0.5) / 12))


@dataclass(frozen=True)
class Bias:
    """The errors that the halves share. The defaults mean none."""

    unexplained: float = 0.0
    """The share of the second moment that both halves fail to explain in the same way."""
    shift: float = 0.0
    """The standard deviation of the picks along an axis, in voxels."""
    sharpness: float = 1.0
    """The correlation of the molecule with itself, blurred by those shifts."""
    drift: float = 0.0
    """One less the correlation of a marched map with where the joint fit takes it."""

    @classmethod
    def of(
        cls,
        whole: WhitenedMoments,
        halves: list[MomentEstimates],
        solutions: list[Solution],
        is_fitted: bool,
    ) -> "Bias":
        """`solutions` are those of the whole set and of the two halves."""
        residuals = [_residual(*pair) for pair in zip(halves, solutions[1:], strict=True)]
        # No rotation moves band 0, so what it varies by beyond the model is due to shifts.
        scatter = np.mean([np.trace(each[: whole.shells, : whole.shells]) for each in residuals])
        shift = _shift_for(float(scatter), whole)
        blur = np.exp(-2 * (np.pi * shift * whole.moments.frequencies) ** 2)
        size = judged_part(np.sqrt(whole.squares.clip(0)), whole.moments)
        size[0] = judged_part(whole.first, whole.moments)[0]
        drift, signal = 0.0, solutions[0].signal
        if not is_fitted:
            fitted = align(polished(whole, signal), signal)
            drift = 1 - _cosine(*(judged_part(each, whole.moments) for each in (signal, fitted)))
        return cls(_shared_share(residuals, halves), shift, _cosine(size, size * blur), drift)


def _residual(moments: MomentEstimates, solution: Solution) -> np.ndarray:
    """The covariance of the coefficients, less what the solution predicts."""
    coupling, signal = coupling_for(moments.ell_max), solution.signal.copy()
    signal[0] = np.eye(1, signal.shape[1])
    second = coupling.average(coupling.square(signal), solution.distribution)
    model = second - np.outer(second[0], second[0])
    if moments.transfer is not None:
        model = moments.transfer @ model @ moments.transfer.T
    return moments.second - np.outer(moments.first, moments.first) - model


def _shared_share(residuals: list[np.ndarray], halves: list[MomentEstimates]) -> float:
    """Noise differs between the halves and drops out of a product; a wrong model does not."""
    shells = halves[0].first.shape[1]

    def product(first: np.ndarray, second: np.ndarray) -> float:
        # An error in the noise level is shared too, but it is on the diagonal, and harmless.
        a, b = first[shells:, shells:], second[shells:, shells:]
        return float(np.sum(a * b) - np.diag(a) @ np.diag(b))

    share = product(*residuals) / (abs(product(*(half.second for half in halves))) + 1e-300)
    return float(np.clip(share, 0, 1))


def _shift_for(scatter: float, moments: WhitenedMoments) -> float:
    """The spread of Gaussian shifts that gives band 0 this variance.

    A shift of length t moves the share j_l(2 π k t)² of band l's power at frequency k into band 0.
    """
    squares = split_bands(moments.squares)[:_LEAKING_BANDS]
    frequencies = np.array([band[0] for band in split_bands(moments.moments.frequencies)])
    frequencies = frequencies[: len(squares)]
    power = np.array([moments.first[0] ** 2, *(band.sum(0).clip(0) for band in squares[1:])])
    power *= frequencies <= frequencies[0].max()
    phases = 2 * np.pi * np.multiply.outer(_TRIED_SHIFTS, frequencies[..., None] * _LENGTHS)
    leaks = spherical_jn(np.arange(len(squares))[:, None, None], phases)
    shares = np.mean(leaks**2, axis=-1)
    # Band 0's own power was taken from its mean, which the shifts have lowered.
    shares[:, 0] = leaks[:, 0].var(-1) / np.maximum(leaks[:, 0].mean(-1) ** 2, 0.25)
    variances = np.maximum.accumulate(np.sum(shares * power, axis=(1, 2)))
    seen = np.sum(moments.moments.first[0] ** 2) / (power[0].sum() + 1e-300)  # By the wedge.
    return float(np.interp(scatter, variances * seen, _TRIED_SHIFTS, left=0))


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))
