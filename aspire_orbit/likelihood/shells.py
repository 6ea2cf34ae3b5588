"""A map's Fourier transform on spherical shells, where the weights W act point by point."""

from functools import cached_property

import numpy as np

from aspire_orbit.basis.bessel import radial_values
from aspire_orbit.basis.fourier_ball import FourierBall, parity_rows
from aspire_orbit.basis.scattered import even_harmonics
from aspire_orbit.likelihood.tuning import WEIGHT_SHELLS
from aspire_orbit.so3.harmonics import real_harmonics, sphere_quadrature
from aspire_orbit.so3.view_grid import BandLayout


class Shells:
    """Values are `(2, nodes, directions)`: the real and imaginary parts over half of the sphere."""

    def __init__(
        self,
        ball: FourierBall,
        layout: BandLayout,
        weight_bands: int,
        nodes: np.ndarray,
        node_weights: np.ndarray,
    ) -> None:
        self._layout, ell_max = layout, layout.ell_max
        points, areas = sphere_quadrature((2 * ell_max + weight_bands) // 4 * 4 + 2)
        upper = points[2] > 0
        self._areas = (2 * areas[upper]).astype(np.float32)
        harmonics = real_harmonics(ell_max, points[:, upper]).astype(np.float32)
        self._harmonics = [
            np.concatenate([harmonics[b**2 : (b + 1) ** 2] for b in range(odd, ell_max + 1, 2)])
            for odd in (0, 1)
        ]
        self._even = even_harmonics(weight_bands, points[:, upper].T)
        self._radial = [r.astype(np.float32) for r in ball.transforms(nodes)]
        masses = node_weights.reshape(WEIGHT_SHELLS, -1)
        self._shares = (masses / masses.sum(1, keepdims=True).clip(1e-30)).astype(np.float32)
        radii, radial_weights = np.polynomial.legendre.leggauss(2 * len(ball.zeros[0]) + 2)
        self.radii = (radii + 1) / 2
        """Of the spheres on which `in_real_space` gives a map, in radii of the ball."""
        self._volumes = (radial_weights / 2 * self.radii**2).astype(np.float32)
        self._profiles = [
            radial_values(band, zeros, self.radii).astype(np.float32)
            for band, zeros in enumerate(ball.zeros)
        ]
        self.mean_totals = masses.sum(1)
        """`(shells,)` Σ W of an average particle."""
        self.information = self.diagonal(self.mean_totals)
        """`(count,)` the inverse noise variance of each coefficient in an average particle."""

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """The Fourier transform of a map with `(count,)` coefficients."""
        return self._synthesise(coefficients, self._radial)

    def in_real_space(self, coefficients: np.ndarray) -> np.ndarray:
        """`(2, radii, directions)` the map's density, in each direction and in its opposite."""
        even, odd = self._synthesise(coefficients, self._profiles)
        return np.array([even + odd, even - odd])

    def from_real_space(self, density: np.ndarray) -> np.ndarray:
        """`(count,)` the inverse of `in_real_space`."""
        parts = np.array([density[0] + density[1], density[0] - density[1]])
        return self._analyse(parts * (self._volumes[:, None] * self._areas / 2), self._profiles)

    def power(self, coefficients: np.ndarray) -> np.ndarray:
        """|x|² in the layout of W, so that their inner product is Σ W |x|²."""
        squares = np.square(self.values(coefficients)).sum(0).reshape(*self._shares.shape, -1)
        return (self._even @ ((self._shares[:, None] @ squares)[:, 0] * self._areas).T).ravel()

    def density(self, weights: np.ndarray) -> np.ndarray:
        """`(shells, directions)`: W per unit of solid angle, from its lower bands."""
        by_shell = weights.reshape(-1, WEIGHT_SHELLS).T.astype(np.float32)
        return by_shell @ self._even[: by_shell.shape[1]]

    def weigh(self, density: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """`(count,)`: the gradient of Σ W |x|², for W of this density."""
        weights = (2 * self._shares[..., None] * (density * self._areas)[:, None]).reshape(
            self._shares.size, -1
        )
        return self._analyse(self.values(coefficients) * weights, self._radial)

    def totals(self, density: np.ndarray) -> np.ndarray:
        """`(shells,)` Σ W."""
        return density @ self._areas

    @cached_property
    def diagonals(self) -> np.ndarray:
        """`(shells, count)` the `diagonal` for a unit of W in each shell."""
        return np.array([self.diagonal(unit) for unit in np.eye(WEIGHT_SHELLS)])

    def diagonal(self, totals: np.ndarray) -> np.ndarray:
        """`(count,)` the diagonal of the matrix that `weigh` applies, if W is isotropic."""
        masses = (self._shares * totals[:, None]).ravel() / (2 * np.pi)
        return self._layout.join(
            [np.tile(r**2 @ masses, (2 * band + 1, 1)) for band, r in enumerate(self._radial)]
        )

    def _synthesise(self, coefficients: np.ndarray, radial: list[np.ndarray]) -> np.ndarray:
        """`(2, radii, directions)` the even and the odd bands, with these radial functions."""
        bands = self._layout.split(coefficients.astype(np.float32))
        profiles = [band @ own for band, own in zip(bands, radial, strict=True)]
        return np.array(
            [np.concatenate(profiles[odd::2]).T @ self._harmonics[odd] for odd in (0, 1)]
        )

    def _analyse(self, values: np.ndarray, radial: list[np.ndarray]) -> np.ndarray:
        """The adjoint of `_synthesise`."""
        parts = [h @ v.T for h, v in zip(self._harmonics, values.astype(np.float32), strict=True)]
        return self._layout.join(
            [parts[band % 2][parity_rows(band)] @ own.T for band, own in enumerate(radial)]
        )
