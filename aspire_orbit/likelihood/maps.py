"""Measuring, moving and comparing maps that are `(count,)` coefficients in a `MapBasis`."""

from collections.abc import Iterator

import numpy as np

from aspire_orbit.basis.registration import dense_centre
from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.so3.matching import best_rotation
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


def less_negative(basis: MapBasis, coefficients: np.ndarray, share: float) -> np.ndarray:
    """The map without this share of its negative density, which no protein in water has."""
    density = basis.shells.in_real_space(coefficients)
    return coefficients - share * basis.shells.from_real_space(density.clip(max=0))


def mirrored(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """The other hand: the map inverted through its centre, which negates the odd bands."""
    return np.where(basis.layout.band % 2, -coefficients, coefficients)


def rotated(basis: MapBasis, coefficients: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`r ↦ map(gᵀ r)`, for a `(3, 3)` rotation g."""
    bands = basis.layout.split(coefficients[:, None])
    return basis.layout.join(rotate_bands(bands, rotation[None]))[:, 0]


def centred(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """The map with the centre of mass of its dense part at the centre of the box."""
    return basis.grid.shifted(coefficients, _centre(basis, coefficients))


def shifted_onto(basis: MapBasis, coefficients: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The map after the small shift that best matches it to another, by one Gauss-Newton step."""
    grid, scale = basis.grid, np.sqrt(basis.information)
    steps = np.eye(3) * grid.spacing / 4
    slopes = [grid.shifted(coefficients, s) - grid.shifted(coefficients, -s) for s in steps]
    fit = np.linalg.lstsq((np.array(slopes) * scale).T / 2, (target - coefficients) * scale)[0]
    return grid.shifted(coefficients, fit @ steps)


def correlation(basis: MapBasis, first: np.ndarray, second: np.ndarray) -> float:
    """Of two maps' shapes as they lie: a power-weighted mean FSC, which no B factor changes."""
    a, b = whitened_shape(basis, first), whitened_shape(basis, second)
    powers = np.sqrt(bin_sums(basis, a * a) * bin_sums(basis, b * b))
    return float(a @ b / (np.sum(powers / bin_sums(basis, np.ones(len(a)))) + 1e-30))


def aligned_correlation(
    basis: MapBasis, first: np.ndarray, second: np.ndarray, enough: float, are_centred: bool = False
) -> float:
    """The `correlation` in the best pose and hand. The search stops once it reaches `enough`.

    Maps that `are_centred` alike are only rotated.
    """

    def turned_onto(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        shapes = (basis.layout.split(whitened_shape(basis, x)) for x in (moving, fixed))
        return rotated(basis, moving, best_rotation(*shapes))

    def poses() -> Iterator[np.ndarray]:
        yield first
        # Maps of the same picks mostly share their centre. If not, their densities give it.
        for offset in [np.zeros(3), *([] if are_centred else [_centre(basis, second)])]:
            own = centred(basis, first) if offset.any() else first
            fixed = basis.grid.shifted(second, offset) if offset.any() else second
            for hand in (own, mirrored(basis, own)):
                moving = turned_onto(hand, fixed)
                if are_centred:
                    yield moving
                    continue
                moving = basis.grid.shifted(moving, -offset) if offset.any() else moving
                yield (moving := shifted_onto(basis, moving, second))
                if correlation(basis, moving, second) > enough / 2:
                    yield shifted_onto(basis, turned_onto(moving, second), second)

    best = -1.0
    for candidate in poses():
        if (best := max(best, correlation(basis, candidate, second))) >= enough:
            break
    return best


def _centre(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    grid = basis.grid  # Its centre lies between voxels.
    return (2 * grid.half * dense_centre(grid.grid_of(coefficients)) + 0.5) * grid.spacing
