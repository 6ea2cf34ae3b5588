import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.validation.band_figures import band_non_uniformity, non_uniformity

UNIFORM = Rotation.random(2000, random_state=0).as_matrix()


def ratios(rotations, symmetry):
    return band_non_uniformity(OrientationDistribution.from_rotations(rotations, 6), symmetry)


def test_a_uniform_sample_gives_about_one_and_top_views_show_in_the_even_bands():
    assert np.allclose(ratios(UNIFORM, "C1")[3:], 1, atol=0.5)
    _, first, second, third, *_ = ratios(UNIFORM[abs(UNIFORM[:, 2, 2]) > 0.7], "C1")
    assert second > 20 * max(first, third)


def test_keeping_to_one_asymmetric_unit_is_no_preference():
    mates = UNIFORM[:, None] @ point_group("D2")
    folded = mates[np.arange(len(mates)), np.trace(mates, axis1=2, axis2=3).argmax(1)]
    found = ratios(folded, "D2")
    assert found[:2] == [None, None] and max(found[2:]) < 2.5
    assert ratios(folded, "C1")[1] > 100
    distribution = OrientationDistribution.from_rotations(folded, 6)
    assert non_uniformity(distribution, "D2") < 1.5 < 20 < non_uniformity(distribution, "C1")
