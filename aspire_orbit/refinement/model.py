"""What the particles are taken to be: some maps, or nothing, in poses drawn from a prior."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

import numpy as np

from aspire_orbit.refinement.priors import FEATURE_BANDS
from aspire_orbit.so3.symmetry import point_group

_FIRST_SHARE = 0.8  # Of true picks, as a careful picker gives.
_FIRST_SHIFT = 0.04  # Of the diameter.
# Mostly upright and within 14°, but every case can grow.
_FIRST_NORMAL_SHARES = np.array([0.3, 0.4, 0.1, 0.02, 0.02, 0.02, 0.14])


@cache
def group_of(symmetry: str) -> np.ndarray:
    """`(order, 3, 3)` the rotations of a point group."""
    return point_group(symmetry)


@dataclass(frozen=True)
class Model:
    """Arrays have a first axis of classes."""

    signals: np.ndarray
    """The maps, in the basis of a frame."""
    shares: np.ndarray
    """Of the picks. The rest are false."""
    rotation_means: np.ndarray
    """The mean `rotation_features`."""
    rotation_counts: np.ndarray
    """The number of particles behind those means."""
    normal_shares: np.ndarray
    """Of the `normal_components`."""
    symmetries: np.ndarray
    """The names of the groups that are imposed."""
    shift_sigma: float
    """Along each axis, in box lengths."""

    @classmethod
    def of(cls, signal: np.ndarray, fill: float) -> "Model":
        """One map, in a ball that spans `fill` of the box, before any particle is seen."""
        means, normals = np.zeros((1, len(FEATURE_BANDS))), _FIRST_NORMAL_SHARES[None]
        share, symmetry = np.array([_FIRST_SHARE]), np.array(["C1"], "U4")
        return cls(signal[None], share, means, np.ones(1), normals, symmetry, _FIRST_SHIFT * fill)

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, classes: slice | list[int] | np.ndarray) -> "Model":
        chosen: dict[str, Any] = {k: values[classes] for k, values in self._by_class().items()}
        return replace(self, **chosen)

    def joined(self, other: "Model") -> "Model":
        both: dict[str, Any] = {
            k: np.concatenate([values, getattr(other, k)]) for k, values in self._by_class().items()
        }
        return replace(self, **both)

    def group(self, k: int) -> np.ndarray:
        return group_of(self.symmetries[k])

    def with_signals(self, signals: np.ndarray) -> "Model":
        """Maps in another frame, whose distribution of rotations is not known yet."""
        return replace(self, signals=signals, rotation_means=np.zeros_like(self.rotation_means))

    def responsibilities(
        self, evidence: np.ndarray, background: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From `(n, K)` log-likelihoods: each class's probability, and the `(n,)` total."""
        weighted = evidence + np.log(self.shares)
        others = background + np.log1p(-self.shares.sum())
        total = np.logaddexp(np.logaddexp.reduce(weighted, axis=1), others)
        return np.exp(weighted - total[:, None]), total

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Model":
        saved: dict[str, Any] = {each.name: arrays[each.name] for each in fields(cls)}
        saved["shift_sigma"] = float(saved["shift_sigma"])
        return cls(**saved)

    def _by_class(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if name != "shift_sigma"}
