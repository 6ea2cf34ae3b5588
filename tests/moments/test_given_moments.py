import math

import numpy as np
import pytest
from aspire.basis import Coef, FBBasis2D, FBBasis3D
from aspire.utils import Rotation as AspireRotation
from molecules import random_signal
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    ArrayVolumeSource,
    BispectrumReconstructor,
    FrequencyMarchingReconstructor,
    InputError,
    MomentFitReconstructor,
    OrientationDistribution,
    SecondMomentSource,
    SteerableFBBasis3D,
    compare,
)
from aspire_orbit.basis.aspire_types import fourier_bessel_of
from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.sampling import sample_rotations

ROTATIONS = sample_rotations("gaussian", 60, np.random.default_rng(0))


def random_coef(ell_max, shells):
    basis = SteerableFBBasis3D(32, ell_max, shells, np.float64)
    return Coef(basis, random_signal(ell_max, shells, 0).ravel(), pixel_size=2.0)


COEF = random_coef(3, 3)
BASIS, COPIES = COEF.basis, COEF.rotate(ROTATIONS)
EXACT = SecondMomentSource.exact(COEF, ROTATIONS)


def error(found, truth):
    return compare(found, truth).relative_error


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours.first_moment.asnumpy(), theirs.first_moment.asnumpy(), 0, 1e-10)
    np.testing.assert_allclose(ours.second_moment, theirs.second_moment, 0, 1e-10)


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        list,
        Rotation.from_matrix,
        AspireRotation,
        lambda rotations: OrientationDistribution.from_rotations(rotations, 6),
    ],
)
def test_exact_moments_are_those_of_all_rotated_copies(form):
    exact = SecondMomentSource.exact(COEF, form(ROTATIONS))
    assert_same(exact, SecondMomentSource.from_coef(COPIES, 0))
    assert (exact.n, exact.noise_variance, exact.pixel_size) == (math.inf, 0, 2)


def test_missing_bands_of_a_distribution_are_zero():
    uniform = SecondMomentSource.exact(COEF, OrientationDistribution([np.ones((1, 1))], 1))
    band = split_bands(COEF.asnumpy().reshape(16, 3))[1]
    assert not uniform.first_moment.asnumpy()[0, 3:].any()
    expected = np.kron(np.eye(3), band.T @ band / 3)
    np.testing.assert_allclose(uniform.second_moment[3:12, 3:12], expected, atol=1e-12)


@pytest.mark.parametrize(("in_plane", "shells"), [(False, 3), (True, 4)])
def test_marching_is_exact_as_in_the_two_theorems(in_plane, shells):
    truth, bands = random_coef(8, shells), OrientationDistribution.from_rotations(ROTATIONS, 16)
    if in_plane:  # A free spin about the box's z axis leaves only the rows m = 0.
        rows = [p * (np.arange(len(p)) == band)[:, None] for band, p in enumerate(bands)]
        bands = OrientationDistribution(rows, bands.n)
    marching = FrequencyMarchingReconstructor(SecondMomentSource.exact(truth, bands))
    assert error(marching.estimate_coef(), truth) < 1e-6
    assert marching.distribution.is_in_plane_uniform == in_plane


@pytest.mark.parametrize("method", [MomentFitReconstructor, BispectrumReconstructor])
def test_the_other_reconstructors_are_exact_too(method):
    assert error(method(EXACT).estimate_coef(), COEF) < 1e-6


def test_given_moments_give_the_map_of_the_particles_behind_them():
    noise = 0.05 * np.random.default_rng(0).standard_normal(COPIES.shape)
    summed = SecondMomentSource.from_coef(Coef(BASIS, COPIES.asnumpy() + noise), 0.05**2)
    given = SecondMomentSource.from_moments(
        summed.first_moment, summed.second_moment, BASIS, n=60, noise_variance=0.05**2
    )
    assert_same(given, summed)
    assert (given.n, given.has_half_sets, summed.has_half_sets) == (60, False, True)
    assert given.core.record.has_signal()
    maps = [MomentFitReconstructor(each).estimate_coef() for each in (given, summed)]
    assert error(*maps) < 1e-4


def test_a_noise_covariance_is_taken_out_of_both_moments_and_the_bispectrum():
    # Each copy with each of ± these steps has exactly this covariance, and no odd moments.
    steps = np.random.default_rng(0).standard_normal((5, BASIS.count))
    noisy = COPIES.asnumpy()[:, None] + np.r_[steps, -steps]
    moments = SecondMomentSource.from_coef(
        Coef(BASIS, noisy), noise_covariance=steps.T @ steps / 5, bispectrum=True
    )
    assert_same(moments, EXACT)
    np.testing.assert_allclose(
        moments.core.estimates().third, EXACT.core.estimates().third, atol=1e-9
    )


def test_files_keep_what_was_given(tmp_path):
    covariance = np.diag(np.linspace(0, 1, BASIS.count))
    coloured = SecondMomentSource.from_coef(COPIES, noise_covariance=covariance)
    for moments in (coloured, EXACT):
        moments.save(tmp_path / "moments.npz", overwrite=True)
        loaded = SecondMomentSource.load(tmp_path / "moments.npz")
        assert_same(loaded, moments)
        assert (loaded.n, loaded.has_half_sets) == (moments.n, moments.has_half_sets)
    with pytest.raises(InputError, match="no half sets"):
        loaded.half(0)
    with pytest.raises(InputError, match="exact or given"):
        SecondMomentSource.merge([loaded, EXACT])


@pytest.mark.parametrize("size", [12, 13])
def test_aspires_own_basis_is_taken(size):
    theirs, ours = FBBasis3D(size, 3, np.float64), SteerableFBBasis3D(size, 3, None, np.float64)
    rng = np.random.default_rng(0)
    coef = Coef(theirs, rng.standard_normal(theirs.count))
    assert fourier_bessel_of(coef).signature == ours.core.signature
    exact = SecondMomentSource.exact(coef, ROTATIONS)
    assert_same(exact, SecondMomentSource.from_coef(ours.rotate(coef, ROTATIONS), 0))
    found = FrequencyMarchingReconstructor(exact).estimate_coef()
    assert error(found, coef) < 1e-6
    boxes = ArrayVolumeSource(rng.standard_normal((8, size, size, size)))
    assert_same(*(SecondMomentSource(boxes, basis, 1.0, threads=1) for basis in (theirs, ours)))


def test_reprs():
    assert repr(EXACT) == (
        "<SecondMomentSource: exact, box 32, ell_max 3, 3 shells, 2 Å a pixel, with bispectrum>"
    )
    assert "30 particles" in repr(SecondMomentSource.from_coef(COPIES).half(1))
    assert eval(repr(BASIS)).core.signature == BASIS.core.signature


FIRST, SECOND = EXACT.first_moment, EXACT.second_moment
BOXES = ArrayVolumeSource(np.ones((2, 32, 32, 32)))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("coef", lambda: SecondMomentSource.exact(COEF.asnumpy(), ROTATIONS)),
        ("coef", lambda: SecondMomentSource.exact(COPIES, ROTATIONS)),
        ("coef", lambda: SecondMomentSource.from_coef(FBBasis2D(4).evaluate_t(np.ones((4, 4))))),
        ("distribution", lambda: SecondMomentSource.exact(COEF, "uniform")),
        ("distribution", lambda: SecondMomentSource.exact(COEF, -ROTATIONS)),
        ("distribution", lambda: SecondMomentSource.exact(COEF, [np.eye(1), np.eye(2)])),
        ("first", lambda: SecondMomentSource.from_moments(np.ones(3), SECOND, BASIS, n=9)),
        ("second", lambda: SecondMomentSource.from_moments(FIRST, np.tril(SECOND), BASIS, n=9)),
        ("basis", lambda: SecondMomentSource.from_moments(FIRST, SECOND, 32, n=9)),
        ("n", lambda: SecondMomentSource.from_moments(FIRST, SECOND, BASIS, n=0)),
        ("noise_variance", lambda: SecondMomentSource.from_coef(COPIES, SECOND)),
        ("noise_covariance", lambda: SecondMomentSource.from_coef(COPIES, noise_covariance=1)),
        ("noise_covariance", lambda: SecondMomentSource.from_coef(COEF, noise_covariance=-SECOND)),
        ("shard", lambda: SecondMomentSource(BOXES, BASIS, shard="1/2")),
        ("tilt_range", lambda: SecondMomentSource(BOXES, BASIS, tilt_range=60)),
        ("parts", lambda: SecondMomentSource.merge(EXACT)),
        ("path", lambda: SecondMomentSource.load(None)),
        ("index", lambda: EXACT.half("0")),
        ("size", lambda: SteerableFBBasis3D("32")),
        ("shells", lambda: SteerableFBBasis3D(32, 4, 2.5)),
        ("dtype", lambda: SteerableFBBasis3D(32, 4, 3, int)),
        ("rotations", lambda: BASIS.rotate(COEF, np.ones(3))),
        ("x", lambda: BASIS.expand("map.mrc")),
    ],
)
def test_a_wrong_argument_is_named(name, call):
    with pytest.raises(InputError, match=f"`{name}`"):
        call()
