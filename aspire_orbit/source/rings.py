"""Whether the rings of the CTF lie where a pixel size puts them."""

from collections.abc import Iterable

import numpy as np

from aspire_orbit.source.ctf import wavelength
from aspire_orbit.source.tilts import half_disc, image_spectra
from aspire_orbit.storage import Tilts

_FACTORS = 1.02 ** np.arange(-75, 76)  # Up to a binning of four, either way.
_NEAR = 0.03  # Factors this close to one count as the listed value.
_SIGNIFICANT = 8.0  # Standard errors.
_FEWEST_ZEROS = 2  # A single dip cannot be told from the shape of the noise.
_MOST_IMAGES = 400  # Whose spectra are pooled.
_TREND = 4  # The degree of the polynomial under the rings.


def ring_warnings(sample: Iterable[Tilts], pixel_size: float) -> list[str]:
    """For a pixel size in Å that the user gave."""
    if (found := _pixel_size_of_rings(sample, pixel_size)) is None:
        return []
    return [
        f"--pixel-size {pixel_size:g} does not fit the images: the rings of their CTFs lie where "
        f"about {found:.3g} Å puts them. Give that, or leave the option out."
    ]


def _pixel_size_of_rings(sample: Iterable[Tilts], pixel_size: float) -> float | None:
    """The pixel size in Å that the rings show, if they clearly contradict the given one.

    Each image votes with the covariance of its log power and CTF², less their smooth trends.
    """
    votes, zeros, count = [], [], 0
    for tilts in sample:
        images, size = tilts.images, tilts.images.shape[-1]
        seen = (tilts.scale > 0) & np.isfinite(images).all((1, 2)) & images.any((1, 2))
        if not (tilts.has_ctf and seen.any()):
            continue
        rings, starts, counts = np.unique(
            np.sum(half_disc(size / 2) ** 2, axis=1), return_index=True, return_counts=True
        )
        power = abs(image_spectra(images[seen])) ** 2
        logs = np.add.reduceat(np.log(power + 1e-6 * power.mean() + 1e-30), starts)
        roots = np.sqrt(counts, dtype=np.float32)[:, None]
        trend = np.linalg.qr(roots * np.vander(np.sqrt(rings) / size, _TREND + 1))[0].astype("f4")
        residual = logs / roots - trend @ (trend.T @ (logs / roots))
        length = wavelength(tilts.voltage)
        squared = length * rings[:, None] / (size * pixel_size * _FACTORS[:, None, None]) ** 2
        defocus = ((tilts.defocus_u + tilts.defocus_v) / 2)[seen]
        phase = np.pi * squared * (defocus - 0.5e7 * tilts.spherical_aberration * length * squared)
        phase += tilts.phase_shift[seen] + np.arcsin(tilts.amplitude_contrast)
        zeros.append(phase[:, -1].mean(1) / np.pi)
        model = roots * np.sin(phase.astype(np.float32)) ** 2
        model -= trend @ (trend.T @ model)
        spread = np.sqrt(np.einsum("frt,frt->f", model, model) + 1e-3 * model[0].size)
        votes.append(np.einsum("frt,rt->f", model, residual) / (spread * residual.std() + 1e-30))
        if (count := count + int(seen.sum())) >= _MOST_IMAGES:
            break
    if not votes:
        return None
    scores = np.sum(votes, axis=0) / np.sqrt(len(votes))
    best, given = scores.argmax(), scores[abs(_FACTORS - 1) < _NEAR].max()
    is_clear = scores[best] > max(2 * given, given + _SIGNIFICANT, _SIGNIFICANT)
    has_rings = abs(np.mean(zeros, axis=0)[best]) >= _FEWEST_ZEROS
    return float(pixel_size * _FACTORS[best]) if is_clear and has_rings else None
