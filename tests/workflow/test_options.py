"""References, listed poses, false picks, classes, hands and priors, through `reconstruct`."""

import numpy as np
import pytest
import starfile
from molecules import TOMO, degrees_between, molecule
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    ArrayVolumeSource,
    InputError,
    VolumeSimulation,
    compare,
    reconstruct,
    storage,
)
from aspire_orbit.basis.grids import soft_ball

SMALL = {"ell_max": 4, "shells": 4}


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def boxes_of(volume, n, seed=0, **settings):
    settings = {"rotations": "uniform", "noise_variance": 0.05} | TOMO | settings
    simulation = VolumeSimulation(volume, n, seed=seed, **settings)
    return simulation.read()[0], simulation


def listed(folder, boxes, **columns):
    star = folder / "in.star"
    ArrayVolumeSource(boxes, 12.0).save(star)
    tables = starfile.read(star)
    tables["particles"] = tables["particles"].assign(**columns)
    starfile.write(tables, star)
    return star


def angles_of(rotations):
    return Rotation.from_matrix(rotations).inv().as_euler("ZYZ", degrees=True).T


def said(result):
    return " ".join(result.summary["warnings"])


@pytest.mark.parametrize(("poses", "error"), [("keep", 0), ("local", 0.12)])
def test_listed_poses_give_the_map_in_their_frame(tmp_path, poses, error):
    boxes, simulation = boxes_of(molecule(), 120, shift=2.0)
    nudges = Rotation.from_rotvec(np.random.default_rng(0).normal(0, error, (120, 3))).as_matrix()
    rot, tilt, psi = angles_of(simulation.matrices @ nudges)
    origins = {
        f"rlnOrigin{a}Angst": 12 * t for a, t in zip("XYZ", simulation.shifts.T, strict=True)
    }
    star = listed(tmp_path, boxes, rlnAngleRot=rot, rlnAngleTilt=tilt, rlnAnglePsi=psi, **origins)
    result = reconstruct(star, poses=poses, **SMALL)
    assert result.reliable
    assert correlation(result.maps[0, 0], molecule()) > 0.97
    assert (
        np.median(degrees_between(result.refiner.core.result.poses.rotations, simulation.matrices))
        < 4
    )
    assert np.std(result.refiner.shifts - simulation.shifts) < 0.25


def test_a_reference_at_another_pixel_size_fixes_the_frame(tomo, tmp_path):
    storage.write_map(tmp_path / "reference.mrc", np.pad(molecule(30), 3), 8.0)
    result = reconstruct(tomo[1], reference=tmp_path / "reference.mrc", **SMALL)
    assert result.reliable
    assert correlation(result.maps[0, 0], molecule()) > 0.97


def test_the_wrong_reference_is_overcome_or_not_believed(tomo):
    result = reconstruct(tomo[1], reference=molecule(seed=3, symmetry="D2"), **SMALL)
    assert result.reliable == (compare(result.maps[0, 0], molecule()).correlation > 0.93)


def test_a_reference_does_not_make_a_molecule_of_blobs():
    boxes = boxes_of(soft_ball(16, 5.6, 2.4) * 0.2, 150)[0]
    result = reconstruct(boxes, reference=molecule(16), **SMALL)
    assert not result.reliable
    assert result.summary["resolution_angstrom"] is None
    assert result.summary["n_particles"] == 150


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"poses": "keep"}, "no angles"),
        ({"poses": "keep", "classes": 2}, "--poses local"),
        ({"classes": 2, "refine": False}, "need refinement"),
        ({"classes": 3, "symmetry": ["C1", "D2"]}, "one for each"),
        ({"reference": np.zeros((20, 20, 20))}, "not flat"),
    ],
)
def test_choices_that_cannot_be_met_are_refused(tomo, options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(tomo[1], **options)


def test_false_picks_and_a_mirrored_tomogram_are_rejected(tmp_path):
    boxes = boxes_of(molecule(), 220)[0]
    boxes[:40] = np.roll(boxes[:40, ::-1], 1, axis=1)
    boxes[190:] = boxes_of(0 * molecule(), 30, seed=1)[0]
    star = listed(tmp_path, boxes, rlnMicrographName=[f"t{i // 40}" for i in range(220)])
    result = reconstruct(star, tmp_path / "out", **SMALL)
    assert result.reliable
    assert compare(result.maps[0, 0], molecule()).correlation > 0.97
    assert "mirror images of the others: t0." in said(result)
    assert "--classes" not in said(result)
    reasons = starfile.read(tmp_path / "out/rejected.star")["particles"].rlnOrbitReason
    assert reasons.value_counts().to_dict() == {"mirrored_tomogram": 40, "not_a_particle": 30}
    assert sorted(result.rejected) == [*range(40), *range(190, 220)]


@pytest.fixture(scope="module")
def mixture():
    molecules = molecule(), molecule(seed=3, symmetry="D2")
    return molecules, np.concatenate(
        [boxes_of(m, n, n)[0] for m, n in zip(molecules, (140, 110), strict=True)]
    )


def test_two_molecules_are_told_apart_and_not_made_three(mixture, tmp_path):
    molecules, boxes = mixture
    result = reconstruct(listed(tmp_path, boxes), tmp_path / "out", classes=3, **SMALL)
    assert [each["reliable"] for each in result.summary["classes"]] == [True, True]
    assert [each["suggested_symmetry"] for each in result.summary["classes"]] == [None, "D2"]
    assert "support 2 of the 3" in said(result)
    for number, truth in enumerate(molecules, 1):
        assert (
            compare(storage.read_map(tmp_path / f"out/class_{number}.mrc")[0], truth).correlation
            > 0.96
        )
    labels = result.particles.rlnClassNumber
    assert np.mean(labels == np.repeat([1, 2], [140, 110])[result.found_poses().indices]) > 0.98


def test_outliers_alone_may_be_left_when_the_rejected_picks_are_searched():
    """A round on so few picks takes all that hold data."""
    boxes = boxes_of(molecule(), 100)[0].copy()
    boxes[50:] = np.random.default_rng(0).normal(0, boxes.std(), boxes[50:].shape)
    boxes[-1] *= 30
    summary = reconstruct(boxes, reference=molecule(), **SMALL).summary
    assert (summary["n_outliers"], summary["n_particles"]) == (1, 50)


def test_one_map_for_two_molecules_suggests_classes(mixture):
    assert "--classes 2" in said(reconstruct(mixture[1], **SMALL))


@pytest.mark.parametrize("shuffled", [False, True])
def test_priors_are_used_if_they_fit(tmp_path, shuffled):
    boxes, simulation = boxes_of(molecule(), 150)
    rng = np.random.default_rng(0)
    rough = Rotation.from_rotvec(rng.normal(0, 0.15, (150, 3))).as_matrix() @ simulation.matrices
    _, tilt, psi = angles_of(rng.permutation(rough) if shuffled else rough)
    result = reconstruct(
        listed(tmp_path, boxes, rlnAngleTiltPrior=tilt, rlnAnglePsiPrior=psi), **SMALL
    )
    assert compare(result.maps[0, 0], molecule()).correlation > 0.97
    assert ("do not fit" in said(result)) == shuffled
    priors = result.summary["classes"][0]["priors"]
    assert priors is None if shuffled else 6 < priors["width_degrees"] < 14


def test_a_sheet_in_every_box_stays_out_of_the_map():
    boxes = boxes_of(molecule(), 100, rotations="gaussian:0.3", tilt_range=None)[0]
    sheet = 1.5 * np.exp(-(((np.arange(20) - 2) / 1.5) ** 2))
    result = reconstruct(boxes + sheet[:, None, None], **SMALL)
    assert result.reliable
    assert compare(result.maps[0, 0], molecule()).correlation > 0.96


def test_a_diameter_that_cuts_the_molecule_is_named(tomo):
    assert "--diameter 130 cuts" in said(reconstruct(tomo[1], diameter=130, **SMALL))


def test_pre_oriented_particles_lie_at_a_tilt_of_90_degrees(tmp_path):
    boxes = boxes_of(molecule(), 100, rotations="gaussian:0.3", tilt_range=None)[0]
    assert reconstruct(
        listed(tmp_path, boxes), **SMALL
    ).particles.rlnAngleTilt.median() == pytest.approx(90, abs=8)
