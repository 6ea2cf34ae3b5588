"""The bases of the ball and of the disc, on their grids in real space."""

import numpy as np
import pytest
from likelihood_cases import fourier_sum
from molecules import blob, molecule

from aspire_orbit.basis.ball_grid import BallGrid
from aspire_orbit.basis.disc_grid import DiscGrid
from aspire_orbit.basis.fourier_ball import fourier_ball

SIZE, BALL = 32, fourier_ball(10, 14, 0.9)
GRID, DISC = BallGrid(BALL, SIZE), DiscGrid(BALL)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def expand(images):
    """`(count, n)` from `(n, 2 half, 2 half)` images."""
    windows = np.c_[np.arange(len(images)), np.full((len(images), 2), DISC.half)]
    return DISC.expand(np.ascontiguousarray(images, "f"), windows)


@pytest.fixture(scope="module")
def signal():
    return GRID.signal_of(molecule(SIZE))


@pytest.fixture(scope="module")
def projection(signal):
    return np.concatenate([m @ signal[rows] for rows, m in DISC.projections(GRID.layout)])


def test_the_discs_functions_are_orthonormal():
    pixels = np.eye((2 * DISC.half) ** 2).reshape(-1, 2 * DISC.half, 2 * DISC.half)
    functions = expand(pixels) * BALL.fill / 2 / DISC.spacing
    errors = functions @ functions.T - np.eye(DISC.layout.count)
    # The last rings are sampled at little more than Nyquist's rate.
    is_low = np.concatenate([np.arange(b.stop - b.start)[::-1] >= 3 for b in DISC.layout.blocks])
    assert abs(errors[is_low][:, is_low]).max() < 0.01
    assert abs(errors).max() < 0.1


def test_a_projection_has_the_coefficients_of_the_sum_along_z(signal, projection):
    image = GRID.grid_of(signal).sum(0) * GRID.spacing * SIZE
    # The disc's area, and the unitary transform's factor for the axis that is summed.
    scale = (BALL.fill / 2) ** 2 * np.sqrt(SIZE)
    expected = scale * expand(image[None])[:, 0]
    assert relative_error(projection, expected) < 0.01


def test_the_power_on_a_ring_is_the_mean_of_the_central_slice(signal, projection):
    radii, angles = np.array([1, 2.3, 4.5, 7]), np.linspace(0, np.pi, 60, endpoint=False)
    pairs = zip(DISC.ring_transforms(radii), DISC.layout.blocks, strict=True)
    found = sum((matrix @ projection[rows]) ** 2 for matrix, rows in pairs)
    waves = radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    spectrum = fourier_sum(GRID.volume_of(signal), waves.reshape(-1, 3)).reshape(len(radii), -1)
    np.testing.assert_allclose(found, np.mean(abs(spectrum) ** 2, axis=1), rtol=0.02)


def test_circular_matches_are_products_with_the_coefficients_of_order_zero():
    rng, side, size = np.random.default_rng(0), 2 * DISC.half + 3, DISC.layout.sizes[0]
    grids, circle = rng.normal(size=(1, 2, side, side)).astype("f"), rng.normal(size=size)
    windows = np.array([[0, 0, 0], [1, 3, 1], [0, 1, 2]]) + np.array([0, DISC.half, DISC.half])
    expected = circle @ DISC.expand(grids[0], windows)[:size]
    np.testing.assert_allclose(DISC.circular_matches(grids, circle, windows)[0], expected, 1e-4)


def test_a_shifted_map_is_read_further_along():
    centre, shift = np.array([0.05, 0.02, -0.03]), np.array([0.07, -0.04, 0.02])
    before, after = (GRID.signal_of(blob(SIZE, at)) for at in (centre, centre - shift))
    assert relative_error(before, after) > 0.4
    assert relative_error(GRID.shifted(before, shift), after) < 0.01
