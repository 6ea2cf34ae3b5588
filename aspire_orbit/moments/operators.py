"""The measurement as matrices in the basis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.pooling import PooledList, shares


def solvent_coefficients(basis: FourierBessel, measurement: Measurement) -> np.ndarray:
    """`(count,)` of a box that is all solvent."""
    working = basis.crop.working
    level = measurement.solvent * (measurement.crop.working / working) ** 1.5
    return basis.octants.expand(np.full((1, working, working, working), level))[0]


def measurement_matrices(
    basis: FourierBessel, lists: Sequence[PooledList]
) -> tuple[np.ndarray | None, np.ndarray]:
    """The mean transfer matrix, or None for the identity, and the noise's mean covariance."""
    octants, measurements = basis.octants, [one.measurement for one in lists]
    is_plain = all(one.transfer is None and not len(one.noise.envelope) for one in measurements)
    transfer: Any = 0
    noise: Any = 0
    for one, of_noise, of_signal in zip(
        measurements, *np.array(shares(lists)).tolist(), strict=True
    ):
        if is_plain and np.ptp(one.noise.spectrum) == 0:
            noise += of_noise * one.noise.spectrum[0] * octants.inverse_gram()
        else:
            its_transfer, its_noise = octants.measured(*one.mean_filters(octants.size))
            transfer, noise = transfer + of_signal * its_transfer, noise + of_noise * its_noise
    return None if is_plain else transfer, noise
