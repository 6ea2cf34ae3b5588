"""What is believed of a particle's pose before it is looked at."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from aspire_orbit.so3.view_grid import ViewGrid, view_grid
from aspire_orbit.so3.wigner import quaternions, wigner_matrices

STEPS = 32
"""Of each angle. At 14 bands, the nearest node keeps about 85% of a peak's score."""
DISTRIBUTION_BANDS = 4  # Enough for preferred views, and few enough for a hundred particles.
_RAREST_ROTATION = 0.1  # Of the uniform density: an early mistake must stay correctable.
_CHANCE_MARGIN = 1.5  # Times the power of a uniform sample, which itself varies.
_LISTED_WIDTH = np.radians(10)  # About each axis, of a local search.
NORMAL_WIDTHS = np.radians([7.0, 14.0, 28.0])
"""The map's z axis lies near the normal, or near its opposite, by one of these, or anywhere."""
_TABLE = 512  # Cells over the cosine of the angle to the normal.


def search_grid() -> ViewGrid:
    """The rotations that every search sums over."""
    return view_grid(STEPS)


def rotation_features(rotations: np.ndarray) -> np.ndarray:
    """`(n, F)`: the entries of D_1 to D_4, whose means describe a distribution of rotations."""
    matrices = wigner_matrices(DISTRIBUTION_BANDS, rotations)[1:]
    return np.hstack([each.reshape(len(rotations), -1) for each in matrices], dtype=np.float32)


@cache
def node_features() -> np.ndarray:
    """The `rotation_features` of the search grid."""
    return rotation_features(search_grid().rotations)


FEATURE_BANDS = np.concatenate([[b] * (2 * b + 1) ** 2 for b in range(1, DISTRIBUTION_BANDS + 1)])


def log_density(means: np.ndarray, n: float, features: np.ndarray) -> np.ndarray:
    """The log of the density, over the uniform one, of `n` rotations with these mean features.

    Each band is shrunk by the share of its power that a uniform sample has by chance.
    """
    power = np.bincount(FEATURE_BANDS, means**2)[FEATURE_BANDS]
    trust = (1 - _CHANCE_MARGIN * (2 * FEATURE_BANDS + 1) / (n * power + 1e-9)).clip(0)
    taper = np.cos(np.pi / 2 * FEATURE_BANDS / (DISTRIBUTION_BANDS + 2))
    weights = ((2 * FEATURE_BANDS + 1) * trust * taper * means).astype(np.float32)
    total = search_grid().weights @ np.maximum(1 + node_features() @ weights, _RAREST_ROTATION)
    return np.log(np.maximum(1 + features @ weights, _RAREST_ROTATION) / total)


def normal_components(cosines: np.ndarray) -> np.ndarray:
    """`(7, ...)` densities of the angle to the normal: three widths up, three down, uniform."""
    sharpness = (1 / NORMAL_WIDTHS**2).reshape(-1, *[1] * np.ndim(cosines))
    peaks = [2 * sharpness * np.exp(sharpness * (side * cosines - 1)) for side in (1, -1)]
    return np.concatenate([*peaks, np.ones((1, *np.shape(cosines)))])


@dataclass(frozen=True)
class Guides:
    """What is known of each particle beside its data."""

    gains: np.ndarray
    """`(n,)` the strength of its signal: some tomograms are better than others."""
    background: np.ndarray
    """`(n,)` its log-likelihood if it is none of the maps, against nothing."""
    normals: np.ndarray | None = None
    """`(n, 3)` where the map's z axis is expected."""
    rotations: np.ndarray | None = None
    """`(n, 3, 3)` near which a local search stays."""
    shifts: np.ndarray | None = None
    """`(n, 3)` in box lengths, about which it does."""

    @classmethod
    def none(cls, n: int) -> "Guides":
        return cls(np.ones(n), np.zeros(n))

    def __getitem__(self, index: np.ndarray | slice) -> "Guides":
        return Guides(**{k: v[index] for k, v in vars(self).items() if v is not None})

    def log_density(self, normal_shares: np.ndarray, rotations: np.ndarray | None) -> np.ndarray:
        """`(n, m)` over the uniform density, at `(m, 3, 3)` rotations or else at the nodes."""
        grid = search_grid()
        if self.rotations is not None:
            turns = grid.quaternions if rotations is None else quaternions(rotations)
            cosines = np.square(quaternions(self.rotations) @ turns.T)  # Of half the angle.
            height = np.log(8 * np.pi**2 / (2 * np.pi * _LISTED_WIDTH**2) ** 1.5)
            return (cosines - 1) * np.float32(2 / _LISTED_WIDTH**2) + np.float32(height)
        assert self.normals is not None
        axes = (grid.rotations if rotations is None else rotations)[:, :, 2].astype(np.float32)
        table = np.log(normal_shares @ normal_components(np.linspace(-1, 1, _TABLE + 1)))
        cells = (self.normals.astype(np.float32) @ axes.T + 1) * (_TABLE / 2) + 0.5
        return table.astype(np.float32).take(cells.astype(np.int32), mode="clip")

    @property
    def bind_rotations(self) -> bool:
        return self.normals is not None or self.rotations is not None
