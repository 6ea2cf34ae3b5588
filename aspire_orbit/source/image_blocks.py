"""Many single images at once. One at a time, their transforms and CTFs cost six times more."""

import numpy as np
from scipy import fft

from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.padding import fill_padding
from aspire_orbit.source.tilts import half_disc
from aspire_orbit.storage import Tilts
from aspire_orbit.storage.tilts.image_list import ImageList


def read_images(source: VolumeSource) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """`(n, P)` c y and c² on `half_disc`, and by position why any image is left at zero.

    A bad image stops this unless the source skips them.
    """
    shape = source.n, len(half_disc(source.L / 2))
    products, squares = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
    if isinstance(source, SubtomogramSource) and isinstance(source.particles, ImageList):
        particles = source.particles
        images, errors = particles.read_images(np.arange(source.n))
        for position in np.flatnonzero(~np.isfinite(images).all((1, 2))).tolist():
            errors[position] = InputError(source.not_finite(position))
        good = np.delete(np.arange(source.n), [*errors])
        for places, tilts in particles.by_microscope(images[good], good):
            products[good[places]], squares[good[places]] = _spectra(tilts, source)
    else:
        errors = {}
        for position in range(source.n):
            try:
                spectra = source.tilt_spectra(position)
                products[position], squares[position] = spectra.products.T, spectra.squares.T
            except InputError as error:
                errors[position] = error
    if errors and not source.skip_bad:
        raise errors[min(errors)]
    return products, squares, {position: str(errors[position]) for position in sorted(errors)}


def _spectra(tilts: Tilts, source: SubtomogramSource) -> tuple[np.ndarray, np.ndarray]:
    """What `TiltSpectra.of` gives, but `(n, P)`. The images' padding is filled in place."""
    size, particles, waves = source.L, source.particles, half_disc(source.L / 2)
    valid = fill_padding(tilts.images).astype(np.float32)
    spectra = fft.rfft2(tilts.images).reshape(len(valid), -1)
    values = spectra.take(waves[:, 1] % size * (size // 2 + 1) + waves[:, 0], axis=1)
    centring = np.exp(2j * np.pi * waves.sum(1) * (size // 2) / size)
    values *= (source.contrast / size * centring).astype(np.complex64)
    transfer = tilt_transfer(tilts, waves / (size * particles.pixel_size)).T.copy()
    values *= tilts.scale[:, None] > 0 if tilts.premultiplied else transfer
    return values, np.square(transfer) * valid[:, None]


def images_of(spectra: np.ndarray, side: int) -> np.ndarray:
    """`(n, side, side)`, with the centre at index 0, from `(n, P)` spectra on a `half_disc`.

    Only the waves that the side can hold are used, and they keep their orthonormal values.
    """
    x, y = half_disc(side / 2).T
    values, grid = spectra[:, : len(x)], np.zeros((len(spectra), side, side // 2 + 1), np.complex64)
    grid[:, y, x] = values
    grid[:, -y[x == 0], 0] = values[:, x == 0].conj()
    return fft.irfft2(grid, (side, side), norm="ortho")
