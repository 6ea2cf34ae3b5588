"""Measuring, moving and comparing maps that are `(count,)` coefficients in a `MapBasis`."""

from itertools import product

import numpy as np

from aspire_orbit.basis.registration import centre_of_mass, posed, register
from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.so3.wigner import rotate_bands


def frequency_bins(basis: MapBasis) -> np.ndarray:
    """`(count,)` the frequency bin of each coefficient. Band 0 has bins of its own."""
    bins = np.rint(basis.grid.frequencies / basis.resolution * tuning.FREQUENCY_BINS).astype(int)
    return bins + (tuning.FREQUENCY_BINS + 1) * (basis.layout.band == 0)


def bin_sums(basis: MapBasis, values: np.ndarray) -> np.ndarray:
    """`(count,)` for each coefficient, the sum of `values` over its frequency bin."""
    bins = frequency_bins(basis)
    return np.bincount(bins, values)[bins]


def whitened_shape(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """The map less its spherical average, which tells nothing of orientation, in units of the
    noise of one particle."""
    return coefficients * np.sqrt(basis.information) * (basis.layout.band > 0)


def shape_snr(basis: MapBasis, coefficients: np.ndarray) -> float:
    """The power SNR of a matched filter for the map's `whitened_shape`, in one average particle.

    It is twice the log-likelihood that the shape adds to such a particle in its true pose.
    """
    return float(np.sum(whitened_shape(basis, coefficients) ** 2))


def scaled_to_snr(basis: MapBasis, coefficients: np.ndarray, snr: float) -> np.ndarray:
    """The map, scaled to have this `shape_snr`."""
    return coefficients * np.sqrt(snr / (shape_snr(basis, coefficients) + 1e-300))


def mirrored(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """The other hand: the map inverted through its centre, which negates the odd bands."""
    return np.where(basis.layout.band % 2, -coefficients, coefficients)


def rotated(basis: MapBasis, coefficients: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`r ↦ map(gᵀ r)`, for a `(3, 3)` rotation g."""
    bands = basis.layout.split(coefficients[:, None])
    return basis.layout.join(rotate_bands(bands, rotation[None]))[:, 0]


def centred(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """The map with the centre of mass of its dense part at the centre of the box."""
    centre = centre_of_mass(basis.ball, _spectrum(basis, coefficients))
    return moved(basis, coefficients, np.eye(3), centre)


def moved(
    basis: MapBasis, coefficients: np.ndarray, rotation: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """`r ↦ map(gᵀ (r + shift))`, with the shift in box lengths."""
    ball, spectrum = basis.ball, _spectrum(basis, coefficients)

    def expanded(values: np.ndarray) -> np.ndarray:
        return basis.layout.join(ball.bands_of(values))

    # The lattice lacks zero frequency and the basis's tails. What it cannot carry is only rotated.
    lost = rotated(basis, coefficients - expanded(spectrum), rotation)
    return expanded(posed(ball, spectrum, rotation, shift)) + lost


def correlation(basis: MapBasis, first: np.ndarray, second: np.ndarray) -> float:
    """Of two maps' shapes as they lie: a power-weighted mean FSC, which no B factor changes."""
    a, b = whitened_shape(basis, first), whitened_shape(basis, second)
    powers = np.sqrt(bin_sums(basis, a * a) * bin_sums(basis, b * b))
    return float(a @ b / (np.sum(powers / bin_sums(basis, np.ones(len(a)))) + 1e-30))


def aligned_correlation(
    basis: MapBasis, first: np.ndarray, second: np.ndarray, enough: float
) -> float:
    """The `correlation` in the best pose and hand. The search stops once it reaches `enough`."""
    best, fixed = correlation(basis, first, second), _spectrum(basis, whitened_shape(basis, second))
    for are_centred, hand in product((True, False), (first, mirrored(basis, first))):
        if best >= enough:
            break
        if are_centred:
            spectra = _spectrum(basis, whitened_shape(basis, hand)), fixed
        else:
            spectra = _spectrum(basis, hand), _spectrum(basis, second)
        pose = register(basis.ball, *spectra, are_centred)
        best = max(best, correlation(basis, moved(basis, hand, *pose), second))
    return best


def _spectrum(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    return basis.ball.values_of(basis.layout.split(coefficients))
