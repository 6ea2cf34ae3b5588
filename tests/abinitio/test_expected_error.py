"""The error that a reconstructor expects, against the true one; and reconstructors of one's own."""

import warnings

import numpy as np
import pytest
from aspire.basis import Coef
from aspire.source import ArrayImageSource
from matplotlib import pyplot as plt

from aspire_orbit import (
    AlternatingReconstructor,
    FrequencyMarchingReconstructor,
    InputError,
    MomentFitReconstructor,
    OrbitWarning,
    Reconstructor,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
)
from aspire_orbit.so3.matching import relative_error
from aspire_orbit.so3.sampling import sample_rotations

BASIS = SteerableFBBasis3D(16, 3, 4, np.float64)
SIGNAL = np.random.default_rng(0).standard_normal((16, 4))
TRUTH = Coef(BASIS, SIGNAL.ravel())


def moments_of(rotations="gaussian", snr=2.0):
    simulation = VolumeSimulation(TRUTH, 2000, rotations, paper_snr=snr)
    return SecondMomentSource(simulation, BASIS, simulation.noise_variance)


def error_of(reconstructor):
    return relative_error(reconstructor.estimate_coef().asnumpy().reshape(SIGNAL.shape), SIGNAL)


class Mean(Reconstructor):
    """It reads the moments before `estimate_coef`, and has an argument of its own."""

    def __init__(self, moments, scale):
        super().__init__(moments)
        self.mean = scale * moments.first_moment.asnumpy()

    def estimate_coef(self):
        return Coef(self.moments.basis, self.mean)


@pytest.mark.filterwarnings("error::aspire_orbit.OrbitWarning")
def test_a_good_map_expects_its_error_and_gives_no_warning():
    reconstructor = FrequencyMarchingReconstructor(moments_of())
    assert 0.5 < reconstructor.expected_error / error_of(reconstructor) < 2


@pytest.mark.parametrize("method", [FrequencyMarchingReconstructor, MomentFitReconstructor])
def test_uniform_rotations_give_a_warning(method):
    with pytest.warns(OrbitWarning, match="expected error"):
        assert error_of(method(moments_of("uniform", 0.5))) > 0.3


def test_a_missing_wedge_that_the_fit_models_is_no_error():
    simulation = VolumeSimulation(TRUTH.evaluate(), 300, voxel_snr=1, tilt_range=(-60, 60))
    reconstructor = MomentFitReconstructor(SecondMomentSource(simulation, BASIS))
    assert error_of(reconstructor) / 2 < reconstructor.expected_error < 0.07


def test_exact_moments_have_no_error_unless_they_leave_the_map_open():
    rotations = sample_rotations("gaussian", 60, np.random.default_rng(0))
    generic = SecondMomentSource.exact(TRUTH, rotations)
    assert FrequencyMarchingReconstructor(generic).expected_error == 0
    uniform = SecondMomentSource.exact(TRUTH, [np.ones((1, 1))])
    assert FrequencyMarchingReconstructor(uniform).expected_error > 0.3


def test_given_moments_need_the_noise_variance():
    moments = moments_of()
    arrays = moments.first_moment, moments.second_moment, BASIS
    given = SecondMomentSource.from_moments(*arrays, n=2000, noise_variance=moments.noise_variance)
    reconstructor = FrequencyMarchingReconstructor(given)
    assert 0.5 < reconstructor.expected_error / error_of(reconstructor) < 2
    bare = SecondMomentSource.from_moments(*arrays, n=2000)
    assert np.isnan(FrequencyMarchingReconstructor(bare).expected_error)


def test_an_own_reconstructor_is_run_on_the_half_sets():
    mean = Mean(moments_of(np.tile(np.eye(3), (2000, 1, 1))), scale=1)
    assert 0.7 < mean.expected_error / error_of(mean) < 2
    assert mean.estimate().shape == (1, 16, 16, 16)
    for name in ("distribution", "condition_numbers"):
        with pytest.raises(InputError, match=f"Mean has no `{name}`"):
            getattr(mean, name)


def test_a_changed_map_has_its_own_error():
    class Doubled(FrequencyMarchingReconstructor):
        def estimate_coef(self):
            return Coef(BASIS, 2 * super().estimate_coef().asnumpy())

    assert Doubled(moments_of()).expected_error == pytest.approx(0.5, abs=0.1)


def test_repr_does_not_solve():
    unfinished = Reconstructor(moments_of())
    assert repr(unfinished) == "<Reconstructor: 2,000 particles, ell_max 3, 4 shells>"
    with pytest.raises(InputError, match="estimate_coef"):
        unfinished.estimate()


def test_the_figure_shows_the_error_by_band():
    pixels = np.random.default_rng(0).normal(0, 0.01, (20, 16, 16)) + TRUTH.evaluate().asnumpy()[
        0
    ].sum(0)
    images = SecondMomentSource(
        ArrayImageSource(pixels, pixel_size=5), SteerableFBBasis3D(16, 2, 3)
    )
    for reconstructor, curves in (
        (FrequencyMarchingReconstructor(moments_of()), 2),
        (Mean(moments_of(), 1), 0),
        (AlternatingReconstructor(images, starts=1), 2),
    ):
        with warnings.catch_warnings(action="error", category=OrbitWarning):
            figure = reconstructor.show()
        *_, errors, conditions = figure.axes
        heights = [bar.get_height() for bar in errors.patches]
        assert np.linalg.norm(heights) == pytest.approx(100 * reconstructor.expected_error)
        assert len(conditions.lines) == curves
        assert "expected error" in repr(reconstructor)
        plt.close(figure)


@pytest.mark.parametrize(
    ("method", "name"),
    [(MomentFitReconstructor, name) for name in ("moments", "seed")]
    + [(AlternatingReconstructor, name) for name in ("moments", "start", "starts", "seed")],
)
def test_a_wrong_type_is_named(method, name):
    with pytest.raises(InputError, match=f"`{name}` must be"):
        method(**{"moments": moments_of(), name: [1.5]})
