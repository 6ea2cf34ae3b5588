"""Marching's linear systems, its known bands, and Algorithm 1 as printed."""

import numpy as np
import pytest
from aspire.basis import Coef, FBBasis2D, FBBasis3D
from molecules import molecule, random_signal
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    ArrayVolumeSource,
    FrequencyMarchingReconstructor,
    InputError,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
    compare,
)
from aspire_orbit.so3.sampling import sample_rotations
from aspire_orbit.so3.wigner import mean_wigner_matrices

pytestmark = pytest.mark.filterwarnings("ignore::aspire_orbit.OrbitWarning")
both_forms = pytest.mark.parametrize("as_printed", [False, True])

BASIS = SteerableFBBasis3D(16, 4, 3, np.float64)
TRUTH = Coef(BASIS, random_signal(4, 3, 0).ravel())
ROTATIONS = sample_rotations("gaussian", 40, np.random.default_rng(0))


def moments_of(coef=TRUTH, rotations=ROTATIONS, noise=0.0):
    copies = BASIS.rotate(coef, rotations).asnumpy()
    copies = copies + noise * np.random.default_rng(0).standard_normal(copies.shape)
    return SecondMomentSource.from_coef(Coef(BASIS, copies), noise**2)


def band_of(coef, band):
    return coef.asnumpy().ravel()[coef.basis.indices()["ells"] == band].reshape(2 * band + 1, -1)


@both_forms
def test_known_bands_give_the_map_and_the_distribution_in_their_frame(as_printed):
    only_low = np.where(BASIS.indices()["ells"] < 2, TRUTH.asnumpy(), 7.0)
    marching = FrequencyMarchingReconstructor(moments_of(), Coef(BASIS, only_low), as_printed)
    np.testing.assert_allclose(marching.estimate_coef().asnumpy(), TRUTH.asnumpy(), atol=1e-6)
    expected = mean_wigner_matrices(4, ROTATIONS)
    assert list(marching.steps) == [1, 2, 3, 4] and marching.steps[1].signal is None
    for band, step in marching.steps.items():
        np.testing.assert_allclose(step.distribution.solution.T, expected[band], atol=1e-6)
        np.testing.assert_allclose(marching.distribution[band], expected[band], atol=1e-6)
        assert step.distribution.residual < 1e-6
        assert band == 1 or step.signal.residual < 1e-6


@both_forms
def test_a_smaller_basis_gives_all_its_bands(as_printed):
    known = Coef(SteerableFBBasis3D(16, 2, 3, np.float64), TRUTH.asnumpy()[:, :27])
    marching = FrequencyMarchingReconstructor(moments_of(noise=0.05), known, as_printed)
    found = marching.estimate_coef().asnumpy()
    np.testing.assert_array_equal(found[:, :27], known.asnumpy())
    assert [band for band, step in marching.steps.items() if step.signal] == [3, 4]


@pytest.mark.parametrize("hand", [1, -1])
def test_the_printed_base_case_finds_the_hand(hand):
    truth = Coef(BASIS, TRUTH.asnumpy() * float(hand) ** BASIS.indices()["ells"])
    marching = FrequencyMarchingReconstructor(moments_of(truth), as_printed=True)
    assert compare(marching.estimate_coef(), truth).relative_error < 1e-6


def test_only_the_printed_band_two_is_singular_for_in_plane_uniform_rotations():
    spins = Rotation.from_euler("z", np.arange(9)[:, None] * 2 * np.pi / 9).as_matrix()
    moments = moments_of(rotations=(spins[:, None] @ ROTATIONS[:6]).reshape(-1, 3, 3))
    ours, printed = (FrequencyMarchingReconstructor(moments, TRUTH, flag) for flag in (False, True))
    assert ours.steps[2].signal.condition_number < 1e3
    assert printed.steps[2].signal.condition_number > 1e10
    assert printed.condition_numbers["signal"][2] > 1e10


@pytest.fixture(scope="module")
def boxes():
    """Moments that are not in the input's units, of a basis whose high bands have fewer shells."""
    basis = SteerableFBBasis3D(12, 4)
    truth = basis.expand(30 * molecule()[4:-4, 4:-4, 4:-4])
    stack = VolumeSimulation(truth, 400, "gaussian", paper_snr=5).volumes[:].asnumpy()
    return SecondMomentSource(ArrayVolumeSource(stack), basis), truth


@both_forms
@pytest.mark.parametrize("given", [False, True])
def test_the_steps_hold_the_bands_of_the_map(boxes, given, as_printed):
    moments, truth = boxes
    marching = FrequencyMarchingReconstructor(moments, truth if given else None, as_printed)
    found = marching.estimate_coef()
    for band in (2, 3, 4):
        system, expected = marching.steps[band].signal, band_of(found, band)
        np.testing.assert_allclose(system.solution, expected, atol=1e-4 * abs(expected).max())
        assert 0 < system.residual < 1
        assert system.condition_number == pytest.approx(
            marching.condition_numbers["signal"][band], rel=1e-3
        )
    if given:
        np.testing.assert_allclose(band_of(found, 1), band_of(truth, 1), rtol=1e-5)
    assert "condition number" in repr(marching.steps[2])


def test_aspires_own_basis_gives_the_same_known_bands():
    basis = FBBasis3D(16, ell_max=1, dtype=np.float64)
    low = np.ones(basis.count)  # Its further shells are not used.
    low[basis.indices()["ks"] < 3] = TRUTH.asnumpy()[0, :12]
    known = Coef(basis, low)
    found = FrequencyMarchingReconstructor(moments_of(), known).estimate_coef()
    np.testing.assert_allclose(found.asnumpy(), TRUTH.asnumpy(), atol=1e-5)


def ones(basis, stack=1):
    return Coef(basis, np.ones((stack, basis.count), basis.dtype))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (TRUTH.asnumpy, "must be a Coef"),
        (lambda: ones(FBBasis2D(8)), "must be in a SteerableFBBasis3D"),
        (lambda: ones(SteerableFBBasis3D(20, 1, 3)), "has a box of 20"),
        (lambda: ones(SteerableFBBasis3D(16, 1, 2)), "has 2 shells"),
        (lambda: ones(SteerableFBBasis3D(16, 0, 3)), "must hold bands 0 and 1"),
        (lambda: ones(BASIS, stack=2), "must be the finite coefficients of one map"),
    ],
)
def test_unusable_known_bands_are_refused(known, message):
    with pytest.raises(InputError, match=f"`known` {message}"):
        FrequencyMarchingReconstructor(moments_of(), known())


def test_as_printed_must_be_a_flag():
    with pytest.raises(InputError, match="`as_printed`"):
        FrequencyMarchingReconstructor(moments_of(), as_printed="no")
