import numpy as np
import pytest
from molecules import molecule, random_rotations

from aspire_orbit import (
    ArrayVolumeSource,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
    compare,
    reconstruct,
)
from aspire_orbit.abinitio.methods import Marching
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.validation.bias import Bias
from aspire_orbit.validation.comparison import last_shell

SMALL = {"ell_max": 6, "shells": 5}
ALIKE = {"n": 100, "rotations": "gaussian:0.02", "tilt_range": (-45, 45)}


def judged(truth, data, **options):
    source = VolumeSimulation(truth, **{"n": 400, "voxel_snr": 0.3} | data)
    result = reconstruct(source, **SMALL | {"refine": False} | options)
    return result, compare(result.volume, truth).correlation


@pytest.mark.parametrize("method", ["fit", "marching", "bispectrum"])
def test_a_good_map_is_reliable(method):
    result, correlation = judged(molecule(), {}, method=method)
    assert correlation > 0.95
    assert result.reliable
    assert result.summary["expected_correlation"] == pytest.approx(correlation, abs=0.04)


@pytest.mark.parametrize(
    ("cause", "data", "options"),
    [
        ("Too few particles", {"n": 30, "voxel_snr": 0.02}, {}),
        ("too uniform", {"rotations": "uniform", "voxel_snr": 0.01, "n": 1000}, {}),
        ("free spin", {"rotations": "axial", "voxel_snr": 0.01, "n": 3000}, {"method": "marching"}),
        ("off centre", {"shift": 2.0}, {}),
        ("wedge", {"tilt_range": (-50, 50)}, {"method": "marching"}),
        ("too alike", ALIKE | {"tilt_range": (-30, 30)}, {}),
        ("--invert", {"dark": True}, {}),
        ("does not fit", {}, {"symmetry": "O"}),
        ("does not fit", {"n": 100}, {"symmetry": "O", "refine": True}),
        ("basis holds only", {}, {"ell_max": 2, "shells": 3}),
    ],
)
def test_a_bad_map_is_unreliable_and_its_cause_is_named(cause, data, options):
    result, correlation = judged(molecule(), data, **options)
    assert correlation < 0.95
    assert not result.reliable
    assert cause in " ".join(result.summary["warnings"])


def test_an_unfilled_wedge_is_named_and_left_empty():
    result, correlation = judged(molecule(), ALIKE, refine=True)
    assert "too alike" in result.summary["warnings"][0]
    assert not result.reliable
    assert 0.75 < correlation < 0.95


@pytest.mark.parametrize("shift", [0, 0.5, 1])
def test_the_moments_tell_how_far_the_picks_are_off(shift):
    source = VolumeSimulation(molecule(), 1000, voxel_snr=1, shift=shift)
    moments = SecondMomentSource(source, SteerableFBBasis3D(20, 5, 5)).core
    parts = [each.estimates() for each in (moments, moments.half(0), moments.half(1))]
    solutions = [Marching().solve(part, 0) for part in parts]
    bias = Bias.of(WhitenedMoments(parts[0]), parts[1:], solutions, is_fitted=False)
    assert bias.shift == pytest.approx(shift, rel=0.3, abs=0.2)


def test_small_shifts_do_not_condemn_a_good_map_of_alike_orientations():
    result, correlation = judged(molecule(), {"n": 300, "rotations": "gaussian:0.25", "shift": 0.6})
    assert correlation > 0.95
    assert result.reliable


def test_symmetry_breaks_marching_but_not_the_fit():
    truth = molecule(seed=1, symmetry="D2")
    marched, _ = judged(truth, {}, method="marching")
    assert "seems to have symmetry, so marching" in " ".join(marched.summary["warnings"])
    fitted, correlation = judged(truth, {}, symmetry="D2")
    assert fitted.reliable
    assert correlation > 0.97


@pytest.mark.parametrize("refine", [False, True])
def test_noise_does_not_become_a_molecule(refine):
    noise = np.random.default_rng(0).standard_normal((200, 20, 20, 20), np.float32)
    result = reconstruct(ArrayVolumeSource(noise), refine=refine, **SMALL)
    assert not result.reliable
    assert "No signal" in result.summary["warnings"][0]
    assert np.ptp(result.maps[0, 0]) > 0


def test_invert_mends_dark_protein():
    result, correlation = judged(molecule(), {"dark": True}, invert=True)
    assert result.reliable
    assert correlation > 0.95


def test_compare_aligns_but_never_mirrors():
    truth = molecule(32)
    moved = 3 * pose_volume(truth, random_rotations(1)[0], np.array([2.0, -1, 0.5])) + 1
    assert compare(moved, truth).relative_error < 0.03
    assert compare(molecule(40), truth).correlation > 0.99
    assert compare(truth[::-1], truth).relative_error > 0.3


def test_resolution_is_where_the_fsc_first_falls():
    assert last_shell(np.array([1, 0.9, 0.7, 0.3, 0.8]), 0.5) == pytest.approx(2.5)
    assert last_shell(np.ones(5), 0.5) == 4
