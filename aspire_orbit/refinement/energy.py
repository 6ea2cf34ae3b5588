"""The energy of a posed map under a particle's weights: Σ w(k) |x̂(gᵀ k)|².

On each of a few spheres it is a correlation of two functions of direction, so it has the same
form in g as the map's product with a box, and both are searched and summed together.
"""

from functools import lru_cache

import numpy as np

from aspire_orbit.basis.fourier_ball import FourierBall, fourier_ball, parity_rows
from aspire_orbit.basis.grids import hat_functions
from aspire_orbit.so3.bands import Bands, band_slice
from aspire_orbit.so3.harmonics import real_harmonics, sphere_quadrature

_WEDGE_BANDS = 10
_EXACT_RINGS = 8  # Up to |k| = 3 the lattice is too sparse to be taken as smooth.
_SPHERE_SPACING = 0.8


class EnergyModel:
    """Weights and power are even, so they have even bands only, each `(2 band + 1, spheres)`."""

    def __init__(self, ball: FourierBall) -> None:
        self.ball, self.bands = ball, range(0, min(ball.ell_max, _WEDGE_BANDS) + 1, 2)
        exact = ball.ring_radii[:_EXACT_RINGS]
        count = int(np.ceil((ball.radius - exact[-1]) / _SPHERE_SPACING))
        self.radii = np.r_[exact[:-1], np.linspace(exact[-1], ball.radius, count + 1)]
        self._hats = hat_functions(self.radii, ball.ring_radii).astype(np.float32)
        points, self._areas = sphere_quadrature(2 * ball.ell_max + self.bands[-1])
        harmonics = real_harmonics(ball.ell_max, points)
        self._harmonics = [
            np.concatenate([harmonics[band_slice(b)] for b in range(parity, ball.ell_max + 1, 2)])
            for parity in (0, 1)
        ]
        self._even = self._harmonics[0][: parity_rows(self.bands[-1]).stop]
        self._transforms = ball.transforms(self.radii)

    def expand_weights(self, weights: np.ndarray) -> dict[int, np.ndarray]:
        """`(P, n)` lattice weights to `(2 band + 1, spheres, n)` for each even band."""
        expanded = 2 * self._hats @ self.ball.ring_sums(weights, 0, self.bands[-1])
        return {band: expanded[parity_rows(band)] for band in self.bands}

    def expand_power(self, bands: Bands) -> dict[int, np.ndarray]:
        """|x̂|² in the same form: its product with expanded weights is the energy."""
        real, imaginary = self._on_spheres(bands)
        expanded = (self._even * self._areas) @ (real**2 + imaginary**2)
        return {band: expanded[parity_rows(band)].astype(np.float32) for band in self.bands}

    def mean_power(self, power: dict[int, np.ndarray]) -> np.ndarray:
        """`(P,)` the mean over directions at each lattice point."""
        return (power[0][0] @ self._hats)[self.ball.ring] / np.float32(np.sqrt(4 * np.pi))

    def density(self, weights: dict[int, np.ndarray]) -> np.ndarray:
        """Summed weights at each quadrature point of each sphere."""
        values = self._even.T @ np.concatenate([weights[band] for band in self.bands])
        # A wedge's edge rings below zero. Sparse rings do too, but there that is exact.
        values[:, _EXACT_RINGS - 1 :].clip(0, out=values[:, _EXACT_RINGS - 1 :])
        return values * self._areas[:, None]

    def apply(self, density: np.ndarray, bands: Bands) -> list[np.ndarray]:
        """Half the gradient of the energy under `density`."""
        parts = [
            y @ (density * v) for y, v in zip(self._harmonics, self._on_spheres(bands), strict=True)
        ]
        return [parts[b % 2][parity_rows(b)] @ t.T for b, t in enumerate(self._transforms)]

    def diagonal(self, density: np.ndarray) -> list[np.ndarray]:
        """`(R,)` a band: the diagonal of `apply`, were the density the same in all directions."""
        return [t**2 @ density.sum(0) / (4 * np.pi) for t in self._transforms]

    def _on_spheres(self, bands: Bands) -> list[np.ndarray]:
        profiles = [band @ t for band, t in zip(bands, self._transforms, strict=True)]
        return [y.T @ np.concatenate(profiles[p::2]) for p, y in enumerate(self._harmonics)]


@lru_cache(8)
def energy_model(radius: int, ell_max: int, fill: float) -> EnergyModel:
    return EnergyModel(fourier_ball(radius, ell_max, fill))
