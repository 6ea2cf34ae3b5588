"""The E step for single images, on polar rings.

An image and a projection are both Fourier series in the angle, ring by ring, so each order is one
small matrix product over the rings. W is taken to be even round each ring, which leaves the
astigmatism to z alone, and makes Σ W |x|² the same at every in-plane angle.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import fft
from scipy.special import eval_legendre

from aspire_orbit.basis.ball_grid import SAMPLES_A_CYCLE
from aspire_orbit.basis.disc_grid import DiscGrid
from aspire_orbit.basis.scattered import even_harmonics
from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.expectation import Batch
from aspire_orbit.likelihood.kernels import in_vectors
from aspire_orbit.likelihood.map_basis import MapBasis, nearest_node
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.pose_sum import GridProjector
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.samples import Observations
from aspire_orbit.so3.wigner import rotate_bands
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class RingExpectation:
    """An `Expectation`. Shifts lie on a centred square lattice, which follows the resolution."""

    basis: MapBasis
    is_flat = True

    @property
    def shift_sigma_range(self) -> tuple[float, float]:
        step = 1 / (SAMPLES_A_CYCLE * self.basis.limit)
        return tuning.MIN_SHIFT_SIGMA * step, tuning.MAX_IMAGE_SHIFT * self.basis.fill / 1.5

    @property
    def low_band_shapes(self) -> np.ndarray:
        sizes = _Rings.of(self.basis).disc.layout.sizes
        return np.array([(1 + (m > 0), sizes[m]) for m in range(tuning.JUNK_BANDS + 1)])

    def covering(self, shift_sigma: float) -> "RingExpectation":
        return self

    def shifts(self, model: Model) -> np.ndarray:
        step = _Rings.of(model.basis).disc.spacing
        reach = min(
            tuning.OFFSET_RANGE_SIGMAS * model.shift_sigma,
            tuning.MAX_IMAGE_SHIFT * model.basis.fill,
        )
        points = _lattice(max(2, int(np.ceil(reach / step))))
        return -step * np.c_[points[:, 1:] + points[:, :1] / 2, np.zeros(len(points))]

    def prepare(self, observations: Observations) -> Batch:
        """The grids are z in real space, on a Fourier-cropped box whose centre is at index 0."""
        limit = self.basis.limit
        inside, side = observations.below(limit), 2 * limit
        n, (x, y, _) = len(inside.positions), np.rint(inside.waves).astype(int).T
        spectra = np.zeros((n, side, limit + 1), np.complex64)
        spectra[:, y, x] = inside.values
        spectra[:, -y[x == 0], 0] = inside.values[:, x == 0].conj()
        images = fft.irfft2(spectra, (side, side), norm="forward")
        nearest = abs(inside.numbers[:, None] - _ring_radii(limit)).argmin(1)
        weights = inside.weights @ np.eye(len(_ring_radii(limit)), dtype=np.float32)[nearest]

        rings = _Rings.of(self.basis)
        return Batch(
            inside.positions,
            rings.whitened_low_orders(rings.expand_about(images, np.zeros((1, 2))), weights),
            weights @ _shell_shares(limit),
            images,
            np.ones(n, np.float32),
            weights,
        )

    def projector(self, model: Model, sampling: Sampling, parallel_map: Map = map) -> GridProjector:
        model = model.at(sampling.resolution)
        return _RingProjector(model, sampling, self.shifts(model), parallel_map)

    def residuals(
        self,
        batch: Batch,
        model: Model,
        rotations: np.ndarray,
        shifts: np.ndarray,
        scales: np.ndarray,
    ) -> np.ndarray:
        rings = _Rings.of(model.basis)
        left = rings.expand_about(batch.grids, -shifts[:, :2]).T
        posed, weights = rings.project(model.maps[0], rotations), 2 * batch.weights.T * scales
        for rows, matrix in zip(rings.disc.layout.blocks, rings.transforms, strict=True):
            left[rows] -= matrix.T @ (weights * (matrix @ posed[rows]))
        return model.basis.layout.join(rings.backproject(left, rotations)).T


class _Rings:
    """The matrices that take maps in one basis to projections, and those to powers on rings."""

    def __init__(self, basis: MapBasis) -> None:
        self.disc, self._layout = DiscGrid(basis.ball), basis.layout
        self._projections = self.disc.projections(basis.layout)
        radii = _ring_radii(basis.limit)
        is_seen = (radii <= tuning.RING_MARGIN * basis.resolution)[:, None]
        self.transforms = [matrix * is_seen for matrix in self.disc.ring_transforms(radii)]
        self._resolution = basis.resolution

    @staticmethod
    @lru_cache(16)
    def of(basis: MapBasis) -> "_Rings":
        return _Rings(basis)

    def project(self, coefficients: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """`(count, m)` a map's projections after each of `m` rotations."""
        bands = self._layout.split(coefficients.astype(np.float32)[:, None])
        turned = self._layout.join(rotate_bands(bands, rotations))
        return np.concatenate([matrix @ turned[rows] for rows, matrix in self._projections])

    def backproject(self, images: np.ndarray, rotations: np.ndarray) -> list[np.ndarray]:
        """The adjoint of `project` for each of `(count, m)` images, as bands."""
        maps = np.zeros((self._layout.count, len(rotations)), np.float32)
        for own, (rows, matrix) in zip(self.disc.layout.blocks, self._projections, strict=True):
            maps[rows] = matrix.T @ images[own]
        return rotate_bands(self._layout.split(maps), rotations.swapaxes(1, 2))

    def whitened_low_orders(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The orders up to `JUNK_BANDS` of `(n, count)` images, with independent unit noise.

        The CTF is steep at low frequencies, so the noise of neighbouring rings is correlated.
        """
        parts = []
        for block in range(2 * tuning.JUNK_BANDS + 1):
            if block == 0 or block % 2:  # The orders +m and -m share their noise.
                matrix = self.transforms[block].astype(float)
                covariances = 2 * (matrix.T * weights[:, None]) @ matrix
                ridge = 1e-4 * np.einsum("nii->ni", covariances) + 1e-30
                roots = np.linalg.cholesky(covariances + ridge[..., None] * np.eye(len(matrix.T)))
            own = coefficients[:, self.disc.layout.blocks[block], None]
            parts.append(np.linalg.solve(roots, own)[..., 0])
        return np.hstack(parts, dtype=np.float32)

    def resampled(self, images: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`(n, G, G)` periodic images, low-pass filtered, at these positions in box lengths."""
        along_x, along_y = (_dirichlet(at, images.shape[-1], self._resolution) for at in (x, y))
        return along_y @ images @ along_x.swapaxes(-1, -2)

    def expand_about(self, images: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """`(n, count)` the coefficients of images about `(n or 1, 2)` centres, in box lengths."""
        half = self.disc.half
        steps = (np.arange(-half, half) + 0.5) * self.disc.spacing
        grids = self.resampled(images, *(centres.T[..., None] + steps))
        windows = np.c_[np.arange(len(images)), np.full((len(images), 2), half)]
        return self.disc.expand(grids, windows).T


class _RingProjector(GridProjector):
    def __init__(
        self, model: Model, sampling: Sampling, shifts: np.ndarray, parallel_map: Map
    ) -> None:
        self._rings = rings = _Rings.of(model.basis)
        layout = rings.disc.layout
        super().__init__(model, sampling, shifts, layout, parallel_map)
        self._templates, self._ring_powers, self._circles = [], [], []
        for grid, coefficients in zip(self.grids, model.maps, strict=True):
            projections = rings.project(coefficients, grid.view_rotations)
            self._templates.append(in_vectors(projections))
            pairs = zip(layout.blocks, rings.transforms, strict=True)
            self._ring_powers.append(sum((t @ projections[rows]) ** 2 for rows, t in pairs))
            self._circles.append(projections[layout.blocks[0]] @ grid.view_weights)
        halves = np.rint(-2 * self.shifts[:, :2] / rings.disc.spacing).astype(int)
        self._reach = rings.disc.half + int(abs(halves).max() + 1) // 2
        self._windows = np.c_[halves[:, 0] % 2, halves // 2 + self._reach]

    def sampled(self, batch: Batch) -> np.ndarray:
        steps = np.arange(-self._reach, self._reach) + np.array([[0.5], [1.0]])
        positions = steps * self._rings.disc.spacing
        return self._rings.resampled(batch.grids[:, None], positions, positions)

    def templates(self, k: int) -> np.ndarray:
        return self._templates[k]

    def expand(self, grids: np.ndarray, particles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        windows = self._windows[shifts] + np.outer(particles, [2, 0, 0])
        return self._rings.disc.expand(grids.reshape(-1, *grids.shape[2:]), windows)

    def spherical_matches(self, grids: np.ndarray, k: int) -> np.ndarray:
        return self._rings.disc.circular_matches(grids, self._circles[k], self._windows)

    def powers(self, weights: np.ndarray, k: int) -> np.ndarray:
        return (weights @ self._ring_powers[k])[:, None]

    def backproject(self, by_view: np.ndarray, k: int) -> np.ndarray:
        seen = np.flatnonzero(by_view[:, 0])
        if not len(seen):
            return np.zeros(self.model.basis.layout.count)
        bands = self._rings.backproject(by_view[seen].T, self.grids[k].view_rotations[seen])
        return self.model.basis.layout.join([band.sum(-1) for band in bands])

    def sum_weights(
        self, weights: np.ndarray, nodes: np.ndarray, probabilities: np.ndarray, k: int
    ) -> np.ndarray:
        """A ring's harmonics are those of its axis, times each band's Legendre value at zero."""
        grid, layout = self.grids[k], self.model.basis.summed_weight_layout
        harmonics = even_harmonics(layout.ell_max, grid.view_rotations[:, 2]).T
        totals = weights @ _shell_shares(self.model.basis.limit) * probabilities[:, None]
        return (harmonics[nodes % grid.views].mean(1).T @ totals).ravel() * eval_legendre(
            layout.band, 0
        )


@cache
def _ring_radii(limit: int) -> np.ndarray:
    """The rings on which W is held: each is the mean of some neighbouring Fourier samples.

    The lowest samples have rings of their own, as a map's power falls steeply between them.
    """
    radii = np.hypot(*np.indices((limit, limit))[:, 1:]).ravel()
    radii = radii[radii < limit - 1e-3]
    bins = np.unique((radii + 1e-3) // (limit / tuning.RINGS), return_inverse=True)[1]
    return np.bincount(bins, radii) / np.bincount(bins)


@cache
def _shell_shares(limit: int) -> np.ndarray:
    """`(rings, shells)` which of the shells of `Sums.weights` each ring belongs to."""
    shells = nearest_node(_ring_radii(limit), limit) // tuning.NODES_PER_SHELL
    return np.eye(tuning.WEIGHT_SHELLS, dtype=np.float32)[shells]


def _dirichlet(positions: np.ndarray, side: int, resolution: int) -> np.ndarray:
    """`(..., G, side)` what interpolates a periodic row, with its waves up to `resolution`."""
    waves = min(resolution, side // 2 - 1)
    phases = np.pi * (positions[..., None] - np.arange(side) / side) + 1e-9
    return (np.sin((2 * waves + 1) * phases) / (side * np.sin(phases))).astype(np.float32)


@cache
def _lattice(reach: int) -> np.ndarray:
    """`(M, 3)` the points within `reach`, nearest first: 1 for a cell's centre, and (x, y)."""
    points = np.indices((2, 2 * reach + 1, 2 * reach + 1)).reshape(3, -1).T - [0, reach, reach]
    lengths = np.linalg.norm(points[:, 1:] + points[:, :1] / 2, axis=1)
    return points[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= reach)]]
