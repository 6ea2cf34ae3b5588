"""Single waves at which boxes have far more power than elsewhere in the shell.

A membrane or a carbon film that lies alike in every box is a line in Fourier space. It would take
over the alignment, and is too thin for the smooth table of the excess to see.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.observation.samples import Observations

_OUTSTANDING = 12.0  # Times a shell's median power. Molecules in one orientation stay below it.


@dataclass(frozen=True)
class Streaks:
    """The waves to leave out."""

    keys: np.ndarray
    """Of the waves, sorted."""

    @classmethod
    def of(cls, sample: list[Observations]) -> "Streaks":
        """From boxes, whose waves are whole numbers."""
        keys, inverse = np.unique(
            np.concatenate([_keys(b.waves) for b in sample]), return_inverse=True
        )
        power = np.bincount(
            inverse, np.concatenate([np.sum(abs(b.values) ** 2, 0) for b in sample])
        )
        weight = np.bincount(inverse, np.concatenate([b.weights.sum(0) for b in sample]))
        shells = np.zeros(len(keys), int)
        shells[inverse] = np.rint(np.concatenate([batch.numbers for batch in sample]))
        ratios, is_streak = power / (weight + 1e-30), np.zeros(len(keys), bool)
        for shell in np.unique(shells):
            own = shells == shell
            own &= weight >= 0.1 * weight[own].mean()
            is_streak[own] = ratios[own] > _OUTSTANDING * np.median(ratios[own])
        return cls(keys[is_streak])

    def removed(self, batch: Observations) -> Observations:
        return batch.weighted(~np.isin(_keys(batch.waves), self.keys)) if len(self.keys) else batch


def _keys(waves: np.ndarray) -> np.ndarray:
    return np.rint(waves).astype(np.int64) @ np.array([1, 2**12, 2**24])
