"""Moments that come from no pass over particles: exact ones, a user's own, and of coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from aspire_orbit.basis.aspire_types import matrices_of, real_array
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.moments.bispectrum import bispectrum_sums
from aspire_orbit.moments.record import Record
from aspire_orbit.moments.sums import Sums
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.coupling import coupling_for
from aspire_orbit.so3.wigner import mean_wigner_matrices

_NOMINAL_COUNT = 2**20  # Of exact moments. A power of two, so that their sums are exact too.
_ROUNDING = 1e-4  # What a matrix made in float32 may be off by, relative to its largest entry.


def population_moments(
    signal: np.ndarray, distribution: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`(H, R)` and `(H R, H R)`: the means of D(g) X and its outer product, from P_c, c ≤ 2 L."""
    bands = split_bands(signal)
    coupling = coupling_for(len(bands) - 1)
    first = np.concatenate([p @ band for p, band in zip(distribution, bands, strict=False)])
    return first, coupling.average(coupling.square(signal), distribution)


def exact_record(basis: FourierBessel, coefficients: np.ndarray, distribution: Any) -> Record:
    signal, present = basis.pad(coefficients.astype(float)), basis.present.ravel()
    first, second = population_moments(signal, _bands_of(distribution, 2 * basis.ell_max))
    record = given_record(basis, first[basis.present], second[np.ix_(present, present)], np.inf)
    third = _NOMINAL_COUNT * bispectrum_sums(signal[None])  # No rotation changes it.
    return replace(record, sums=replace(record.sums, third=_in_half_zero(third)))


def given_record(
    basis: FourierBessel,
    first: Any,
    second: Any,
    n: float,
    noise_variance: float | None = None,
    noise_covariance: Any = None,
) -> Record:
    """Of debiased moments. Sums hold the noise, so it is put back."""
    check_type("n", n, Real, "the number of particles")
    if not (n == np.inf or (1 <= n < 2**62 and n == int(n))):
        raise InputError(f"`n` must be a whole number of particles, or infinite, not {n}")
    first = real_array("first", first, "a Coef or an array")
    if first.shape not in ((basis.count,), (1, basis.count)):
        raise InputError(f"`first` must have the basis's shape {(basis.count,)}, not {first.shape}")
    if not np.isfinite(first).all():
        raise InputError("`first` holds NaN or infinite values")
    second = _symmetric("second", second, basis.count)
    variance, covariance = _noise(basis, noise_variance, noise_covariance)
    second += (variance or 0) * np.eye(basis.count) if covariance is None else covariance
    count = _NOMINAL_COUNT if n == np.inf else int(n)
    sums = Sums(
        np.array([count, 0]),
        _in_half_zero(count * first.ravel().astype(float)),
        _in_half_zero(count * second),
        np.array([]),
    )
    record = _record(basis, sums, variance or 0.0, covariance)
    return replace(record, has_half_sets=False, is_exact=bool(n == np.inf))


def coefficient_record(
    basis: FourierBessel,
    stack: np.ndarray,
    noise_variance: float | None,
    noise_covariance: Any,
    bispectrum: bool,
) -> Record:
    """Of `(n, count)` noisy coefficients, which go to the half sets in turn."""
    variance, covariance = _noise(basis, noise_variance, noise_covariance)
    sums = Sums.of(stack, np.arange(len(stack)) % 2, basis, bispectrum)
    if bispectrum and covariance is not None:
        for third, first, count in zip(sums.third, sums.first, sums.counts, strict=True):
            third -= count * _bispectrum_bias(basis, first / max(count, 1), covariance)
    return _record(basis, sums, variance, covariance)


def _bispectrum_bias(basis: FourierBessel, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The mean times the noise's covariance, which vanishes only for isotropic noise.

    With the covariance as Σ v vᵀ, it is the part of the bispectra of mean ± v that is even in v.
    """

    def total(stack: np.ndarray) -> np.ndarray:
        return bispectrum_sums(np.moveaxis(basis.pad(stack.T), -1, 0).copy())

    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * np.sqrt(variances.clip(0))).T
    return (total(mean + steps) + total(mean - steps)) / 2 - len(steps) * total(mean[None])


def _bands_of(distribution: Any, ell_max: int) -> list[np.ndarray]:
    """P_c up to `ell_max`, of rotations, or of a distribution whose missing bands are zero."""
    if isinstance(distribution, Sequence) and distribution and np.shape(distribution[0]) == (1, 1):
        bands = [real_array("distribution", p, "real matrices") for p in distribution]
        if any(
            p.shape != (2 * c + 1,) * 2 or not np.isfinite(p).all() for c, p in enumerate(bands)
        ):
            raise InputError("band l of `distribution` must be a finite matrix of side 2 l + 1")
        if abs(bands[0].item() - 1) > _ROUNDING:
            raise InputError(f"band 0 of `distribution` must be 1, not {bands[0].item():g}")
        return bands[: ell_max + 1] + [
            np.zeros((2 * c + 1,) * 2) for c in range(len(bands), ell_max + 1)
        ]
    try:
        matrices = matrices_of(distribution).astype(float)
    except InputError:
        raise InputError(
            "`distribution` must be an OrientationDistribution, a Rotation of ASPIRE or SciPy, or "
            f"(n, 3, 3) matrices, not this {type(distribution).__name__}"
        ) from None
    is_orthogonal = np.allclose(matrices @ matrices.swapaxes(1, 2), np.eye(3), atol=_ROUNDING)
    if not (len(matrices) and is_orthogonal and (np.linalg.det(matrices) > 0).all()):
        raise InputError("`distribution` must hold rotations: orthogonal, with determinant 1")
    return mean_wigner_matrices(ell_max, matrices)


def _noise(
    basis: FourierBessel, variance: float | None, covariance: Any
) -> tuple[float | None, np.ndarray | None]:
    if covariance is None:
        return variance, None
    if variance is not None:
        raise InputError("give `noise_variance` or `noise_covariance`, not both")
    covariance = _symmetric("noise_covariance", covariance, basis.count)
    variances = np.linalg.eigvalsh(covariance)
    if variances[0] < -1e-6 * variances[-1]:
        raise InputError(f"`noise_covariance` has a negative eigenvalue, {variances[0]:.3g}")
    return float(variances.mean()), covariance


def _symmetric(name: str, given: Any, count: int) -> np.ndarray:
    """A float64 copy of the argument `name`, which must be a symmetric matrix over the basis."""
    matrix = real_array(name, given, "a (count, count) array").astype(float)
    if matrix.shape != (count, count):
        raise InputError(f"`{name}` must have the basis's shape {count, count}, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"`{name}` holds NaN or infinite values")
    if abs(matrix - matrix.T).max() > _ROUNDING * abs(matrix).max():
        raise InputError(f"`{name}` must be symmetric")
    return (matrix + matrix.T) / 2


def _in_half_zero(total: np.ndarray) -> np.ndarray:
    return np.array([total, np.zeros_like(total)])


def _record(
    basis: FourierBessel, sums: Sums, variance: float | None, covariance: np.ndarray | None
) -> Record:
    n = int(sums.counts.sum())
    return Record(
        basis, sums, None, variance, None, "", np.array([[0, n]]), n, noise_covariance=covariance
    )
