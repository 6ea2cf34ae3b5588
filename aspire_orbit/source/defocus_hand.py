"""Whether depth in a tomogram raises the defocus or lowers it. Files often have it wrong."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.source.tilts import half_disc, image_spectra
from aspire_orbit.storage import Tilts

_SIGNIFICANT = 3.0  # Standard errors.
_FLOOR = 0.03  # Of CTF²: masks and interpolation fill its zeros.


@dataclass(frozen=True)
class DefocusHand:
    """The result of testing the file's hand against the other."""

    score: float
    """How much better the file's hand fits than the other, in standard errors."""

    @property
    def sign(self) -> int:
        """What to multiply the file's hand by."""
        return -1 if self.score < -_SIGNIFICANT else 1

    @classmethod
    def of(cls, sample: Iterable[Tilts], pixel_size: float) -> "DefocusHand":
        """The right hand puts the zeros of the CTF where the images have no power.

        Each particle votes with the covariance of its log power and the difference of the two log
        CTF², once all that both hands predict alike is taken out of them.
        """
        votes = []
        for tilts in sample:
            size, seen = tilts.images.shape[-1], tilts.scale > 0
            if not (tilts.has_ctf and tilts.depth.any() and seen.any()):
                continue
            frequencies = half_disc(size / 2) / (size * pixel_size)
            listed, other = (
                np.log(tilt_transfer(tilts, frequencies, hand, faded=False)[:, seen] ** 2 + _FLOOR)
                for hand in (1, -1)
            )
            power = np.square(abs(image_spectra(tilts.images[seen])), dtype=float)
            if not (np.isfinite(power).all() and power.any()):
                continue
            residual = _centred(np.log(power + 1e-6 * power.mean()))
            shared, difference = _centred(listed + other), _centred(listed - other)
            residual -= shared * np.vdot(shared, residual) / (np.vdot(shared, shared) + 1e-30)
            votes.append(np.vdot(residual, difference))
        if len(votes) < 4:
            return cls(0.0)
        return cls(float(np.mean(votes) * np.sqrt(len(votes)) / (np.std(votes, ddof=1) + 1e-30)))


def _centred(values: np.ndarray) -> np.ndarray:
    """`(P, T)` less the noise spectrum, which tilts share, and the level of each tilt."""
    values = values - values.mean(1, keepdims=True)
    return values - values.mean(0)
