import numpy as np
import pytest
from aspire.basis.basis_utils import real_sph_harmonic
from hypothesis import given
from hypothesis import strategies as st
from molecules import random_rotations, random_signal
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.harmonics import real_harmonics, sphere_quadrature
from aspire_orbit.so3.wigner import (
    quaternions,
    relion_angles,
    rotate,
    wigner_matrices,
    zyz_radians,
)

angles = st.one_of(st.floats(-7, 7), st.sampled_from([0, np.pi, 1e-9, np.pi - 1e-9]))


def test_harmonics_have_aspires_signs():
    x, y, z = points = np.random.default_rng(0).standard_normal((3, 20))
    tilt, turn = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    theirs = [real_sph_harmonic(b, m, tilt, turn) for b in range(7) for m in range(-b, b + 1)]
    np.testing.assert_allclose(real_harmonics(6, points), theirs, atol=1e-12)


def test_harmonics_are_orthonormal():
    points, weights = sphere_quadrature(16)
    values = real_harmonics(8, points)
    np.testing.assert_allclose((values * weights) @ values.T, np.eye(81), atol=1e-12)


@given(angles, angles, angles)
def test_rotating_coefficients_rotates_the_function_up_to_band_40(first, tilt, last):
    rotation = Rotation.from_euler("ZYZ", [first, tilt, last]).as_matrix()
    signal, points = random_signal(40, 1), np.random.default_rng(1).standard_normal((3, 5))
    np.testing.assert_allclose(
        rotate(signal, rotation).T @ real_harmonics(40, points),
        signal.T @ real_harmonics(40, rotation.T @ points),
        atol=1e-9,
    )


@given(angles, angles, angles)
def test_euler_angles_give_the_rotation_back(first, tilt, last):
    rotation = Rotation.from_euler("ZYZ", [[first, tilt, last]]).as_matrix()
    again = Rotation.from_euler("ZYZ", zyz_radians(rotation).T).as_matrix()
    np.testing.assert_allclose(again, rotation, atol=1e-12)


@pytest.mark.parametrize("band", [1, 7, 32])
def test_wigner_matrices_are_an_orthogonal_representation(band):
    g, h = random_rotations(2)
    d_g, d_h, d_gh = wigner_matrices(band, np.array([g, h, g @ h]))[band]
    np.testing.assert_allclose(d_g @ d_h, d_gh, atol=1e-12)
    np.testing.assert_allclose(d_g @ d_g.T, np.eye(2 * band + 1), atol=1e-12)


def test_relion_angles_match_relions_matrix():
    rotation = Rotation.from_euler("ZYZ", [[30, 50, 70]], degrees=True).inv().as_matrix()
    np.testing.assert_allclose(rotation[0, 0], [-0.279454, 0.923721, -0.262003], atol=1e-6)
    np.testing.assert_allclose(relion_angles(rotation), [[30, 50, 70]])


def test_quaternions_are_scipys():
    rotations = np.r_[random_rotations(20), [np.eye(3), np.diag([1.0, -1, -1])]]
    overlaps = np.vecdot(quaternions(rotations), Rotation.from_matrix(rotations).as_quat())
    np.testing.assert_allclose(abs(overlaps), 1, atol=1e-6)
