"""Tilt images as samples of the map's spectrum. A single image is a stack of one tilt."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import from_fourier, wave_numbers, wave_vectors
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.errors import InputError
from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.source.padding import fill_padding
from aspire_orbit.storage import Tilts

_BLANK = 0.05  # Of a particle's median tilt: an image with less power holds no data.
_QUIETEST = 0.6  # Nor is a tilt trusted more than this: part of it may be filled in.
_HARDLY_MEASURED = 0.02  # Of the mean weight.
_SAFE_POWERS = 1e-20, 1e30  # Sums of squares in this range lost nothing in single precision.
_WIENER = 0.1  # Of the largest mean CTF², added to it before dividing.


@lru_cache(8)
def half_disc(radius: float) -> np.ndarray:
    """`(P, 2)`: (x, y) of one of each pair ±k with 0 < |k| < `radius`, shortest first."""
    reach = int(radius)
    x, y = np.mgrid[: reach + 1, -reach : reach + 1].reshape(2, -1)
    kept = (x**2 + y**2 < radius**2) & ((x > 0) | (y > 0))
    return np.c_[x, y][kept][np.argsort((x**2 + y**2)[kept], kind="stable")]


def tilt_waves(projections: np.ndarray, radius: float) -> np.ndarray:
    """`(P T, 3)` float32: where `half_disc` of each tilt lies in the box's spectrum."""
    planes = projections[:, :2].swapaxes(0, 1).reshape(2, -1)
    return (half_disc(radius) @ planes).reshape(-1, 3).astype(np.float32)


def image_spectra(images: np.ndarray) -> np.ndarray:
    """`(P, T)`: the orthonormal spectra of `(T, N, N)` images on `half_disc`, about N // 2."""
    size = images.shape[-1]
    x, y = half_disc(size / 2).T
    # Two matrix products beat an FFT on images this small, and the centring comes free.
    along_x, along_y = _transforms(size)
    rows = (images.reshape(-1, size) @ along_x).view(np.complex64).reshape(len(images), size, -1)
    spectra = along_y @ np.ascontiguousarray(rows.transpose(1, 2, 0)).reshape(size, -1)
    return spectra.reshape(-1, len(images))[(y + len(along_y) // 2) * rows.shape[2] + x]


@lru_cache(2)
def _transforms(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A real matrix to the waves from 0, and a complex one to those of both signs."""
    reach = (size - 1) // 2
    turns = np.outer(np.arange(-reach, reach + 1), np.arange(size) - size // 2) / size
    matrix = (np.exp(-2j * np.pi * turns) / np.sqrt(size)).astype(np.complex64)
    return np.ascontiguousarray(matrix[reach:].T).view(np.float32), matrix


def weighted_power(parts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`parts² @ weights`, in double precision where the grey scale is too extreme for single."""
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.square(parts) @ weights
    if _SAFE_POWERS[0] < power.max(initial=0) < _SAFE_POWERS[1]:
        return power
    return np.square(parts, dtype=float) @ weights


@dataclass(frozen=True)
class TiltSpectra:
    """One particle, with y = c x + noise at each point of `half_disc` in each tilt."""

    projections: np.ndarray
    """`(T, 3, 3)`."""
    products: np.ndarray
    """`(P, T)` c y."""
    squares: np.ndarray
    """`(P, T)` c²."""

    @classmethod
    def of(cls, tilts: Tilts, pixel_size: float, hand: int) -> "TiltSpectra":
        size, images = tilts.images.shape[-1], tilts.images.copy()
        valid = fill_padding(images).astype(np.float32)
        values = image_spectra(images)
        transfer = tilt_transfer(tilts, half_disc(size / 2) / (size * pixel_size), hand)
        values *= tilts.scale > 0 if tilts.premultiplied else transfer
        return cls(tilts.projections, values, np.square(transfer) * valid)

    def negated(self) -> "TiltSpectra":
        return replace(self, products=-self.products)

    def levels(self, spectrum: np.ndarray | float = 1.0) -> np.ndarray:
        """`(T,)` the noise power of each tilt over the `(P,)` spectrum; infinite if it is blank.

        Gold or carbon that crosses the box in a few tilts raises only theirs.
        """
        inverse = np.broadcast_to(1 / np.float32(spectrum), len(self.squares)).astype(np.float32)
        power = weighted_power(self.products.view(np.float32).T, inverse)
        weight = self.squares.sum(0)
        levels = (power[::2] + power[1::2]) / np.where(weight > 0, weight, np.inf)
        if not ((levels > 0) & (levels < np.inf)).any():
            return np.full(len(levels), np.inf)
        usual = usual_level(levels)
        return np.where(levels > _BLANK * usual, np.maximum(levels, _QUIETEST * usual), np.inf)


def usual_level(levels: np.ndarray) -> float:
    """The median of those that are neither zero nor infinite, ten times faster than NumPy's."""
    ordered = np.sort(levels[(levels > 0) & (levels < np.inf)])
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def summed_boxes(
    spectra_of: Callable[[int], TiltSpectra], n: int, size: int
) -> tuple[np.ndarray, dict[int, str]]:
    """The `summed_box` of each of `n` particles, and by position why any could not be read."""
    boxes, problems = np.zeros((n, size, size, size), np.float32), {}
    for position in range(n):
        try:
            boxes[position] = summed_box(spectra_of(position), size)
        except InputError as error:
            problems[position] = str(error)
    return boxes, problems


def pooled_boxes(
    spectra_of: Callable[[int], TiltSpectra], n: int, size: int, groups: int
) -> np.ndarray:
    """About `groups` boxes, each the `summed_box` of several particles with the same tilts."""
    pooled: list[TiltSpectra] = []
    for position in range(n):
        try:
            spectra = spectra_of(position)
        except InputError:
            continue
        levels = spectra.levels()
        usual = np.median(levels)
        if not np.isfinite(usual):
            continue
        products, squares = (
            spectra.products * (np.sqrt(usual) / levels).astype(np.float32),
            spectra.squares * (usual / levels).astype(np.float32),
        )
        if (
            position % -(-n // groups)
            and pooled
            and np.array_equal(pooled[-1].projections, spectra.projections)
        ):
            last = pooled.pop()
            products, squares = products + last.products, squares + last.squares
        pooled.append(TiltSpectra(spectra.projections, products, squares))
    return np.array([summed_box(each, size) for each in pooled]).reshape(-1, size, size, size)


def filtered_images(spectra_of: Callable[[int], TiltSpectra], n: int, side: int) -> np.ndarray:
    """The readable ones of `n` single images, Wiener-filtered and Fourier-cropped to `side`."""
    x, y = half_disc(side / 2).T
    grid, weight = np.zeros((n, side, side // 2 + 1), np.complex64), np.zeros(len(x))
    for position in range(n):
        try:
            spectra = spectra_of(position)
        except InputError:
            continue
        grid[position, y, x] = spectra.products[: len(x), 0]
        weight += spectra.squares[: len(x), 0]
    grid[:, y, x] /= weight + _WIENER * weight.max() + 1e-30
    grid[:, -y[x == 0], 0] = grid[:, y[x == 0], 0].conj()
    return fft.fftshift(fft.irfft2(grid, (side, side)), (1, 2))


def summed_box(spectra: TiltSpectra, size: int) -> np.ndarray:
    """`(size,) * 3`: a box with the spectrum z / √W, whose transfer function is `summed_transfer`.

    z and W are the sums of c y and c² over the tilts, so the box is on the images' grey scale and
    its noise is white wherever tilts lie, as far as theirs is white and independent.
    """
    sums, gain = _summed(spectra, size)
    spectrum = np.empty(gain.shape, np.complex64)
    spectrum.real, spectrum.imag = sums[..., 0] * gain, sums[..., 1] * gain
    return from_fourier(spectrum)


def summed_transfer(spectra: TiltSpectra, size: int) -> np.ndarray:
    """√W on the `rfftn` grid."""
    sums, gain = _summed(spectra, size)
    return sums[..., 2] * gain


def _summed(spectra: TiltSpectra, size: int) -> tuple[np.ndarray, np.ndarray]:
    """On the `rfftn` grid: Re z, Im z and W along a last axis, and 1 / √W where W is not zero."""
    levels = spectra.levels()
    share = np.zeros(len(levels), np.float32)
    if np.isfinite(levels).any():
        share[:] = usual_level(levels) / levels
    lattice = _Unpadded(size, size / 2)
    sums = lattice.zeros(3)
    samples = (spectra.products * share).ravel(), (spectra.squares * share).ravel()
    lattice.insert(
        sums, (tilt_waves(spectra.projections, size / 2), *samples), np.eye(3), np.zeros(3)
    )
    sums[:, :, :1] = lattice.completed(sums[:, :, :1])
    cells = sums.reshape(-1, 3).take(_cells_of_grid(lattice), axis=0)
    weight = cells[..., 2].copy()
    floor = np.float32(_HARDLY_MEASURED * weight.mean() + 1e-30)
    return cells, (weight > 0) / np.sqrt(weight + floor)


@lru_cache(2)
def _cells_of_grid(lattice: Lattice) -> np.ndarray:
    """The flat cell of each wave of the `rfftn` grid. From Nyquist on, it is an empty corner."""
    x, y, z = wave_vectors(lattice.size)
    cells = np.ravel_multi_index(
        (z + lattice.reach, y + lattice.reach, x), lattice.zeros(1).shape[:3]
    )
    return np.where(wave_numbers(lattice.size) < lattice.size / 2, cells, 0)


class _Unpadded(Lattice):
    @property
    def padded(self) -> int:
        return self.size
