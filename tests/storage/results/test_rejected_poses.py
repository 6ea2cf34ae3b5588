"""`rejected.star`, where some rows were posed and others were not."""

import shutil
import subprocess

import numpy as np
import pytest
import starfile
from storage.projects import (
    angles,
    assert_close,
    found_poses,
    write_images,
    write_series,
    write_stacks,
    write_tomograms,
    xyz,
)
from storage.small_files import loop, write_list

from aspire_orbit import storage
from aspire_orbit.storage import open_particles

JUNK = "not a particle"
POSE = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]


def read(path):
    return starfile.read(path, always_dict=True)["particles"]


def scored(indices, scores):
    return found_poses(indices, scores=np.array(scores), classes=np.full(len(indices), 2))


def reject_all(particles, poses, out):
    """Those without a pose as copies."""
    rejected = {i: JUNK if i in poses.indices else "copy" for i in range(particles.n)}
    storage.write_results(particles, out, scored([], []), rejected, out, poses)
    return read(out / "rejected.star")


def write_picks(folder, **columns):
    write_tomograms(folder)
    places = xyz("Coordinate{}", [[41, 42, 43], [61, 50, 40], [81, 62, 37]])
    (folder / "picks.star").write_text(loop("particles", TomoName="TS_01", **places, **columns))
    return folder / "picks.star"


def write_text_picks(folder):
    write_tomograms(folder)
    (folder / "TS_01.txt").write_text("1.3 2 3\n4 5.4 6\n")
    return folder / "TS_01.txt"


@pytest.mark.parametrize("kind", ["boxes", "images", "stacks", "series", "picks", "text"])
def test_a_rejected_pose_is_written_as_a_kept_one(tmp_path, names, kind):
    turns = angles("TomoSubtomogram", [20, 100, -60])
    path = {
        "boxes": lambda: write_list(tmp_path / "p.star", names, AngleTiltPrior=90),
        "images": lambda: write_images(tmp_path),
        "stacks": lambda: write_stacks(tmp_path, particles=turns),
        "series": lambda: write_series(tmp_path, [(30, 50, 70), (1, 2, 3), (9, 8, 7)]),
        "picks": lambda: write_picks(tmp_path, **turns),
        "text": lambda: write_text_picks(tmp_path),
    }[kind]()
    particles = open_particles(path)
    last_first = np.arange(particles.n)[:0:-1]
    poses = scored(last_first, -1.5 * last_first)
    rows = reject_all(particles, poses, tmp_path / "rejected")
    storage.write_results(particles, tmp_path / "kept", poses, {0: "copy"}, tmp_path / "kept")
    kept = read(tmp_path / "kept/particles.star").sort_values(
        "rlnOrbitScore", ascending=False, kind="stable"
    )
    tilts = 3 if kind == "series" else 1
    assert set(rows.columns) == {*kept.columns, "rlnOrbitReason"}
    assert rows[tilts:][kept.columns].to_numpy().tolist() == kept.to_numpy().tolist()
    assert list(rows.rlnOrbitScore[tilts::tilts]) == list(-1.5 * last_first[::-1])

    unposed = rows[:tilts]
    assert set(unposed.rlnOrbitReason) == {"copy"} and unposed.rlnOrbitScore.isna().all()
    assert not unposed[["rlnMaxValueProbDistribution", "rlnClassNumber"]].to_numpy().any()
    again = open_particles(tmp_path / "rejected/rejected.star")
    assert_close(again.facts.rotations[1:], poses.rotations[::-1])
    assert_close(again.facts.shifts[0], particles.facts.shifts[0])
    if kind == "series":
        assert_close(again.read_tilts(0).projections, particles.read_tilts(0).projections)


@pytest.mark.parametrize(("write", "pixel"), [(write_images, 4), (write_picks, 2)])
def test_a_row_without_a_pose_keeps_the_inputs(tmp_path, write, pixel):
    path = write(tmp_path, **angles("Angle", [5, 6, 7]), OriginX=1, OriginY=-2)
    rows = reject_all(open_particles(path), scored([1], [-3]), tmp_path / "out")
    own = [5, 6, 7, pixel, -2 * pixel]
    assert_close(rows[POSE].iloc[[0, 2]], [own, own])
    assert_close(rows[POSE[:3]].iloc[1], [10, 70, -40])
    assert "rlnOriginX" not in rows and set(rows.rlnRandomSubset) <= {1, 2}


def test_scores_of_an_earlier_run_are_never_passed_on(tmp_path):
    particles, out = open_particles(write_images(tmp_path, OrbitScore=9)), tmp_path / "out"
    storage.write_results(particles, out, found_poses([0, 1]), {2: "copy"}, out)
    assert "rlnOrbitScore" not in read(out / "particles.star")
    rows = read(out / "rejected.star")
    assert rows.rlnOrbitScore.isna().all() and "rlnAngleRot" not in rows


@pytest.mark.skipif(not shutil.which("relion_star_handler"), reason="RELION is not installed")
def test_relion_selects_the_posed_rows_by_their_class(tmp_path):
    reject_all(open_particles(write_images(tmp_path)), scored([1], [-3]), tmp_path / "out")
    for least, scores in ((0, [np.nan, -3, np.nan]), (1, [-3])):
        command = "relion_star_handler --i rejected.star --o copy.star --select rlnClassNumber"
        words = [*command.split(), "--minval", str(least)]
        subprocess.run(words, cwd=tmp_path / "out", check=True, capture_output=True)
        assert_close(read(tmp_path / "out/copy.star").rlnOrbitScore, scores)
