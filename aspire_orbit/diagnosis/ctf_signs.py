"""Whether images still have the signs of their CTF, which phase flipping and premultiplying undo.

Each statistic is in standard errors, and positive if the signs are gone.
"""

from dataclasses import replace

import numpy as np

from aspire_orbit.diagnosis.exposures import spectra_of, spectrum_radius
from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.image_blocks import images_of
from aspire_orbit.source.tilts import half_disc, tilt_waves
from aspire_orbit.storage import Tilts

_WINDOW = 0.3  # Of the box: the standard deviation of the Gaussian that holds the particle.
_RIM, _QUIET = 0.5, 0.85  # Of the box, and of an image's mean power.
_MOST_WAVES = 48


def signs_by_spreading(source: SubtomogramSource, positions: np.ndarray) -> float:
    """Before any pose is known. Undoing signs that are there gathers power in the box's middle.

    So the CTF's positive and negative bands, each made into an image, correlate there. Cutting a
    box out of a micrograph also gathers power, so only a positive value proves anything.
    A mask or padding makes the bands correlate too, so images with a quiet rim do not vote.
    """
    radius = spectrum_radius(source)
    side = 2 * int(np.ceil(radius))
    offsets = np.fft.fftfreq(side) / _WINDOW
    window = np.exp(-(offsets**2 + offsets[:, None] ** 2) / 2).astype(np.float32)
    is_rim = np.hypot(offsets, offsets[:, None]) * _WINDOW > _RIM
    votes = [np.zeros(0)]
    for _, tilts, spectra in spectra_of(source, positions):
        ctf, values = _signed_ctf(source, tilts, radius), _whitened(spectra, radius)
        bands = np.zeros((2, len(half_disc(side / 2)), len(tilts.scale)), np.complex64)
        bands[:, : len(ctf)] = values * ctf.clip(0), values * (-ctf).clip(0)
        positive, negative = (images_of(band.T, side) for band in bands)
        powers = positive**2 + negative**2
        is_whole = powers[:, is_rim].mean(1) > _QUIET * powers.mean((1, 2))
        votes.append(np.einsum("tyx,yx->t", positive * negative, window)[is_whole])
    return _standard_errors(np.concatenate(votes))


def signs_by_poses(
    source: SubtomogramSource, positions: np.ndarray, rotations: np.ndarray, shifts: np.ndarray
) -> dict[int, float]:
    """By optics group, from the poses of all of the source's particles, with shifts in pixels.

    Where one defocus has a positive CTF and another a negative one, both see the same part of the
    map: with opposite signs if they are raw. Poses fitted under the list's flags favour those.
    """
    radius = min(spectrum_radius(source), _MOST_WAVES)
    reach, groups = int(np.ceil(radius)), source.facts.optics_groups[positions]
    shape = (2 * reach + 1, 2 * reach + 1, reach + 1)
    positive, negatives = np.zeros(np.prod(shape), np.complex64), {}
    for group in np.unique(groups).tolist():
        negative = np.zeros_like(positive)
        for owners, tilts, spectra in spectra_of(source, positions[groups == group]):
            ctf = _signed_ctf(source, tilts, radius)
            waves = tilt_waves(tilts.projections, radius).reshape(*ctf.shape, 3)
            turns = np.einsum("pti,ti->pt", waves, shifts[owners].astype(np.float32)) / source.L
            values = (
                _whitened(spectra, radius) * abs(ctf) * np.exp(np.complex64(-2j * np.pi) * turns)
            )
            in_map = np.rint(waves.swapaxes(0, 1) @ rotations[owners].astype(np.float32))
            x, y, z = in_map.astype(np.int32).T
            mate = np.where(z < 0, -1, 1)  # Friedel's: half of the spectrum holds it all.
            cells = np.ravel_multi_index(
                (mate * x + reach, mate * y + reach, mate * z), shape, "clip"
            )
            values.imag *= mate
            for sums, band in ((positive, ctf > 0), (negative, ctf < 0)):
                np.add.at(sums, cells[band], values[band])
        negatives[group] = (cells := np.flatnonzero(negative)), negative[cells]
    return {
        group: _standard_errors(np.real(values * positive[cells].conj()))
        for group, (cells, values) in negatives.items()
    }


def _signed_ctf(source: SubtomogramSource, tilts: Tilts, radius: float) -> np.ndarray:
    frequencies = half_disc(radius) / (source.L * source.particles.pixel_size)
    hand = source.defocus_hand.sign if source.defocus_hand else 1
    return tilt_transfer(replace(tilts, phase_flipped=False), frequencies, hand, faded=False)


def _whitened(spectra: np.ndarray, radius: float) -> np.ndarray:
    """`(P, T)` within `radius`, with unit power in each ring."""
    rings = np.rint(np.hypot(*half_disc(radius).T)).astype(int)
    spectra = spectra[: len(rings)]
    power = np.bincount(rings, np.mean(abs(spectra) ** 2, 1)) / np.bincount(rings).clip(1)
    return spectra / np.sqrt(power[rings, None] + 1e-12).astype(np.float32)


def _standard_errors(votes: np.ndarray) -> float:
    return float(votes.sum() / (np.linalg.norm(votes) + 1e-30))
