import matplotlib
import numpy as np
import pytest
from molecules import molecule
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    FrequencyMarchingReconstructor,
    InputError,
    OrientationDistribution,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
    compare,
)
from aspire_orbit.so3.sampling import sample_rotations

TURN = Rotation.from_rotvec([0.7, -1.1, 0.4])
ROTATIONS = Rotation.from_matrix(sample_rotations("gaussian", 2000, np.random.default_rng(0)))
TRUTH = OrientationDistribution.from_rotations(ROTATIONS, 3)


@pytest.fixture(scope="module")
def coef():
    return SteerableFBBasis3D(16, 3, 4, np.float64).expand(molecule(16))


def test_a_comparisons_rotation_takes_the_distribution_to_the_references_frame(coef):
    moments = SecondMomentSource(VolumeSimulation(coef, rotations=ROTATIONS), coef.basis)
    marching = FrequencyMarchingReconstructor(moments)
    assert marching.distribution.relative_error(TRUTH) > 0.1
    for estimate, reference, tolerance in (
        (marching.estimate_coef(), coef, 1e-4),
        (marching.estimate(), coef.evaluate(), 0.01),
    ):
        rotation = compare(estimate, reference).rotation
        assert marching.distribution.rotate(rotation).relative_error(TRUTH) < tolerance


def test_distributions_are_aligned_over_the_bands_that_both_have():
    turned = OrientationDistribution.from_rotations(ROTATIONS * TURN.inv(), 4)
    assert TRUTH.rotate(TURN).relative_error(turned) < 1e-12
    found = compare(TRUTH, turned)
    assert found.relative_error < 1e-10
    np.testing.assert_allclose(found.rotation.matrices[0], TURN.as_matrix(), atol=1e-10)


def test_a_sample_has_the_coefficients_though_their_series_is_negative_in_places():
    assert TRUTH.density(Rotation.random(500, 0)).min() < -0.3
    sample = OrientationDistribution.from_rotations(TRUTH.sample(20_000), 3)
    assert sample.relative_error(TRUTH) < 0.04


def test_a_simulation_draws_the_sample_of_its_seed(coef):
    drawn = VolumeSimulation(coef, 20, TRUTH, seed=3).matrices
    np.testing.assert_array_equal(drawn, TRUTH.sample(20, seed=3).matrices)
    assert not np.allclose(drawn, TRUTH.sample(20, seed=4).matrices)


def test_an_exact_distribution_is_saved_and_described(tmp_path):
    OrientationDistribution(TRUTH, np.inf).save(tmp_path / "exact.npz")
    exact = OrientationDistribution.load(tmp_path / "exact.npz")
    assert repr(exact) == "<OrientationDistribution: bands 0 to 3, exact>"
    assert exact.non_uniformity == np.inf and "2,000 particles" in repr(TRUTH)


def test_figures_show_the_data(coef):
    matplotlib.use("agg")
    views = OrientationDistribution.from_rotations(Rotation.from_euler("y", -90, True), 6).show()
    density = views.axes[0].images[0].get_array()
    tilt, rot = np.unravel_index(density.argmax(), density.shape)
    assert abs(2 + 4 * tilt - 90) <= 2 and abs(4 * rot - 178) <= 2
    for found in (compare(coef.basis.rotate(coef, TURN.as_matrix()), coef), compare(TRUTH, TRUTH)):
        (axes,) = (a for a in found.show().axes if a.get_ylabel() == "relative error")
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), found.band_errors)
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("coefficients", lambda: OrientationDistribution([np.eye(3)], 1)),
        ("n", lambda: OrientationDistribution(TRUTH, "many")),
        ("rotations", lambda: OrientationDistribution.from_rotations("uniform", 2)),
        ("ell_max", lambda: OrientationDistribution.from_rotations(TURN, 2.5)),
        ("path", lambda: OrientationDistribution.load(None)),
        ("rotations", lambda: TRUTH.density(np.ones(4))),
        ("rotation", lambda: TRUTH.rotate(ROTATIONS)),
        ("rotation", lambda: TRUTH.rotate(-np.eye(3))),
        ("n", lambda: TRUTH.sample(1e3)),
        ("seed", lambda: TRUTH.sample(5, seed="a")),
        ("reference", lambda: compare(TRUTH, np.ones((8, 8, 8)))),
        ("reference", lambda: compare(molecule(16), TRUTH)),
    ],
)
def test_a_wrong_argument_is_named(name, call):
    with pytest.raises(InputError, match=f"`{name}`"):
        call()
