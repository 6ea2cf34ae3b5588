"""The grey scale and the noise of single images."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft

from aspire_orbit.basis.crop import Crop
from aspire_orbit.errors import InputError
from aspire_orbit.observation.box_noise import NoiseModel
from aspire_orbit.observation.intensity import Intensity, list_numbers
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.image_blocks import images_of, read_images
from aspire_orbit.source.stored import refuse_constant
from aspire_orbit.source.tilts import half_disc

_SAMPLE_SIZE, _FEWEST_IMAGES = 128, 4  # Images from which the noise is measured.
_LARGEST_SIDE = 64  # Pixels. Larger images are Fourier-cropped: a first map needs no more.
_EDGE = 0.05  # Of the side: how softly the corners begin.
_MASKED = 0.5  # The corners' share of the finest detail, which is nearly all noise.


def working_side(size: int) -> int:
    """The side at which the noise is measured."""
    return min(size, _LARGEST_SIDE)


def flipped(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The phase-flipped spectra, from c y and c². Their noise is that of the images."""
    return products * ((squares > 0) / np.sqrt(squares + np.float32(1e-36)))


def spreads_of(spectra: np.ndarray) -> np.ndarray:
    """`(n,)` the root mean square of `(n, P)` spectra: for white noise, that of a pixel."""
    return np.sqrt(np.mean(np.square(spectra.view(np.float32), dtype=float), axis=1) * 2)


def corner_power(spectra: np.ndarray, size: int, diameter: float) -> np.ndarray:
    """`(n, S)` by shell, outside the particle's disc. White noise gives its variance."""
    side = working_side(size)
    window, means = _corners(side, diameter / size)
    power = abs(fft.rfft2(images_of(spectra, side) * window, norm="ortho")) ** 2
    return power.reshape(len(power), len(means)) @ means


def survey_images(
    source: VolumeSource, diameter: float, noise_variance: float | None, invert: bool
) -> Measurement:
    """From a fixed sample, so that all shards treat images alike."""
    refuse_constant(source)
    sample, size, side = source.sample(_SAMPLE_SIZE), source.L, working_side(source.L)
    spectra = flipped(*read_images(sample)[:2])
    spreads = spreads_of(spectra)
    if (count := np.count_nonzero(spreads)) < _FEWEST_IMAGES:
        raise InputError(
            f"{source.name}: only {count} of {sample.n} sampled images hold any data, and at least "
            f"{_FEWEST_IMAGES} are needed. Give a list of hundreds of extracted particles."
        )
    lists = list_numbers(sample)[spreads > 0]
    intensity = Intensity.from_sample(spreads[spreads > 0], np.ones(1), lists, invert)
    spectra = spectra[(spreads > 0) & (spreads <= intensity.largest_spread)] / intensity.spread
    spectrum = np.mean(corner_power(spectra, size, diameter), axis=0, dtype=float)
    finest = slice(len(half_disc(0.4 * side)), len(half_disc(side / 2)))
    level, envelope = float(np.mean(abs(spectra[:, finest]) ** 2)), np.zeros(0)
    if noise_variance is not None:
        spectrum[:] = noise_variance / intensity.spread**2
    elif spectrum[int(0.4 * side) :].mean() < _MASKED * level:
        spectrum[:], envelope = level, np.ones(1)
    is_dark = False
    if invert:  # The source has made the protein bright, if it could tell.
        extent = source.extent()
        is_dark = replace(extent, contrast=-extent.contrast).is_dark
    return Measurement(
        Crop(size, size, side),
        intensity,
        NoiseModel(spectrum, 0.0, 0.0, envelope),
        wedge=None,
        transfer=None,
        excess_power=np.zeros(0),
        transfer_origin="none",
        transfer_scale=1.0,
        transfer_spread=0.0,
        noise_variance=float(np.average(spectrum, weights=np.arange(len(spectrum))))
        * intensity.spread**2,
        solvent=0.0,
        is_dark=is_dark,
    )


@lru_cache(4)
def _corners(side: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The window outside a disc of `width` sides, and the matrix from its periodogram to shells."""
    offsets = fft.fftfreq(side)
    radii = np.hypot(offsets[:, None], offsets)
    window = np.sin(np.pi / 2 * np.clip((radii - width / 2) / _EDGE + 0.5, 0, 1)) ** 2
    # What the window makes of white noise that lacks the mean and the waves past Nyquist.
    covariance = images_of(np.ones((1, len(half_disc(side / 2)))), side)[0] / side
    overlap = fft.irfft2(abs(fft.rfft2(window)) ** 2, window.shape) / side**2
    expected = fft.rfft2(covariance * overlap).real.ravel()
    shells = np.rint(side * radii[:, : side // 2 + 1]).ravel()
    members = shells[:, None] == np.arange(side // 2 + 1).clip(1)
    return window.astype(np.float32), (members / (expected @ members)).astype(np.float32)
