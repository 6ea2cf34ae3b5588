"""Moments in coordinates where each equation's noise is known.

Mixing the shells of a band commutes with rotation. Here they are mixed so that the noise is white
and the signal's Gram matrix is diagonal. Band 0 is known from the first moment, so the constant 1
takes its place, and the first moment becomes the blocks (0, b) of the second.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from aspire_orbit.basis.grids import hat_functions
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.so3.bands import band_of_rows, band_slice, split_bands
from aspire_orbit.so3.coupling import coupling_for

_NOISE_FLOOR = 1e-3  # Of the signal's power, so that data without noise can be whitened too.
_INVERSE_RIDGE = 0.1  # Keeps what the transfer function hardly passes from being amplified.
_MODEL_ERROR = 0.1  # Keeps the strongest products from being taken as exact.


def band_grams(matrix: np.ndarray, shells: int) -> np.ndarray:
    """`(L + 1, R, R)`: the mean over m of the diagonal blocks, which no rotation changes."""
    harmonics = len(matrix) // shells
    diagonal = np.einsum("hshr->hsr", matrix.reshape(harmonics, shells, harmonics, shells))
    return np.array([diagonal[band_slice(b)].mean(0) for b in range(int(np.sqrt(harmonics)))])


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The triangular K for which K C Kᵀ is the identity."""
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)


def mix_shells(signal: np.ndarray, mixers: np.ndarray) -> np.ndarray:
    """Multiply each band of a `(H, ..., R)` array from the right by its `(R, R)` mixer."""
    stacked = signal.reshape(len(signal), -1, signal.shape[-1])
    return (stacked @ mixers[band_of_rows(int(np.sqrt(len(signal))) - 1)]).reshape(signal.shape)


def mix_columns(matrix: np.ndarray, mixers: np.ndarray) -> np.ndarray:
    """`mix_shells` on each row of a `(rows, H R)` matrix."""
    signals = matrix.reshape(len(matrix), -1, mixers.shape[-1]).swapaxes(0, 1)
    return mix_shells(signals, mixers).swapaxes(0, 1).reshape(matrix.shape)


def without_transfer(moments: MomentEstimates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """First moment, second moment and noise with the transfer matrix undone as far as it can be.

    What the wedge hides stays zero, and the rest is scaled up so that the power is right.
    """
    transfer, shells = moments.transfer, moments.first.shape[1]
    if transfer is None:
        return moments.first, moments.second, moments.noise

    def band_scale(squares: np.ndarray) -> np.ndarray:
        bands = split_bands(squares.reshape(-1, shells))
        power = np.array([band.mean(0) for band in bands])[band_of_rows(moments.ell_max)].ravel()
        return np.sqrt(np.maximum(power, 1e-4 * power.max()))

    def undone(matrix: np.ndarray) -> np.ndarray:
        return (inverse @ matrix.astype(np.float32) @ inverse.T).astype(float)

    transfer = transfer.astype(np.float32)
    level = transfer / band_scale(np.sum(transfer**2, axis=0))
    normal = level.T @ level + _INVERSE_RIDGE * np.eye(len(level), dtype=np.float32)
    inverse = cho_solve(cho_factor(normal), level.T)
    inverse /= band_scale(np.sum((inverse @ transfer) ** 2, axis=1))[:, None]
    first = (inverse @ moments.first.ravel()).reshape(moments.first.shape)
    # Band 0 is large and leaks into the others, but it is all in the mean.
    covariance = moments.second - np.outer(moments.first, moments.first)
    return first, undone(covariance) + np.outer(first, first), undone(moments.noise)


class WhitenedMoments:
    """See the module's description. `power[l, s]` is a coefficient's signal over its noise."""

    def __init__(self, moments: MomentEstimates) -> None:
        self.moments, self.ell_max = moments, moments.ell_max
        self.shells = shells = moments.first.shape[1]
        self.first, self._second, self._noise = without_transfer(moments)
        grams, noises = band_grams(self._second, shells), band_grams(self._noise, shells)
        self.present = moments.frequencies[np.arange(self.ell_max + 1) ** 2] > 0

        # A floor keeps exact moments finite; `samples` takes it out again.
        noise = np.einsum("lss->ls", noises)[self.present].mean()
        floor = _NOISE_FLOOR * abs(np.einsum("lss->ls", grams)[1:]).mean() + 1e-30
        self.noise_share = max(noise / (noise + floor), 1e-16)
        self.samples = moments.n / self.noise_share
        self.mixers, self.unmixers = np.zeros((2, self.ell_max + 1, shells, shells))
        self.power = np.zeros((self.ell_max + 1, shells))
        for band in range(1, self.ell_max + 1):
            kept = slice(self.present[band].sum())
            covariance = noises[band, kept, kept] + floor * np.eye(kept.stop)
            white = whitener(covariance).T
            power, axes = np.linalg.eigh(white.T @ grams[band, kept, kept] @ white)
            mixer = white @ axes[:, ::-1]
            # The sign of an eigenvector is up to rounding, and starts must not be.
            mixer *= np.sign(np.cos(np.arange(kept.stop)) @ mixer)
            self.mixers[band, kept, kept] = mixer
            self.unmixers[band, kept, kept] = np.linalg.inv(mixer)
            self.power[band, kept] = power[::-1].clip(0)
        self.power[0, 0] = 1
        self.coupling = coupling_for(self.ell_max)

    @property
    def squares(self) -> np.ndarray:
        """`(H, R)` the mean square of each coefficient. Its sum over m is the true signal's."""
        return np.diag(self._second).reshape(self.first.shape)

    def rank_of_band_one(self) -> int:
        """How many eigenvalues of its Gram matrix stand clear of the noise and of the largest."""
        chance = 3 * np.sqrt(self.shells / (3 * self.samples))
        chance += self.moments.noise_tolerance / 3 * self.noise_share
        return int(np.sum(self.power[1, :3] > chance + 1e-6 * self.power[1, 0]))

    def whiten(self, signal: np.ndarray) -> np.ndarray:
        whitened = mix_shells(signal, self.mixers)
        whitened[0, 0] = 1
        return whitened

    def restore(self, whitened: np.ndarray) -> np.ndarray:
        signal = mix_shells(whitened, self.unmixers)
        signal[0] = self.first[0]
        return signal

    @cached_property
    def coupled(self) -> np.ndarray:
        """`(rows, R, R)`: the blocks that equal P_c (X_a ⊗ X_b)_c."""
        matrix = self._whiten_matrix(self._second)
        matrix[0] = matrix[:, 0] = self.whiten(self.first).ravel()
        return self.coupling.couple(matrix)

    @cached_property
    def noise_variances(self) -> np.ndarray:
        """`(L + 1, R)`: one for a measured coefficient, zero for the constant and for padding."""
        return self.present * (np.arange(self.ell_max + 1) > 0)[:, None].astype(float)

    @cached_property
    def weights(self) -> np.ndarray:
        """`(rows, R, R)`: one over the standard deviation of each entry of `coupled`.

        The rotations of the sample are what is fitted, so signal times signal adds no noise.
        """
        a, b = self.coupling.bands
        noise, power = self.noise_variances, self.power
        total = (noise + power)[a, :, None] * (noise + power)[b, None]
        variance = total - (1 - _MODEL_ERROR) * power[a, :, None] * power[b, None]
        variance = np.where((a == 0)[:, None, None], power[a, :, None] * noise[b, None], variance)
        variance[a == b] *= 2  # These blocks hold each entry twice.
        return np.sqrt(self.samples / np.where(variance > 0, variance, np.inf))

    def noise_patterns(self) -> list[np.ndarray]:
        """`(H R, H R)` changes to the noise, each a plausible error in its spectrum."""
        moments = self.moments
        if not moments.noise_tolerance:
            return []
        frequencies = moments.frequencies.ravel()
        knots = np.linspace(frequencies[frequencies > 0].min(), frequencies.max(), self.shells)
        # An error common to all frequencies is far likelier than a wiggle.
        shapes = [np.ones(len(frequencies)), *(0.5 * hat_functions(knots, frequencies))]
        return [moments.noise_tolerance * moments.noise * (s[:, None] + s) / 2 for s in shapes]

    def _whiten_matrix(self, matrix: np.ndarray) -> np.ndarray:
        return mix_columns(mix_columns(matrix, self.mixers).T, self.mixers)
