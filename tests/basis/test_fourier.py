import os
import subprocess
import sys

import numpy as np
import pytest
from molecules import degrees_between, molecule, random_rotations
from scipy import ndimage

from aspire_orbit.basis.fourier_ball import fourier_ball, lattice_values
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.basis.registration import register
from aspire_orbit.so3.bands import split_bands

(ROTATION,), SHIFT = random_rotations(1), np.array([1.5, -0.5, 2.0])


@pytest.mark.parametrize("size", [32, 33])
def test_posing_agrees_with_interpolation(size):
    volume = molecule(size)
    points = (np.indices(volume.shape) - size // 2)[::-1].reshape(3, -1)
    source = (ROTATION.T @ (points + SHIFT[:, None]))[::-1] + size // 2
    expected = ndimage.map_coordinates(volume, source, order=5).reshape(volume.shape)
    assert abs(pose_volume(volume, ROTATION, SHIFT) - expected).max() < 0.03 * volume.max()


def test_the_fourier_ball_gives_the_coefficients_of_the_voxel_basis():
    volume, ball = molecule(32), fourier_ball(14, 5, 1.0)
    expected = split_bands(FourierBessel(32, 5, 6).signal_of(volume))
    for band, values in list(enumerate(ball.bands_of(lattice_values(volume, 14))))[1:]:
        np.testing.assert_allclose(values[:, :6], expected[band], atol=0.05)


def test_registration_finds_rotation_and_shift():
    volume, ball = molecule(32), fourier_ball(10, 12, 1.0)
    moved = pose_volume(volume, ROTATION, SHIFT)
    rotation, shift = register(ball, lattice_values(volume, 10), lattice_values(moved, 10))
    assert degrees_between(rotation, ROTATION) < 0.3
    np.testing.assert_allclose(shift * 32, SHIFT, atol=0.05)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs many new processes, cheaply")
def test_two_threads_may_make_their_first_transforms_at_once():
    code = """
import os, threading, numpy as np
from aspire_orbit.basis.posing import nufft_plan

def transform(barrier):
    points = list(np.random.default_rng(0).random((3, 2000), np.float32))
    barrier.wait()
    nufft_plan(1, 32, points, eps=3e-2, upsampfac=1.25).execute(np.ones(2000, np.complex64))

for _ in range(200):
    if not (child := os.fork()):
        barrier = threading.Barrier(2)
        threads = [threading.Thread(target=transform, args=(barrier,)) for _ in range(2)]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
        os._exit(0)
    print(os.waitpid(child, 0)[1])
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"0"] * 200
