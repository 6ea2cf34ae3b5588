"""The class for false picks: nothing at all, or something that is not the molecule.

Ice, gold and other proteins match a blob as well as the molecule does, so "nothing" alone cannot
take them. They are modelled as a Gaussian in the low bands that no rotation changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aspire_orbit.observation.frame import LOW_BANDS, Frame
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.so3.view_grid import BandLayout

_LOUD = 3.0  # Robust standard deviations of the power of the low bands.
_PRIOR_PARTICLES = 30  # Of pure noise, which keep a small class from fitting its own members.
_ROUNDS = 15  # Of EM. The shares stop changing within about ten.


def whitened(frame: Frame, low_bands: np.ndarray) -> np.ndarray:
    """`Particles.low_bands`, scaled so that noise has unit variance."""
    return low_bands / np.sqrt(shells_of(frame).curvatures[: low_bands.shape[1]])


def is_loud(features: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`(n,)` whether `whitened` low bands have far more power than the `usual` ones."""
    powers = np.mean(usual**2, axis=1)
    spread = 1.48 * np.median(abs(powers - np.median(powers)))
    return np.mean(features**2, axis=1) > np.median(powers) + _LOUD * spread


@dataclass(frozen=True)
class Junk:
    """A mixture of empty picks and of a Gaussian in the `whitened` low bands."""

    share: float
    """Of the false picks. The rest are empty."""
    mean: np.ndarray
    """Of band 0."""
    covariances: np.ndarray
    """`(bands, shells, shells)`, padded with the identity."""

    def background(self, frame: Frame, features: np.ndarray, handicap: float = 0.0) -> np.ndarray:
        """`(n,)` the log-likelihood of a false pick, against nothing.

        That of an empty one is lowered by the `handicap` that a particle has against it.
        """
        gaussian = self._gaussian(_bands(frame, features))
        return np.logaddexp(np.log(self.share) + gaussian, np.log1p(-self.share) - handicap)

    @classmethod
    def fitted(cls, frame: Frame, features: np.ndarray, evidence: np.ndarray | None) -> "Junk":
        """Beside a class whose `(n,)` log-likelihood is `evidence`, or else beside none."""
        evidence = np.full(len(features), -1e6) if evidence is None else evidence
        bands = _bands(frame, features)
        members = 1e-3 + is_loud(features, features) + 0.5 * (evidence < 0)
        shares = np.array([0.8, 0.1, 0.1])
        for _ in range(_ROUNDS):
            junk = cls._of(bands, members, float(shares[2] / shares[1:].sum()))
            logs = (
                np.array([evidence, 0 * evidence, junk._gaussian(bands)]) + np.log(shares)[:, None]
            )
            probabilities = np.exp(logs - np.logaddexp.reduce(logs))
            shares, members = (probabilities.sum(1) + 1) / (len(evidence) + 3), probabilities[2]
        return junk

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {f"junk_{name}": np.asarray(values) for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Junk":
        return cls(float(arrays["junk_share"]), arrays["junk_mean"], arrays["junk_covariances"])

    @classmethod
    def _of(cls, bands: list[np.ndarray], members: np.ndarray, share: float) -> "Junk":
        """The Gaussian of picks with these `(n,)` weights. It is never narrower than the noise."""
        count = members.sum() + _PRIOR_PARTICLES
        mean = bands[0][0] @ members / count
        covariances = np.tile(np.eye(len(mean)), (len(bands), 1, 1))
        for band, covariance in zip(
            [bands[0] - mean[:, None], *bands[1:]], covariances, strict=True
        ):
            scatter = np.tensordot(band * members, band, ((0, 2), (0, 2))) / len(band)
            values, axes = np.linalg.eigh(
                (scatter + _PRIOR_PARTICLES * np.eye(len(scatter))) / count
            )
            covariance[: len(values), : len(values)] = axes * values.clip(1) @ axes.T
        return cls(share, mean, covariances)

    def _gaussian(self, bands: list[np.ndarray]) -> np.ndarray:
        """`(n,)` its log-likelihood, against noise alone."""
        total = np.sum([np.sum(band**2, axis=(0, 1)) for band in bands], axis=0)
        centred = [bands[0] - self.mean[:, None], *bands[1:]]
        for band, padded in zip(centred, self.covariances, strict=True):
            covariance = padded[: band.shape[1], : band.shape[1]]
            total = total - np.sum(band * (np.linalg.inv(covariance) @ band), axis=(0, 1))
            total -= len(band) * np.linalg.slogdet(covariance)[1]
        return total / 2


def _bands(frame: Frame, features: np.ndarray) -> list[np.ndarray]:
    shells = frame.basis.layout.shells
    return BandLayout({b: n for b, n in shells.items() if b <= LOW_BANDS}).split(features.T)
