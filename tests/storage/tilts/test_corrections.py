"""A corrected list reads with the new optics, and the list that it writes says the same."""

import pickle
from dataclasses import asdict

import numpy as np
import pytest
import starfile
from storage.projects import (
    assert_close,
    found_poses,
    stack,
    write_images,
    write_series,
    write_stacks,
)
from storage.small_files import loop, write_mrc

from aspire_orbit import storage
from aspire_orbit.storage import open_particles
from aspire_orbit.storage.lists.correction import Correction


def write_old_images(folder):
    write_mrc(folder / "s.mrcs", stack(0))
    scope = {"Voltage": 300, "SphericalAberration": 2.7, "AmplitudeContrast": 0.1}
    names = [f"{i}@s.mrcs" for i in (1, 2, 3)]
    text = loop("", ImageName=names, DefocusU=9000, PhaseShift=1, PixelSize=4, **scope)
    (folder / "old.star").write_text(text)
    return folder / "old.star"


def write_stacks_in_one_file(folder):
    path = write_stacks(folder, tomograms={"TomoTiltSeriesStarFile": None})
    with open(folder / "tomograms.star", "a") as file:
        file.write((folder / "TS_1.star").read_text())
    return path


LISTS = {
    "images": lambda folder: write_images(folder, PhaseShift=1),
    "3.0": write_old_images,
    "series": lambda folder: write_series(folder, [(30, 50, 70), (-100, 120, 5)], PhaseShift=1),
    "stacks": lambda folder: write_stacks(folder, series={"PhaseShift": 1}),
    "one file": write_stacks_in_one_file,
}
REFIT = Correction(2, 500, (400, 0.5), phase_shift_factor=30)


def written(particles, folder, kept=None):
    kept = range(particles.n) if kept is None else kept
    rejected = {index: "junk" for index in range(particles.n) if index not in kept}
    folder.mkdir()
    warnings = storage.write_results(particles, folder, found_poses(kept), rejected, folder)
    has_set = (folder / "optimisation_set.star").exists()
    return open_particles(
        folder / f"{'optimisation_set' if has_set else 'particles'}.star"
    ), warnings


def assert_same_optics(first, second):
    for index in range(first.n):
        ours, theirs = asdict(first.read_tilts(index)), asdict(second.read_tilts(index))
        for name in ours.keys() - {"projections", "depth"}:
            assert_close(ours[name], theirs[name])


@pytest.mark.parametrize("kind", LISTS)
def test_a_correction_is_read_and_leaves_the_old_list_alone(tmp_path, kind):
    listed = open_particles(LISTS[kind](tmp_path))
    old, fingerprint = listed.read_tilts(1), listed.fingerprint()
    flags = Correction(phase_flipped=True, premultiplied=not old.premultiplied, inverts=True)
    corrected = listed.corrected([([1], REFIT)]).take([1, 0]).corrected([([0], flags)])
    new = pickle.loads(pickle.dumps(corrected)).read_tilts(0)
    assert_close(new.defocus_u + new.defocus_v, 2 * (old.defocus_u + old.defocus_v) + 1000)
    assert_close(new.defocus_u - new.defocus_v, 400)
    assert_close(new.defocus_angle, 0.5)
    assert_close(new.phase_shift, 30 * old.phase_shift)
    assert_close(new.images, -old.images)
    assert_close(new.scale, old.scale)
    assert (new.phase_flipped, new.premultiplied) == (True, not old.premultiplied)
    assert_same_optics(corrected.take([1]), listed.take([0]))
    assert corrected.identity() != listed.identity()
    assert listed.fingerprint() == fingerprint == listed.corrected([]).fingerprint()


@pytest.mark.parametrize("kind", LISTS)
@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (Correction(phase_flipped=True), "--ctf_phase_flipped for all"),
        (Correction(premultiplied=False), None),
        (Correction(premultiplied=True), None),
        (Correction(premultiplied=True, inverts=True), "1 particles have inverted contrast"),
    ],
)
def test_our_own_list_is_read_back_as_corrected(tmp_path, kind, change, warning):
    listed = open_particles(LISTS[kind](tmp_path))
    corrected = listed.corrected([(np.arange(listed.n), REFIT), ([1], change)])
    again, warnings = written(corrected, tmp_path / "out")
    assert_same_optics(corrected, again)
    assert [warning in each for each in warnings] == [True] * bool(warning)
    assert_same_optics(corrected, written(again, tmp_path / "twice")[0])


@pytest.mark.parametrize("kind", LISTS)
def test_inverted_contrast_is_written_as_a_negative_scale(tmp_path, kind):
    listed = open_particles(LISTS[kind](tmp_path))
    corrected = listed.corrected(
        [(np.arange(listed.n), Correction(premultiplied=False, inverts=True))]
    )
    again, warnings = written(corrected, tmp_path / "out")
    assert_same_optics(corrected, again)
    assert not warnings
    if (tomograms := tmp_path / "out/tomograms.star").exists():
        table = starfile.read(tomograms)["TS_1"]
    else:
        table = starfile.read(tmp_path / "out/particles.star")["particles"]
    assert (table["rlnCtfScalefactor"] < 0).all()


def test_a_negative_scale_inverts_only_what_is_not_premultiplied(tmp_path):
    flags = {"CtfScalefactor": [1, -0.5, -0.5], "CtfDataAreCtfPremultiplied": [0, 0, 1]}
    particles = open_particles(write_images(tmp_path, **flags))
    assert_close(
        particles.read_images(np.arange(3))[0], stack(0)[[2, 0, 1]] * [[[1]], [[-1]], [[1]]]
    )
    assert_close(particles.read_tilts(1).scale, [0.5])


def test_a_split_group_has_the_same_numbers_in_both_lists(tmp_path):
    listed = open_particles(write_images(tmp_path))
    corrected = listed.corrected([([2], Correction(defocus_offset=50, premultiplied=True))])
    written(corrected, tmp_path / "out", kept=[0, 1])
    used, left = (starfile.read(tmp_path / f"out/{n}.star") for n in ("particles", "rejected"))
    assert used["optics"].equals(left["optics"])
    assert [*used["optics"]["rlnCtfDataAreCtfPremultiplied"]] == [0, 1]
    assert left["particles"][["rlnOpticsGroup", "rlnDefocusU"]].values.tolist() == [[2, 12050]]


def test_a_tilt_series_holds_one_ctf(tmp_path):
    corrected = open_particles(write_stacks(tmp_path)).corrected([([1], REFIT)])
    assert "RELION has one for a tilt series" in written(corrected, tmp_path / "out")[1][0]


def test_relion_cannot_invert_a_bare_stack(tmp_path):
    write_mrc(tmp_path / "s.mrcs", stack(0), 4)
    corrected = open_particles(tmp_path / "s.mrcs").corrected([([1], Correction(inverts=True))])
    again, (warning,) = written(corrected, tmp_path / "out")
    assert_close(again.read_images(np.arange(3))[0], stack(0) * [[[1]], [[-1]], [[1]]])
    assert "have no CTF" in warning
