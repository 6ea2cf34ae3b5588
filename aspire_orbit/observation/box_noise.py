"""The noise of the boxes, as far as it shows outside the particle."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import (
    radial_function,
    shell_means,
    soft_ball,
    spectral_variance,
    voxel_radii,
    wave_numbers,
)

# The noise's power may follow any of these powers of the transfer function, over any of the floors.
_EXPONENTS = (0.0, 1.0, 2.0)
_FLOORS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 100.0)


@dataclass(frozen=True)
class NoiseModel:
    """Stationary noise, times a spherical envelope where the boxes were masked.

    Its power is `spectrum(|k|) × shape(k)`. The shape is `|W| ** exponent + floor`, with the
    transfer function W and the shape itself both brought to a mean of one in each shell.
    """

    spectrum: np.ndarray
    """By shell, in cycles across the window, relative to the variance of a box."""
    exponent: float
    floor: float
    envelope: np.ndarray
    """By radius in working voxels; empty if the boxes are not masked."""

    def shape(self, relative_transfer: np.ndarray) -> np.ndarray:
        """Before its shell means are taken out."""
        measured = relative_transfer > 0.02
        return np.where(measured, relative_transfer**self.exponent, 0) + self.floor


def shell_rms(transfer: np.ndarray) -> np.ndarray:
    """The size of a transfer function in each shell, kept away from zero."""
    rms = np.sqrt(shell_means(transfer**2))
    return np.maximum(rms, 1e-3 * rms.max())


def relative_to_shells(transfer: np.ndarray) -> np.ndarray:
    return abs(transfer) / radial_function(shell_rms(transfer), wave_numbers(len(transfer)))


def without_shell_means(values: np.ndarray) -> np.ndarray:
    shells = np.rint(wave_numbers(len(values)))
    means = shell_means(values)
    return values / radial_function(np.maximum(means, 1e-9 * means.max() + 1e-30), shells)


def fit_shape(power: np.ndarray, transfer: np.ndarray, premultiplied: bool) -> tuple[float, float]:
    """The exponent and floor with which the transfer function best explains a power spectrum."""
    size, numbers = len(power), wave_numbers(len(power))
    used = (numbers >= size / 5) & (numbers < size / 2 - 0.5)
    relative = relative_to_shells(transfer)
    seen = without_shell_means(power)[used]

    def misfit(choice: tuple[float, float]) -> float:
        shape = NoiseModel(np.ones(1), *choice, np.zeros(0)).shape(relative)
        return float(np.sum((without_shell_means(shape)[used] - seen) ** 2))

    return min(product((1.0,) if premultiplied else _EXPONENTS, _FLOORS), key=misfit)


def find_envelope(boxes: np.ndarray) -> np.ndarray:
    """The radial profile of a mask on noisy boxes; empty if their corners are not masked."""
    size, radii = boxes.shape[-1], voxel_radii(boxes.shape[-1])
    whole = roughness_by_radius(boxes)
    roughness = whole[: int(0.7 * size)]
    plateau = np.quantile(roughness[: int(0.4 * size)], 0.25)
    strong, weak = (np.flatnonzero(roughness >= share * plateau).max() for share in (0.7, 0.05))
    is_sharp = weak + 1 < len(roughness) and weak - strong <= 0.2 * weak + 1
    is_late = strong >= 0.42 * size and roughness[-1] < 0.6 * roughness[strong]
    # Each masked tilt fills a cylinder. Their sum goes on fading where no molecule reaches.
    is_fading = whole[int(0.72 * size) :].mean() < 0.5 * whole[int(0.55 * size)]
    if not (is_sharp or is_late or is_fading):
        return np.zeros(0)
    edge, variance = max(strong - 1, 1), _by_radius(boxes.var(0), radii)
    if is_fading and not is_sharp:
        strong = (edge := _start_of_fall(variance, size)) + 1
    # A strong molecule fades towards the corners too.
    if not _is_noisy_inside(boxes, strong):
        return np.zeros(0)
    return np.r_[np.ones(edge), np.sqrt(variance[edge:] / variance[edge]).clip(max=1)]


def roughness_by_radius(boxes: np.ndarray) -> np.ndarray:
    """The summed squares of differences between neighbours, which hold little signal."""
    differences = np.einsum("nzyx,nzyx->zyx", *[boxes[..., 2:] - boxes[..., :-2]] * 2)
    return _by_radius(differences, voxel_radii(boxes.shape[-1])[..., 1:-1])


def _start_of_fall(variance: np.ndarray, size: int) -> int:
    """The radius at which the steepest fall near the box's faces begins."""
    first = int(0.35 * size)
    ratios = variance[1:] / (variance[:-1] + 1e-30)
    steepest = edge = first + int(ratios[first : size // 2].argmin())
    while edge > steepest - 2 and ratios[edge - 1] < 0.92:
        edge -= 1
    return edge


def _is_noisy_inside(boxes: np.ndarray, radius: float) -> bool:
    """Noise varies from box to box in the spherical average as in all else; a molecule does not."""
    size = boxes.shape[-1]
    window, radii = soft_ball(size, radius, radius / 2), voxel_radii(size)
    probes = np.array([(window * np.sinc(2 * f * radii)).ravel() for f in (0.2, 0.25, 0.3)])
    spherical = np.var(boxes.reshape(len(boxes), -1) @ probes.T, axis=0) / np.sum(probes**2, 1)
    power = shell_means(spectral_variance(boxes * window)) / np.mean(window**2)
    return bool(spherical.mean() > 0.4 * power[size // 4])


def noise_spectrum(boxes: np.ndarray, radius: float, envelope: np.ndarray) -> np.ndarray:
    """Noise power by shell, from outside the particle's ball or else from the rim of the mask."""
    size, n = boxes.shape[-1], len(boxes)
    if len(envelope):
        radius = min(radius, np.flatnonzero(envelope > 0.7).max() - 0.5)
    window = 1 - soft_ball(size, radius + 1.5, 3)
    fading = boxes.var(0, ddof=1) / rim_variance(boxes, envelope) if len(envelope) else 1
    share = np.mean(window**2 * fading)
    spectrum = shell_means(spectral_variance(boxes * window)) / share
    spectrum[0] = spectrum[1]
    # White noise is known far better as one number than shell by shell.
    samples = 2 * np.pi * np.arange(len(spectrum)).clip(1) ** 2 * n * share
    level = np.average(spectrum, weights=samples)
    is_white = abs(spectrum - level) <= level * (4 / np.sqrt(samples) + 0.01)
    if is_white[2:].all():
        return np.full_like(spectrum, level)
    return _sharpened(spectrum, window * np.sqrt(fading))


def _sharpened(blurred: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Undo how a window flattens a spectrum, which would leave noise to pass for signal."""
    overlap = fft.irfftn(abs(fft.rfftn(window)) ** 2, window.shape)
    spectrum, numbers = blurred, wave_numbers(len(window))
    for _ in range(3):
        covariance = fft.irfftn(radial_function(spectrum, numbers), window.shape)
        expected = shell_means(fft.rfftn(covariance * overlap / overlap.flat[0]).real)
        spectrum = spectrum * (blurred / expected.clip(1e-30)).clip(0.8, 1.25)
        spectrum[0] = spectrum[1]
    return spectrum


def rim_variance(boxes: np.ndarray, envelope: np.ndarray) -> float:
    """Of the outermost voxels that a mask leaves as they are."""
    profile = _by_radius(boxes.var(0, ddof=1), voxel_radii(boxes.shape[-1]))
    return float(profile[np.argmax(envelope < 1) - 1])


def _by_radius(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    shells = np.rint(radii).astype(int).ravel()
    return np.bincount(shells, values.ravel()) / np.bincount(shells).clip(1)
