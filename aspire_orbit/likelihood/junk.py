"""The junk class: empty picks, and picks of something that is not the molecule.

Ice, gold and other proteins match a blob as well as the molecule does, so a class of pure noise
cannot take them. They are modelled as a Gaussian in the low bands, the same in every orientation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aspire_orbit.likelihood import tuning


def is_outlier(low_bands: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`(n,)` whether picks have far more power in their `Batch.low_bands` than the `usual` ones."""
    powers = np.mean(usual**2, axis=1)
    spread = 1.48 * np.median(abs(powers - np.median(powers)))
    return np.mean(low_bands**2, axis=1) > np.median(powers) + tuning.OUTLIER_SIGMAS * spread


@dataclass(frozen=True)
class JunkClass:
    """A mixture of empty picks and of contaminants, which are Gaussian in `Batch.low_bands`."""

    contaminant_fraction: float
    """Of the junk. The rest is empty picks."""
    band_shapes: np.ndarray
    """`(bands, 2)` how many orders and radial functions each of the low bands has."""
    mean: np.ndarray
    """Of band 0. That of the others is zero."""
    covariances: np.ndarray
    """`(bands, shells, shells)` between radial functions, padded with the identity."""

    @classmethod
    def fitted(
        cls, band_shapes: np.ndarray, low_bands: np.ndarray, particle: np.ndarray | None
    ) -> "JunkClass":
        """By EM, beside particles whose `(n,)` log-likelihood is given, or else to all picks.

        Beside particles its mean is zero. Otherwise it would learn the molecule's own radial
        profile, and take the particles of a nearly spherical one.
        """
        has_mean = particle is None
        particle = np.full(len(low_bands), -1e6) if particle is None else particle
        bands = _split(band_shapes, low_bands)
        members = 1e-3 + is_outlier(low_bands, low_bands) + 0.5 * (particle < 0)
        fractions = np.array([0.8, 0.1, 0.1])  # Particles, empty picks and contaminants.
        for _ in range(tuning.MIXTURE_ITERATIONS):
            fraction = float(fractions[2] / fractions[1:].sum())
            junk = cls(fraction, band_shapes, *_weighted_gaussian(bands, members, has_mean))
            logs = np.array([particle, 0 * particle, junk._contaminant_log_likelihood(bands)])
            logs = logs + np.log(fractions)[:, None]
            probabilities = np.exp(logs - np.logaddexp.reduce(logs))
            fractions, members = (probabilities.sum(1) + 1) / (len(particle) + 3), probabilities[2]
        return junk

    def log_likelihood(self, low_bands: np.ndarray, empty_penalty: float = 0.0) -> np.ndarray:
        """`(n,)` relative to pure noise. That of an empty pick is lowered by the penalty."""
        contaminant = self._contaminant_log_likelihood(_split(self.band_shapes, low_bands))
        fraction = self.contaminant_fraction
        return np.logaddexp(np.log(fraction) + contaminant, np.log1p(-fraction) - empty_penalty)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"junk_{name}": np.asarray(values) for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "JunkClass":
        saved = (arrays[f"junk_{name}"] for name in ("band_shapes", "mean", "covariances"))
        return cls(float(arrays["junk_contaminant_fraction"]), *saved)

    def _contaminant_log_likelihood(self, bands: list[np.ndarray]) -> np.ndarray:
        total = np.sum([np.sum(band**2, axis=(0, 1)) for band in bands], axis=0)
        centred = [bands[0] - self.mean[:, None], *bands[1:]]
        for band, padded in zip(centred, self.covariances, strict=True):
            covariance = padded[: band.shape[1], : band.shape[1]]
            total = total - np.sum(band * (np.linalg.inv(covariance) @ band), axis=(0, 1))
            total -= len(band) * np.linalg.slogdet(covariance)[1]
        return total / 2


def _weighted_gaussian(
    bands: list[np.ndarray], weights: np.ndarray, has_mean: bool
) -> tuple[np.ndarray, ...]:
    """The mean and the covariances of weighted picks. They are never narrower than the noise."""
    prior = tuning.JUNK_PRIOR_PICKS
    count = weights.sum() + prior
    mean = bands[0][0] @ weights / count * has_mean
    covariances = np.tile(np.eye(len(mean)), (len(bands), 1, 1))
    for band, covariance in zip([bands[0] - mean[:, None], *bands[1:]], covariances, strict=True):
        scatter = np.tensordot(band * weights, band, ((0, 2), (0, 2))) / len(band)
        values, axes = np.linalg.eigh((scatter + prior * np.eye(len(scatter))) / count)
        covariance[: len(values), : len(values)] = axes * values.clip(1) @ axes.T
    return mean, covariances


def _split(band_shapes: np.ndarray, low_bands: np.ndarray) -> list[np.ndarray]:
    """Each band of `(n, count)` coefficients as `(orders, shells, n)`."""
    parts = np.split(low_bands.T, np.cumsum(band_shapes.prod(1))[:-1])
    return [part.reshape(*shape, -1) for part, shape in zip(parts, band_shapes, strict=True)]
