"""The rotation and shift that take one map onto another."""

import numpy as np

from aspire_orbit.basis.fourier_ball import FourierBall, lattice_volume
from aspire_orbit.basis.grids import shift_phases
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate_bands

_ALTERNATIONS = 3  # Between the best rotation and the best shift.


def centre_of_mass(ball: FourierBall, spectrum: np.ndarray) -> np.ndarray:
    """The `dense_centre` of the map with these lattice values."""
    return dense_centre(lattice_volume(spectrum, ball.radius))


def dense_centre(volume: np.ndarray) -> np.ndarray:
    """(x, y, z) of the dense part of a map, of either contrast, in box lengths from the centre."""
    size, values = len(volume), volume - np.median(volume)
    values = values if np.sum(values.astype(float) ** 3) >= 0 else -values
    weights = np.maximum(values - 0.2 * values.max(), 0) + 1e-30
    offsets = (np.arange(size) - size // 2) / size
    return (
        np.array([weights.sum(axes) @ offsets for axes in ((0, 1), (0, 2), (1, 2))]) / weights.sum()
    )


def moved(ball: FourierBall, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Lattice values of `r ↦ map(r + shift)`."""
    return values * shift_phases(ball.waves, -shift[None])


def posed(
    ball: FourierBall, values: np.ndarray, rotation: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Lattice values of `r ↦ map(gᵀ (r + shift))`."""
    return moved(ball, ball.synthesise(rotate_bands(ball.analyse(values), rotation[None])), shift)


def register(
    ball: FourierBall, moving: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pose, with its shift in box lengths, in which one map best matches another.

    Both are `(P, 1)` lattice values. The rotation is proper: a mirror image does not match.
    The search for the shift begins at their centres of mass.
    """
    here, there = centre_of_mass(ball, moving), centre_of_mass(ball, fixed)
    centred = moved(ball, moving, here)
    bands, waves = ball.bands_of(centred), 2 * np.pi * ball.waves
    for _ in range(_ALTERNATIONS):
        rotation = best_rotation(bands, ball.bands_of(moved(ball, fixed, there)))
        turned = posed(ball, centred, rotation, np.zeros(3))
        for _ in range(3):
            overlap = (moved(ball, fixed, there) * turned.conj())[:, 0]
            curvature = (waves * abs(overlap)) @ waves.T
            there = there - np.linalg.lstsq(curvature, waves @ overlap.imag)[0].clip(-0.03, 0.03)
    return rotation, rotation @ here - there
