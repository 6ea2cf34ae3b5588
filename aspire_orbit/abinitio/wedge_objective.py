"""The misfit of moments that were seen through a transfer matrix, such as a missing wedge.

The matrix mixes bands, so P cannot be solved for in closed form and is a variable too. Rotation
leaves band 0 alone, so the covariance is free of it, and the mean is linear in it.
"""

from dataclasses import replace

import numpy as np

from aspire_orbit.abinitio.objective import MomentMisfit, shrinking_projector
from aspire_orbit.abinitio.posterior import updated_prior
from aspire_orbit.abinitio.whitening import WhitenedMoments, band_grams, mix_columns, whitener
from aspire_orbit.so3.bands import band_of_rows

_UNSEEN = 0.2  # Noise added everywhere: what lies outside the basis leaks into the wedge.
_SIGNAL_AS_NOISE = 0.5  # A product's noise comes from one factor's signal, not from both.
_SEEN = 0.4  # Roughly the share of the second moment that a wedge leaves; it only scales P.


class WedgeMisfit:
    """Like `MomentMisfit`. Its variables are the whitened signal and P, of unit curvature."""

    def __init__(self, whitened: WhitenedMoments, dtype: type = np.float32) -> None:
        self.moments, self._coupling, self._dtype = whitened, whitened.coupling, dtype
        moments, shells = whitened.moments, whitened.shells
        assert moments.transfer is not None
        self._n = whitened.samples
        rows = band_of_rows(moments.ell_max)
        self._free = whitened.noise_variances[rows] > 0
        copies = np.where(np.equal(*self._coupling.bands), 1, 2)
        self._twice: np.ndarray = copies[:, None, None].astype(dtype)
        self._plain = MomentMisfit(whitened)
        self._priors: list[np.ndarray] = []
        self._frames: list[tuple[np.ndarray, np.ndarray]] = []

        seen = mix_columns(moments.transfer, whitened.unmixers.swapaxes(1, 2))
        expected = (seen * whitened.power[rows].ravel()) @ seen.T
        level = np.einsum("lss->ls", band_grams(moments.noise + 1e-3 * expected, shells))[rows]
        noise = moments.noise + np.diag(_UNSEEN * level.ravel() + 1e-12 * level.max())

        # The transfer function is even, so even and odd bands never mix: two blocks of half size.
        odd = np.repeat(rows % 2, shells)
        self._order = np.argsort(odd, kind="stable")
        self._split = int(np.sum(1 - odd))
        blocks = [np.ix_(block, block) for block in np.split(self._order, [self._split])]
        whiteners = [whitener(noise[at] + _SIGNAL_AS_NOISE * expected[at]) for at in blocks]
        whiteners = [each.astype(dtype) for each in whiteners]
        self.blocks = [k @ seen[at].astype(dtype) for k, at in zip(whiteners, blocks, strict=True)]

        def whitened_matrix(matrix: np.ndarray) -> np.ndarray:
            return self._sandwich(whiteners, self._sorted(matrix.astype(dtype)))

        mean = moments.first.ravel()
        covariance = moments.second - np.outer(mean, mean) + moments.noise / moments.n
        self._observed = whitened_matrix(covariance)
        patterns = np.reshape([*map(whitened_matrix, whitened.noise_patterns())], (-1, noise.size))
        projector = shrinking_projector(np.sqrt(self._n / 2) * patterns)
        self._noise_fit: np.ndarray = projector.astype(dtype)

        of_mean = whitener(noise)
        self._mean_seen, self._mean_observed = of_mean @ seen, of_mean @ mean
        self._sphere_seen = of_mean @ moments.transfer[:, :shells]
        self._sphere_fit = np.linalg.pinv(self._sphere_seen, 1e-3)

    def prepare(self, signal: np.ndarray) -> np.ndarray:
        """The variables for a whitened signal, with P solved as if there were no wedge."""
        equations = self._plain.equations(signal)
        self._priors = [each.learn_prior(self.moments.moments.n) for each in equations]
        solved = [each.solve(prior) for each, prior in zip(equations, self._priors, strict=True)]
        return self._scaled(signal, solved)

    def prepare_again(self, variables: np.ndarray) -> np.ndarray:
        return self._scaled(*self._unpack(variables))

    def solution(self, variables: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        signal, distribution = self._unpack(variables)
        restored = self.moments.restore(signal)
        mean = self._second_moment(self._coupling.square(signal), distribution)[0]
        restored[0] = self._sphere_fit @ (self._mean_observed - self._mean_seen @ mean)
        return restored, [np.ones((1, 1)), *distribution]

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit and its gradient in the variables: the signal and the distribution."""
        signal, distribution = self._unpack(variables)
        signal = signal.astype(self._dtype)
        products = self._coupling.square(signal)
        second = self._second_moment(products, distribution)
        mean = second[0].copy()
        second -= np.outer(mean, mean)

        error = self._sandwich(self.blocks, self._sorted(second)) - self._observed
        left = error - ((self._noise_fit @ error.ravel()) @ self._noise_fit).reshape(error.shape)
        mean_error = self._mean_seen @ mean - self._mean_observed
        mean_error -= self._sphere_seen @ (self._sphere_fit @ mean_error)
        value = self._n * (
            np.vecdot(error, left).sum(dtype=float) / 4 + mean_error @ mean_error / 2
        )

        back = np.argsort(self._order)
        slope = self._sandwich([block.T for block in self.blocks], left)[back].take(back, axis=1)
        mean_slope = mean_error @ self._mean_seen - slope @ mean
        slope[0] += mean_slope
        slope[:, 0] += mean_slope
        coupled = self._coupling.couple(slope) * (self._twice * self._dtype(self._n / 2))

        gradients = []
        slopes, parts = self._coupling.parts(coupled), self._coupling.parts(products)
        for c, (matrix, prior) in enumerate(zip(distribution, self._priors, strict=True), 1):
            value += np.sum(matrix**2 / prior[:, None] + np.log(prior[:, None])) / 2
            deviations, axes = self._frames[c - 1]
            gradient = slopes[c] @ parts[c].T + matrix / prior[:, None]
            gradients.append((gradient @ axes * deviations).ravel())
            slopes[c][:] = matrix.T.astype(self._dtype) @ slopes[c]
        gradient = self._coupling.square_gradient(signal, coupled)[self._free] / np.sqrt(self._n)
        return float(value), np.concatenate([gradient, *gradients])

    def _scaled(self, signal: np.ndarray, distribution: list[np.ndarray]) -> np.ndarray:
        """Update the prior, and measure P in standard deviations of its posterior."""
        self._frames, variables = [], [signal[self._free] * np.sqrt(self._n)]
        for c, plain in enumerate(self._plain.equations(signal)):
            seen = replace(plain, strengths=_SEEN * plain.strengths)
            determined = seen.variances(self._priors[c]) * seen.strengths
            self._priors[c] = updated_prior(distribution[c], determined, self.moments.moments.n)
            deviations = np.sqrt(seen.variances(self._priors[c]))
            self._frames.append((deviations, seen.axes))
            variables.append((distribution[c] @ seen.axes / deviations).ravel())
        return np.concatenate(variables)

    def _unpack(self, variables: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        sizes = [self._free.sum(), *(axes.size for _, axes in self._frames)]
        first, *rest = np.split(variables, np.cumsum(sizes)[:-1])
        return self._plain.signal(first), [
            (part.reshape(axes.shape) * deviations) @ axes.T
            for part, (deviations, axes) in zip(rest, self._frames, strict=True)
        ]

    def _second_moment(self, products: np.ndarray, distribution: list[np.ndarray]) -> np.ndarray:
        return self._coupling.average(products, [np.ones((1, 1)), *distribution])

    def _sorted(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self._order].take(self._order, axis=1)

    def _sandwich(self, blocks: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
        """K M Kᵀ for a symmetric M and a K of two diagonal blocks."""
        (even, odd), split = blocks, self._split
        result, upper = np.empty_like(matrix), even @ matrix[:split]
        result[:split, :split] = upper[:, :split] @ even.T
        result[:split, split:] = upper[:, split:] @ odd.T
        result[split:, :split] = result[:split, split:].T
        result[split:, split:] = odd @ matrix[split:, split:] @ odd.T
        return result
