"""Each slip in a list of images is named and mended, and a right list is left alone."""

import json

import numpy as np
import pytest
import starfile
from click.testing import CliRunner
from scipy import fft
from slipped_lists import DEFOCUS, PIXEL, SIZE, ctfs, session

from aspire_orbit import InputError, SubtomogramSource, check, reconstruct
from aspire_orbit.commands import main
from aspire_orbit.diagnosis.run import diagnose, diagnose_posed
from aspire_orbit.storage.star.poses import relion_angles_deg

FLIPPED, PREMULTIPLIED = "rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied"


def diagnosed(data, folder, **options):
    source, diagnosis = diagnose(SubtomogramSource(data.save(folder)), **options)
    return source.particles.optics, diagnosis


def codes(diagnosis):
    return [each.code for each in diagnosis.findings]


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, {}),
        ({"phase_shift": 80.0}, {}),
        ({"micrographs": 1, "each": 200, "ice": 0.0}, {}),
        ({"micrographs": 40, "each": 5}, {}),
        ({"treat": np.sign}, {FLIPPED: 1}),
        ({"treat": np.positive}, {PREMULTIPLIED: 1}),
    ],
)
def test_a_right_list_is_not_changed(tmp_path, options, flags):
    data = session(**options)
    data.optics = data.optics.assign(**flags)
    source = SubtomogramSource(data.save(tmp_path))
    same, diagnosis = diagnose(source)
    assert same is source and not diagnosis.findings
    assert "fit the Thon rings" in diagnosis.confirmed[0]


@pytest.mark.parametrize("radius", [14, 22])
def test_masked_images_are_not_taken_for_flipped(tmp_path, radius):
    data = session()
    data.images *= np.clip((radius - np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2)) / 3, 0, 1)
    assert not diagnosed(data, tmp_path)[1].findings


def test_the_even_rings_of_a_hollow_sphere_are_no_thon_rings(tmp_path):
    data = session()
    radii = np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2)
    data.images = np.random.default_rng(0).standard_normal(data.images.shape, "f4")
    data.images += 30 * np.exp(-((radii - 14) ** 2)).astype("f4")
    diagnosis = diagnosed(data, tmp_path)[1]
    assert "ctf" not in codes(diagnosis) and "pixel_size" not in codes(diagnosis)


@pytest.mark.parametrize("left", [0.1, 0.003])
def test_the_edge_of_a_low_pass_filter_is_no_thon_ring(tmp_path, left):
    data = session(each=25)
    is_passed = np.hypot(fft.fftfreq(SIZE)[:, None], fft.rfftfreq(SIZE)) < 0.42
    data.images = fft.irfft2(fft.rfft2(data.images) * np.where(is_passed, 1, left)).astype("f4")
    assert not diagnosed(data, tmp_path)[1].findings


@pytest.mark.parametrize("wrong", [[2], range(6)])
def test_wrong_defoci_are_fitted_again(tmp_path, wrong):
    data = session()
    truth, chosen = data.rows[DEFOCUS].to_numpy(), np.isin(np.arange(300) // 50, wrong)
    errors = np.repeat(np.random.default_rng(1).uniform(6000, 30000, 6), 50)
    data.rows[DEFOCUS] = truth + (errors * chosen)[:, None]
    optics, diagnosis = diagnosed(data, tmp_path)
    assert [each.where for each in diagnosis.repairs] == [f"m{i}.mrc" for i in wrong]
    found = np.c_[optics["defocus_u"], optics["defocus_v"]]
    np.testing.assert_allclose(found, truth, atol=500)
    np.testing.assert_allclose(found[~chosen], truth[~chosen], atol=0.01)


def test_micrographs_without_names_are_told_apart_by_their_defocus(tmp_path):
    data = session()
    truth = data.rows.rlnDefocusU.to_numpy()
    data.rows[DEFOCUS] = 50000 - data.rows[DEFOCUS]
    del data.rows["rlnMicrographName"]
    np.testing.assert_allclose(diagnosed(data, tmp_path)[0]["defocus_u"], truth, atol=500)


@pytest.mark.parametrize(("factor", "words"), [(0.1, "nm"), (10, "twice"), (-1, "negative")])
def test_a_unit_is_named_and_converted(tmp_path, factor, words):
    data = session()
    truth = data.rows.rlnDefocusU.to_numpy()
    data.rows[DEFOCUS] = factor * data.rows[DEFOCUS]
    optics, diagnosis = diagnosed(data, tmp_path)
    assert codes(diagnosis) == ["ctf"] and words in diagnosis.findings[0].evidence
    np.testing.assert_allclose(optics["defocus_u"], truth, rtol=1e-5)


@pytest.mark.parametrize("factor", [0.25, 0.5, 1.3, 2])
def test_a_wrong_pixel_size_is_named_and_stands(tmp_path, factor):
    data = session()
    data.optics["rlnImagePixelSize"] *= factor
    (finding,) = diagnosed(data, tmp_path)[1].standing
    named = float(finding.remedy.split("--pixel-size ")[1].split(",")[0])
    assert finding.code == "pixel_size" and named == pytest.approx(PIXEL, rel=0.015)


def test_a_phase_shift_in_radians_is_converted_and_a_missing_one_stands(tmp_path):
    data = session(phase_shift=80.0)
    data.rows["rlnPhaseShift"] = np.radians(80)
    optics, diagnosis = diagnosed(data, tmp_path)
    assert codes(diagnosis) == ["phase_shift"]
    np.testing.assert_allclose(np.degrees(optics["phase_shift"]), 80, rtol=1e-5)
    del data.rows["rlnPhaseShift"]
    (finding,) = diagnosed(data, tmp_path)[1].standing
    assert "about 80°" in finding.evidence


@pytest.mark.parametrize(("treat", "column"), [(np.sign, FLIPPED), (np.positive, PREMULTIPLIED)])
def test_boxes_treated_by_their_ctf_are_found_by_optics_group(tmp_path, treat, column):
    data = session()
    chosen = data.in_second_group(np.arange(300) >= 150)
    treated = fft.irfft2(fft.rfft2(data.images) * treat(ctfs(data.rows, SIZE)))
    data.images[chosen] = treated[chosen]
    optics, diagnosis = diagnosed(data, tmp_path)
    (repair,) = diagnosis.repairs
    assert (repair.where, repair.column, repair.new) == ("optics group 2", column, True)
    np.testing.assert_array_equal(optics[repair.code], chosen)


def test_raw_images_are_not_taken_for_premultiplied(tmp_path):
    data = session()
    data.optics[PREMULTIPLIED] = 1
    optics, diagnosis = diagnosed(data, tmp_path)
    assert codes(diagnosis) == ["premultiplied"]
    assert not (optics["premultiplied"] | optics["phase_flipped"]).any()


@pytest.mark.parametrize("is_flipped", [False, True])
@pytest.mark.parametrize("is_listed", [False, True])
def test_poses_tell_whether_whole_micrographs_were_flipped(tmp_path, is_flipped, is_listed):
    data = session(treat=np.sign if is_flipped else None)
    data.optics[FLIPPED] = int(is_listed)
    data.images = np.roll(data.images, (-1, -2), (1, 2))
    source, shifts = SubtomogramSource(data.save(tmp_path)), np.tile([2.0, 1, 0], (300, 1))
    source, diagnosis = diagnose_posed(source, np.ones(300, bool), data.rotations, shifts)
    assert codes(diagnosis) == ["phase_flipped"] * (is_flipped != is_listed)
    assert (source.particles.optics["phase_flipped"] == is_flipped).all()


@pytest.mark.parametrize(("first", "where"), [(100, "optics group 2"), (250, "m5.mrc")])
def test_dark_particles_among_bright_ones_are_inverted(tmp_path, first, where):
    data, chosen = session(), np.arange(300) >= first
    if "group" in where:
        data.in_second_group(chosen)
    data.images[chosen] *= -1
    optics, diagnosis = diagnosed(data, tmp_path)
    assert [each.where for each in diagnosis.repairs] == [where]
    np.testing.assert_array_equal(optics["inverted"], chosen)


def test_check_exits_with_one_on_a_fault(tmp_path):
    data = session()
    right = CliRunner().invoke(main, ["check", str(data.save(tmp_path))])
    assert right.exit_code == 0 and "No fault" in right.output
    data.rows[DEFOCUS] /= 10
    wrong = CliRunner().invoke(main, ["check", str(path := data.save(tmp_path))])
    assert wrong.exit_code == 1 and "in nm" in wrong.output
    found = check(path)
    assert (found.ok, found.causes, found.repairs[0]["column"]) == (False, ["ctf"], DEFOCUS[0])
    with pytest.raises(InputError, match=r"missing\.star"):
        check(tmp_path / "missing.star")


def test_a_run_mends_before_and_after_the_search_unless_the_list_is_trusted(tmp_path):
    data = session(each=25, treat=np.sign)
    truth = data.rows.rlnDefocusU.to_numpy()
    data.rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]] = relion_angles_deg(data.rotations)
    data.rows[DEFOCUS] /= 10
    path, options = data.save(tmp_path), {"poses": "keep", "ell_max": 2, "shells": 3, "threads": 1}
    reconstruct(path, tmp_path / "out", **options)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [each["code"] for each in summary["repairs"]] == ["ctf", "phase_flipped"]
    assert "in nm" in summary["warnings"][0] or "in nm" in summary["warnings"][1]
    written = starfile.read(tmp_path / "out/particles.star")
    rows = [int(name.split("@")[0]) - 1 for name in written["particles"].rlnImageName]
    np.testing.assert_allclose(written["particles"].rlnDefocusU, truth[rows], rtol=1e-5)
    assert written["optics"][FLIPPED].all() and check(tmp_path / "out/particles.star").ok

    trusted = reconstruct(path, trust_list=True, refine=False, ell_max=2, shells=3).summary
    assert (trusted["reliable"], trusted["causes"][0], trusted["repairs"]) == (False, "ctf", [])


def test_phase_flipping_may_be_said_outright(tmp_path):
    data = session()
    data.images = fft.irfft2(fft.rfft2(data.images) * np.sign(ctfs(data.rows, SIZE)))
    path = data.save(tmp_path)
    assert check(path).causes == ["phase_flipped"] and check(path, phase_flipped=True).ok
    with pytest.raises(InputError, match="--phase-flipped is for lists"):
        reconstruct(np.random.default_rng(0).normal(size=(4, 16, 16, 16)), phase_flipped=True)
