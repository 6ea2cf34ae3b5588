"""Which hand of a map fits an atomic model, from the FSC of each."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import stats
from scipy.ndimage import uniform_filter1d

_FOLLOWS = 0.5  # The usual cut of a map-to-model FSC.
_LEAST_GAIN = 0.1  # Of mean FSC. Two alignments of one achiral shape differ by far less.
_CHANCE = 1e-3


@dataclass(frozen=True)
class HandTest:
    """The two hands, each in its own best pose, over the shells that can tell them apart."""

    verdict: Literal["same", "mirror", "undecided"]
    """Whether the map has the model's hand, or is its mirror image."""
    shells: range
    fsc: float
    """The mean over `shells`, for the map as it is."""
    mirror_fsc: float


def judge_hand(fsc: np.ndarray, mirror_fsc: np.ndarray) -> HandTest:
    """Compares the curves in the finer half of the shells in which either follows the model.

    Coarse shells hold the outline, which the wrong hand often fits as well. A hand wins if its
    FSC is clearly higher, and steadily so from shell to shell, by a paired t-test.
    """
    # An FSC dips where the model has little power, as at the zeros of a hollow shell.
    better = uniform_filter1d(np.maximum(fsc, mirror_fsc), 3, mode="nearest")
    last = max(int(np.argmax(np.r_[better, 0] < _FOLLOWS)) - 1, 1)
    shells = range((last + 1) // 2, last + 1)
    own, mirrored = fsc[shells], mirror_fsc[shells]
    gains = own - mirrored
    is_clear = (
        len(shells) > 2
        and abs(gains.mean()) > _LEAST_GAIN
        and abs(gains.mean()) > stats.t.isf(_CHANCE, len(gains) - 1) * stats.sem(gains)
    )
    verdict: Literal["same", "mirror"] = "same" if gains.mean() > 0 else "mirror"
    return HandTest(
        verdict if is_clear else "undecided", shells, float(own.mean()), float(mirrored.mean())
    )
