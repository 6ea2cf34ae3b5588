"""Priors on the orientations: a distribution for each class, and what the list says of each row."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.so3.view_grid import ViewGrid, view_grid
from aspire_orbit.so3.wigner import quaternions, wigner_matrices

FEATURE_BANDS = np.concatenate(
    [[band] * (2 * band + 1) ** 2 for band in range(1, tuning.DISTRIBUTION_BANDS + 1)]
)
"""The band of each of the `rotation_features`."""
_TABLE_CELLS = 512  # Over the cosine of the angle to the normal.


def rotation_features(rotations: np.ndarray) -> np.ndarray:
    """`(n, F)` the entries of the low Wigner matrices. Their means describe a distribution."""
    matrices = wigner_matrices(tuning.DISTRIBUTION_BANDS, rotations)[1:]
    return np.hstack([each.reshape(len(rotations), -1) for each in matrices], dtype=np.float32)


@cache
def grid_features(grid: ViewGrid) -> np.ndarray:
    """The `rotation_features` of all orientations of a grid."""
    return rotation_features(grid.rotations)


def orientation_log_prior(means: np.ndarray, n: float, features: np.ndarray) -> np.ndarray:
    """At these features, the log density of `n` rotations with these means, over the uniform one.

    Each band is shrunk by the share of its power that a uniform sample has by chance.
    """
    power = np.bincount(FEATURE_BANDS, means**2)[FEATURE_BANDS]
    trust = (1 - tuning.CHANCE_MARGIN * (2 * FEATURE_BANDS + 1) / (n * power + 1e-9)).clip(0)
    taper = np.cos(np.pi / 2 * FEATURE_BANDS / (tuning.DISTRIBUTION_BANDS + 2))
    weights = ((2 * FEATURE_BANDS + 1) * trust * taper * means).astype(np.float32)
    grid, floor = view_grid(tuning.ANGULAR_STEPS), tuning.MIN_ORIENTATION_DENSITY
    total = grid.weights @ np.maximum(1 + grid_features(grid) @ weights, floor)
    return np.log(np.maximum(1 + features @ weights, floor) / total)


def normal_components(cosines: np.ndarray) -> np.ndarray:
    """`(7, ...)` densities of the angle to the normal: three widths up, three down, uniform."""
    sharpness = (1 / tuning.NORMAL_SIGMAS**2).reshape(-1, *[1] * np.ndim(cosines))
    peaks = [2 * sharpness * np.exp(sharpness * (side * cosines - 1)) for side in (1, -1)]
    return np.concatenate([*peaks, np.ones((1, *np.shape(cosines)))])


@dataclass(frozen=True)
class ParticlePriors:
    """What the E step knows of each pick beside its pixels."""

    scales: np.ndarray
    """`(n,)` the scale correction of its micrograph or tomogram: its signal over the average."""
    junk: np.ndarray
    """`(n,)` its log-likelihood under the junk class, relative to pure noise."""
    normals: np.ndarray | None = None
    """`(n, 3)` the membrane's normal, near which the map's z axis is expected."""
    rotations: np.ndarray | None = None
    """`(n, 3, 3)` the centre of a local angular search."""
    shifts: np.ndarray | None = None
    """`(n, 3)` the centre of the offset search, in box lengths."""

    @classmethod
    def flat(cls, n: int) -> "ParticlePriors":
        """For `n` picks of which nothing is known."""
        return cls(np.ones(n), np.zeros(n))

    def __getitem__(self, index: np.ndarray | slice) -> "ParticlePriors":
        return ParticlePriors(**{k: v[index] for k, v in vars(self).items() if v is not None})

    @property
    def has_orientations(self) -> bool:
        """Whether each pick has an orientation prior of its own, in place of its class's."""
        return self.normals is not None or self.rotations is not None

    def orientation_log_prior(
        self, normal_fractions: np.ndarray, rotations: np.ndarray
    ) -> np.ndarray:
        """`(n, m)` each pick's own log density at `(m, 3, 3)` rotations, over the uniform one."""
        if self.rotations is not None:
            sigma = tuning.LOCAL_SEARCH_SIGMA
            half_angle_cosines = quaternions(self.rotations) @ quaternions(rotations).T
            height = np.log(8 * np.pi**2 / (2 * np.pi * sigma**2) ** 1.5)
            return (half_angle_cosines**2 - 1) * np.float32(2 / sigma**2) + np.float32(height)
        assert self.normals is not None
        axes = rotations[:, :, 2].astype(np.float32)
        table = np.log(normal_fractions @ normal_components(np.linspace(-1, 1, _TABLE_CELLS + 1)))
        cells = (self.normals.astype(np.float32) @ axes.T + 1) * (_TABLE_CELLS / 2) + 0.5
        return table.astype(np.float32).take(cells.astype(np.int32), mode="clip")
