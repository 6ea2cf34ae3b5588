"""The misfit of both moments as a function of the signal alone."""

import numpy as np

from aspire_orbit.abinitio.posterior import Equations
from aspire_orbit.abinitio.whitening import WhitenedMoments, band_grams, whitener
from aspire_orbit.so3.bands import band_of_rows


def shrinking_projector(patterns: np.ndarray) -> np.ndarray:
    """K with `r - Kᵀ K r` what is left of `r` after a ridge fit by the rows of `patterns`."""
    return whitener(patterns @ patterns.T + np.eye(len(patterns))) @ patterns


class MomentMisfit:
    """Minus the log likelihood of the moments, with P and the noise's error integrated out.

    Its variables are the whitened signal, scaled so that each has about unit curvature.
    """

    def __init__(self, moments: WhitenedMoments, dtype: type | None = None) -> None:
        self.moments, self._coupling = moments, moments.coupling
        self._dtype = dtype or (np.float32 if moments.noise_share > 0.5 else np.float64)
        self._weights: np.ndarray = moments.weights.astype(self._dtype)
        self._observed = self._coupling.parts(
            (moments.coupled * moments.weights).astype(self._dtype)
        )
        self._free = moments.noise_variances[band_of_rows(moments.ell_max)] > 0
        self._scale = 1 / np.sqrt(moments.samples)
        self._priors: list[np.ndarray] = []

        # Noise shows only in the blocks (l, l) coupled to 0, which are Gram matrices.
        sizes = np.sqrt(2 * np.arange(moments.ell_max + 1) + 1)[:, None, None]
        mixers, weights = moments.mixers, self._coupling.parts(moments.weights)[0].ravel()
        grams = [band_grams(pattern, moments.shells) for pattern in moments.noise_patterns()]
        patterns = [weights * (sizes * mixers.swapaxes(1, 2) @ g @ mixers).ravel() for g in grams]
        self._noise_fit = shrinking_projector(np.reshape(patterns, (-1, len(weights))))

    def prepare(self, signal: np.ndarray) -> np.ndarray:
        """Learn the distribution's prior at a whitened signal, and give its variables."""
        n = self.moments.moments.n
        self._priors = [equations.learn_prior(n) for equations in self.equations(signal)]
        return signal[self._free] / self._scale

    def prepare_again(self, variables: np.ndarray) -> np.ndarray:
        return self.prepare(self.signal(variables))

    def signal(self, variables: np.ndarray) -> np.ndarray:
        signal = np.zeros(self._free.shape)
        signal[0, 0], signal[self._free] = 1, variables * self._scale
        return signal

    def solution(self, variables: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The `(H, R)` signal in the basis's own coordinates, and P_c for all c ≤ 2 L."""
        signal = self.signal(variables)
        pairs = zip(self.equations(signal), self._priors, strict=True)
        return self.moments.restore(signal), [np.ones((1, 1)), *(e.solve(p) for e, p in pairs)]

    def equations(self, signal: np.ndarray) -> list[Equations]:
        """For each c from 1."""
        products = self._coupling.parts(self._products(signal))
        return [Equations.of(*pair) for pair in zip(products[1:], self._observed[1:], strict=True)]

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and its gradient in the variables, with each P_c integrated out."""
        signal = self.signal(variables)
        coupled = self._products(signal)
        products = self._coupling.parts(coupled)
        residual = (products[0] - self._observed[0]).ravel().astype(float)
        left = residual - self._noise_fit.T @ (self._noise_fit @ residual)
        value = residual @ left / 2
        products[0][:] = left  # From here on, `coupled` collects the gradient.
        for part, observed, prior in zip(
            products[1:], self._observed[1:], self._priors, strict=True
        ):
            equations = Equations.of(part, observed)
            variances = equations.variances(prior)
            distribution = equations.solve(prior)
            spread = (equations.axes * variances.sum(0)) @ equations.axes.T
            error = distribution.astype(self._dtype) @ part
            error -= observed
            value += np.vecdot(error, error).sum(dtype=float) / 2
            value += (
                np.sum(distribution**2 / prior[:, None] - np.log(variances / prior[:, None])) / 2
            )
            part[:] = distribution.T.astype(self._dtype) @ error + spread.astype(self._dtype) @ part
        coupled *= self._weights
        gradient = self._coupling.square_gradient(signal.astype(self._dtype), coupled)
        return float(value), gradient[self._free].astype(float) * self._scale

    def _products(self, signal: np.ndarray) -> np.ndarray:
        products = self._coupling.square(signal.astype(self._dtype))
        products *= self._weights
        return products
