"""Priors on the orientations: a distribution for each class, and what the list says of each row."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.symmetry import Symmetry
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


def orientation_log_prior(means: np.ndarray, n: float, rotations: np.ndarray) -> np.ndarray:
    """`(m,)` the log density of `n` orientations with these mean features, over the uniform one."""
    weights = _density_weights(means, n)
    return _log_density(weights, rotation_features(rotations) @ weights)


def grid_log_prior(means: np.ndarray, n: float, grid: ViewGrid) -> np.ndarray:
    """`(spins, views)` the `orientation_log_prior` of a whole grid."""
    weights = _density_weights(means, n)
    return _log_density(weights, _on_grid(weights, grid))


def mean_features(
    grid: ViewGrid, nodes: np.ndarray, probabilities: np.ndarray, symmetry: Symmetry
) -> np.ndarray:
    """`(F,)` Σ probability × the mean features of `(n, m)` nodes and of their symmetry mates."""
    spins, views = _grid_matrices(grid)
    spin, view = np.divmod(nodes, grid.views)
    by_spin = np.zeros((grid.steps, views.shape[1]))
    np.add.at(by_spin, spin, views[view] * (probabilities / nodes.shape[1])[:, None, None])
    projectors = symmetry.projectors(tuning.DISTRIBUTION_BANDS)[1:]
    bands = zip(spins, _bands(by_spin), projectors, strict=True)
    return np.concatenate([((d @ own).sum(0) @ projector).ravel() for d, own, projector in bands])


def view_concentration(means: np.ndarray) -> float:
    """From mean features: one if all particles show one view or its opposite, zero if uniform."""
    even = _bands(means)[1::2]
    return float(np.mean([np.sum(band[len(band) // 2] ** 2) for band in even]))


def _density_weights(means: np.ndarray, n: float) -> np.ndarray:
    """Each band is shrunk by the share of its power that a uniform sample has by chance."""
    power = np.bincount(FEATURE_BANDS, means**2)[FEATURE_BANDS]
    trust = (1 - tuning.CHANCE_MARGIN * (2 * FEATURE_BANDS + 1) / (n * power + 1e-9)).clip(0)
    taper = np.cos(np.pi / 2 * FEATURE_BANDS / (tuning.DISTRIBUTION_BANDS + 2))
    return ((2 * FEATURE_BANDS + 1) * trust * taper * means).astype(np.float32)


def _log_density(weights: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """From the excess over the uniform density, kept above a floor and normalised again."""
    grid, floor = view_grid(tuning.ANGULAR_STEPS), tuning.MIN_ORIENTATION_DENSITY
    total = grid.weights @ np.maximum(1 + _on_grid(weights, grid), floor).ravel()
    return np.log(np.maximum(1 + excess, floor) / total)


def _on_grid(weights: np.ndarray, grid: ViewGrid) -> np.ndarray:
    """`(spins, views)` the features times the weights, by D(spin view) = D(spin) D(view)."""
    spins, views = _grid_matrices(grid)
    turned = [d.swapaxes(1, 2) @ w for d, w in zip(spins, _bands(weights), strict=True)]
    return np.hstack([each.reshape(grid.steps, -1) for each in turned]) @ views.T


def _bands(features: np.ndarray) -> list[np.ndarray]:
    """`(..., F)` features as one square matrix a band."""
    return [
        features[..., band == FEATURE_BANDS].reshape(*features.shape[:-1], 2 * band + 1, -1)
        for band in range(1, tuning.DISTRIBUTION_BANDS + 1)
    ]


@lru_cache(32)
def _grid_matrices(grid: ViewGrid) -> tuple[list[np.ndarray], np.ndarray]:
    """The low Wigner matrices of a grid's spins, and the features of its views."""
    return _bands(rotation_features(grid.spin_rotations)), rotation_features(grid.view_rotations)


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
