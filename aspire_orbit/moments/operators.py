"""The measurement as matrices in the basis."""

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.grids import filter_boxes
from aspire_orbit.so3.bands import band_of_rows
from aspire_orbit.source.measurement import Measurement

_BATCH = 32


def solvent_coefficients(basis: FourierBessel, measurement: Measurement) -> np.ndarray:
    """`(count,)` of a box that is all solvent."""
    working = basis.crop.working
    level = measurement.solvent * (measurement.crop.working / working) ** 1.5
    return basis.octants.expand(np.full((1, working, working, working), level))[0]


def measurement_matrices(
    basis: FourierBessel, measurement: Measurement
) -> tuple[np.ndarray | None, np.ndarray]:
    """The transfer matrix, or None for the identity, and the noise's covariance."""
    octants = basis.octants
    transfer, power, envelope = measurement.mean_filters(octants.size)
    fading = np.float32(1) if envelope is None else envelope
    spectrum = measurement.noise.spectrum
    is_plain = measurement.transfer is None and envelope is None

    # Both operators keep even and odd bands apart, so one probe serves a function of each.
    odd = np.repeat(band_of_rows(basis.ell_max) % 2, basis.present.sum(1))
    rank = np.where(odd, np.cumsum(odd), np.cumsum(1 - odd)) - 1
    probes = np.zeros((rank.max() + 1, basis.count), basis.dtype)
    probes[rank, np.arange(basis.count)] = 1
    batches = np.array_split(probes, -(-len(probes) // _BATCH))

    def unpack(responses: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(responses)[rank].T * (odd[:, None] == odd).astype(float)

    if is_plain and np.ptp(spectrum) == 0:
        return None, spectrum[0] * octants.inverse_gram()
    noise = unpack(
        [
            octants.expand(fading * filter_boxes(fading * octants.expand_t(b), power))
            for b in batches
        ]
    )
    if is_plain:
        return None, noise
    seen = [octants.expand(fading * filter_boxes(octants.evaluate(b), transfer)) for b in batches]
    return unpack(seen), noise
