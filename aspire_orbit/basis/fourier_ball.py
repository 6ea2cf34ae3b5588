"""The Fourier-Bessel basis, seen from a ball of the Fourier lattice.

A box is then a short vector on which shifts and filters are products, while its coefficients,
which rotate, are two small matrix products away.
"""

from functools import cached_property, lru_cache

import numpy as np

from aspire_orbit.basis.bessel import bessel_zeros, radial_transforms
from aspire_orbit.basis.grids import from_fourier, half_ball, to_fourier, wave_vectors
from aspire_orbit.so3.bands import Bands, band_of_rows
from aspire_orbit.so3.harmonics import real_harmonics


@lru_cache(8)
def lattice(radius: int) -> np.ndarray:
    """`(3, P)` one of each pair ±k with 0 < |k| ≤ radius. A smaller ball is a prefix."""
    size = 2 * radius + 1
    waves = wave_vectors(size)[:, half_ball(size, radius)].astype(np.intp)
    return waves[:, np.lexsort((*waves, np.sum(waves**2, axis=0)))]


def on_lattice(spectra: np.ndarray, radius: int) -> np.ndarray:
    """`(P, n)` values of `n` functions on the `rfftn` grid."""
    x, y, z = lattice(radius)
    return np.ascontiguousarray(spectra[:, z, y, x].T)


def lattice_values(volume: np.ndarray, radius: int) -> np.ndarray:
    """`(P, 1)` the spectrum of one map."""
    return on_lattice(to_fourier(volume[None].astype(np.float32)), radius)


def lattice_volume(values: np.ndarray, radius: int) -> np.ndarray:
    """The smallest map, of zero mean, with these `(P, 1)` values."""
    size, (x, y, z) = 2 * radius + 1, lattice(radius)
    spectrum = np.zeros((size, size, radius + 1), np.complex64)
    spectrum[z, y, x] = values[:, 0]
    spectrum[-z[x == 0], -y[x == 0], 0] = values[x == 0, 0].conj()
    return from_fourier(spectrum)


class FourierBall:
    """Bands up to `ell_max` on a ball that spans `fill` of the box, up to `radius` cycles a box.

    Bands are `(2 band + 1, R, n)` and lattice values `(P, n)`.
    """

    def __init__(self, radius: int, ell_max: int, fill: float) -> None:
        self.radius, self.fill = radius, fill
        highest = np.pi * fill * (radius - 0.25)
        self.zeros = [z for band in range(ell_max + 1) if len(z := bessel_zeros(band, highest))]
        self.ell_max = len(self.zeros) - 1

    # What follows takes a second at high resolution, and is often not needed.

    @property
    def waves(self) -> np.ndarray:
        return lattice(self.radius)

    @cached_property
    def _rings(self) -> list[slice]:
        """The waves of equal length."""
        starts = np.unique(np.sum(self.waves**2, axis=0), return_index=True)[1]
        return [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]

    @cached_property
    def _harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        harmonics = real_harmonics(self.ell_max, self.waves).astype(np.float32)
        odd = band_of_rows(self.ell_max) % 2 == 1
        return harmonics[~odd].T.copy(), harmonics[odd].T.copy()

    @cached_property
    def _radial(self) -> list[np.ndarray]:
        radii = np.sqrt(np.unique(np.sum(self.waves**2, axis=0)))
        return [matrix.astype(np.float32) for matrix in self.transforms(radii)]

    def transforms(self, radii: np.ndarray) -> list[np.ndarray]:
        """`(R, radii)` a band: the spectrum's real part for even bands, imaginary for odd."""
        return [
            (-1) ** ((band + 1) // 2)
            * (self.fill / 2) ** 1.5
            * radial_transforms(band, zeros, np.pi * self.fill * radii)
            for band, zeros in enumerate(self.zeros)
        ]

    def analyse(self, values: np.ndarray, ell_max: int | None = None) -> list[np.ndarray]:
        """Inner products with the basis functions, over the whole lattice ball."""
        ell_max = self.ell_max if ell_max is None else ell_max
        parts = self.ring_sums(values.real, 0, ell_max), self.ring_sums(values.imag, 1, ell_max)
        return [
            2 * self._radial[band] @ parts[band % 2][parity_rows(band)]
            for band in range(ell_max + 1)
        ]

    def ring_sums(self, values: np.ndarray, parity: int, ell_max: int) -> np.ndarray:
        """`(harmonics of that parity, rings, n)`: Σ Y(k) value(k) over each ring of equal |k|."""
        count = parity_rows(ell_max - (ell_max + parity) % 2).stop
        values = np.ascontiguousarray(values, np.float32)
        sums = np.empty((len(self._rings), count, values.shape[1]), np.float32)
        for out, ring in zip(sums, self._rings, strict=True):
            np.matmul(self._harmonics[parity][ring, :count].T, values[ring], out=out)
        return sums.swapaxes(0, 1)

    def synthesise(self, bands: Bands) -> np.ndarray:
        """The spectrum of a signal on the lattice."""
        profiles = [r.T @ band for r, band in zip(self._radial, bands, strict=True)]
        parts = []
        for parity, harmonics in enumerate(self._harmonics):
            by_ring = np.concatenate(profiles[parity::2]).swapaxes(0, 1).astype(np.float32)
            parts.append(
                np.concatenate(
                    [harmonics[r] @ p for r, p in zip(self._rings, by_ring, strict=True)]
                )
            )
        return parts[0] + 1j * parts[1]

    def bands_of(self, values: np.ndarray) -> list[np.ndarray]:
        """`analyse` for one signal, giving `(2 band + 1, R)` bands."""
        return [band[..., 0] for band in self.analyse(values)]


def parity_rows(band: int) -> slice:
    """The rows of a band among the harmonics of its own parity."""
    return slice(band * (band - 1) // 2, (band + 1) * (band + 2) // 2)


@lru_cache(16)
def fourier_ball(radius: int, ell_max: int, fill: float) -> FourierBall:
    return FourierBall(radius, ell_max, fill)
