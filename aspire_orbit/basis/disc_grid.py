"""Images inside a disc as Fourier series on rings, and the projection of a ball's basis onto them.

The functions are J_m(j ρ) cos(m φ) and J_m(j ρ) sin(m φ) on the unit disc, with j a zero of J_m. An
image's coefficient is then the term m of its Fourier transform on the ring of radius j, and by the
projection-slice theorem that of a projection is read off the map's transform on the same ring.
"""

from functools import cache

import numpy as np
from scipy.special import jn_zeros, jv

from aspire_orbit.basis.ball_grid import SAMPLES_A_CYCLE, fold
from aspire_orbit.basis.bessel import radial_transforms
from aspire_orbit.basis.fourier_ball import FourierBall
from aspire_orbit.so3.harmonics import real_harmonics
from aspire_orbit.so3.view_grid import BandLayout, OrderLayout


class DiscGrid:
    """The disc that holds the projections of a ball, on the coarsest pixel grid for its band.

    Coefficients are in the order of `layout`: order 0, then +1, -1, +2, -2 and so on.
    """

    def __init__(self, ball: FourierBall) -> None:
        highest = np.pi * ball.fill * ball.radius
        zeros = (_zeros(m, int(highest / np.pi) + 1) for m in range(ball.ell_max + 1))
        self._zeros = [each[each < highest] for each in zeros]
        self.layout = OrderLayout(np.array([len(each) for each in self._zeros]))
        self._ball = ball
        self.spacing = 1 / (SAMPLES_A_CYCLE * ball.radius)
        """In box lengths."""
        radius = ball.fill / 2 / self.spacing
        self.half = int(np.ceil(radius - 0.5))
        """Pixels from the centre to the disc's edge. The centre lies between pixels."""
        corners = np.indices((self.half,) * 2).reshape(2, -1)
        points = corners[:, np.linalg.norm(corners + 0.5, axis=0) < radius] + 0.5
        signs = 1 - 2 * (np.arange(4)[:, None] >> np.arange(2) & 1)
        self._mirrors = np.floor(signs[:, :, None] * points).astype(int).swapaxes(1, 2)
        distances, where = np.unique(np.hypot(*points) / radius, return_inverse=True)
        angles, functions = np.arctan2(points[1], points[0]), []
        for m, own in enumerate(self._zeros):
            radial = (jv(m, own[:, None] * distances) / self._norms(m)[:, None])[:, where]
            functions += [radial * wave(m * angles) for wave in (np.cos, np.sin)[: 1 + (m > 0)]]
        self._functions = (np.concatenate(functions) / radius**2).astype(np.float32)
        order = self.layout.signed_orders
        parity = (order + (order < 0)) % 2 + 2 * (order < 0)  # Bits: odd in x, and odd in y.
        self._rows = [np.flatnonzero(parity == kind) for kind in range(4)]
        self._matrices = [self._functions[rows] for rows in self._rows]

    def expand(self, grids: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """`(count, m)` the coefficients of `m` windows of some `(g, G, G)` float32 images.

        A row of `windows` is an image's number and the (x, y) of the pixel just above the centre.
        """
        side = grids.shape[-1]
        folded = np.empty((4, len(windows), self._functions.shape[1]), np.float32)
        fold(grids.reshape(-1), windows @ [side**2, 1, side], self._mirrors @ [1, side], folded)
        out = np.empty((self.layout.count, len(windows)), np.float32)
        for rows, matrix, part in zip(self._rows, self._matrices, folded, strict=True):
            out[rows] = matrix @ part.T
        return out

    def circular_matches(
        self, grids: np.ndarray, coefficients: np.ndarray, windows: np.ndarray
    ) -> np.ndarray:
        """`(n, m)` inner products of an image of order 0 with `m` windows of `(n, g, G, G)`
        grids."""
        side, values = grids.shape[-1], coefficients @ self._functions[: len(coefficients)]
        places = (windows @ [side**2, 1, side])[:, None, None] + self._mirrors @ [1, side]
        templates = np.zeros((len(windows), grids[0].size), np.float32)
        templates[np.arange(len(windows))[:, None, None], places] = values
        return grids.reshape(len(grids), -1) @ templates.T

    def projections(self, layout: BandLayout) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of `layout.blocks`: the map's coefficients that it takes, and their matrix.

        Together they project a map along z, scaled so that a product of coefficients is Σ z x̄.
        """
        ball, blocks = self._ball, []
        equator = real_harmonics(ball.ell_max, np.array([[1.0], [0], [0]]))[:, 0]
        frequencies = np.concatenate(self._zeros)
        ends = np.cumsum([len(each) for each in self._zeros])
        transforms = [
            np.split(radial_transforms(band, zeros, frequencies[: ends[band]]), ends[:band], axis=1)
            for band, zeros in enumerate(ball.zeros)
        ]
        for m in range(ball.ell_max + 1):
            parts = [
                (-1) ** ((band - m) // 2) * equator[band * (band + 1) + m] * transforms[band][m]
                for band in range(m, ball.ell_max + 1, 2)  # The others are odd in z.
            ]
            scale = (ball.fill / 2) ** 1.5 / (1 + (m > 0)) / self._norms(m)
            matrix = (np.concatenate(parts) * scale).T.astype(np.float32)
            for order in (m, -m)[: 1 + (m > 0)]:
                rows = np.flatnonzero((layout.order == order) & ((layout.band + m) % 2 == 0))
                blocks.append((rows, matrix))
        return blocks

    def ring_transforms(self, radii: np.ndarray) -> list[np.ndarray]:
        """For each of `layout.blocks`, a `(rings, size)` matrix, at radii in cycles a box.

        The squares of their products with a projection add up to its mean |x|² on each ring.
        """
        q, matrices = np.pi * self._ball.fill * radii[:, None], []
        for m, zeros in enumerate(self._zeros):
            gap, slope = zeros**2 - q**2, jv(m + 1, zeros)
            at_zero = abs(gap) < 1e-6
            lommel = np.where(at_zero, slope / 2, zeros * jv(m, q) / np.where(at_zero, 1, gap))
            matrix = 2 * np.pi * slope * lommel / self._norms(m) / np.sqrt(1 + (m > 0))
            matrices += [matrix.astype(np.float32)] * (1 + (m > 0))
        return matrices

    def _norms(self, m: int) -> np.ndarray:
        return abs(jv(m + 1, self._zeros[m])) * np.sqrt(np.pi / (1 + (m > 0)))


@cache
def _zeros(order: int, count: int) -> np.ndarray:
    return jn_zeros(order, count)
