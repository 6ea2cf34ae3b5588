from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import pose_volume, shift_volumes
from aspire_orbit.refinement.half_maps import ClassMaps, _factors
from aspire_orbit.so3.symmetry import point_group


@pytest.mark.parametrize("name", ["C2", "C3", "C8", "D2", "D6", "D7", "T", "O", "I"])
@pytest.mark.parametrize("frame", [np.eye(3), Rotation.random(None, 1).as_matrix()])
def test_the_factors_of_a_group_give_each_member_once(name, frame):
    group, products = frame @ point_group(name) @ frame.T, np.eye(3)[None]
    for factor in _factors(group):
        products = (products[:, None] @ factor).reshape(-1, 3, 3)
    is_same = abs(products[:, None] - group).max((2, 3)) < 1e-4
    assert (is_same.sum(0) == 1).all()
    assert len(products) == len(group)


def test_threads_give_the_same_maps():
    lattice = Lattice(16, 8)
    sums = np.random.default_rng(0).random((2, *lattice.zeros(3).shape), np.float32)
    arguments = lattice, sums, 12.0, point_group("D2"), True, True
    with ThreadPoolExecutor(2) as pool:
        threaded = ClassMaps.of(*arguments, pool.map)
    np.testing.assert_array_equal(threaded.half_maps, ClassMaps.of(*arguments).half_maps)


@pytest.mark.parametrize("size", [15, 16])
def test_a_shift_is_a_pose_with_no_rotation(size):
    volume = np.random.default_rng(0).standard_normal((size,) * 3, np.float32)
    shift = np.array([1.3, -0.4, 2.0])
    expected = pose_volume(volume, np.eye(3), shift)
    np.testing.assert_allclose(shift_volumes(volume, shift), expected, atol=2e-3)
