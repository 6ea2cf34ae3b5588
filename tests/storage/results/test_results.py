import os
import shutil
import subprocess

import numpy as np
import pytest
import starfile
from storage.projects import (
    about,
    angles,
    assert_close,
    euler,
    found_poses,
    stack,
    write_images,
    write_series,
    write_stacks,
    write_tomograms,
    xyz,
)
from storage.small_files import cube, write_list, write_mrc

from aspire_orbit import storage
from aspire_orbit.storage import open_particles


def publish(particles, poses, folder, rejected=None):
    """By default, the particles without a pose are rejected."""
    rejected = rejected or {i: "copy" for i in range(particles.n) if i not in poses.indices}
    warnings = storage.write_results(
        particles, folder.with_name("staging"), poses, rejected, folder
    )
    folder.with_name("staging").rename(folder)
    return warnings


def test_stacks(tmp_path, monkeypatch):
    columns = angles("TomoSubtomogram", [20, 100, -60]) | xyz("Origin{}", [1, 1, 1])
    path = write_stacks(tmp_path / "in", particles=columns | {"ClassNumber": 4})
    poses, turn = found_poses([1]), euler(20, 100, -60)
    assert publish(open_particles(path), poses, tmp_path / "out", {0: "not a  particle"}) == []
    monkeypatch.chdir(tmp_path / "out")
    assert sorted(os.listdir()) == ["optimisation_set.star", "particles.star", "rejected.star"]
    blocks = starfile.read(tmp_path / "out/particles.star")
    assert blocks["general"] == {"rlnTomoSubTomosAre2DStacks": 1}
    (row,) = blocks["particles"].itertuples()
    assert (row.rlnTomoParticleName, row.rlnClassNumber, row.rlnRandomSubset) == ("TS_1/2", 1, 1)
    assert not hasattr(row, "rlnOriginX")
    assert_close(
        turn @ euler(row.rlnAngleRot, row.rlnAngleTilt, row.rlnAnglePsi), poses.rotations[0]
    )
    assert_close(turn @ [row.rlnOriginXAngst, row.rlnOriginYAngst, row.rlnOriginZAngst], [3, -5, 7])
    (row,) = starfile.read(tmp_path / "out/rejected.star")["particles"].itertuples()
    assert (row.rlnTomoParticleName, row.rlnOrbitReason) == ("TS_1/1", "not_a_particle")
    for name in ("optimisation_set.star", "particles.star"):
        again = open_particles(name)
        assert (again.premultiplied, again.warnings) == (True, [])
        assert_close(again.read_tilts(0).images, stack(1))
        assert_close(again.facts.rotations, poses.rotations)
        assert_close(again.facts.shifts, poses.shifts)


def test_tomograms_are_written_again_if_their_paths_needed_help(tmp_path):
    write_stacks(tmp_path / "data")
    (tmp_path / "lists").mkdir()
    for name in ("particles.star", "tomograms.star"):
        (tmp_path / "data" / name).rename(tmp_path / "lists" / name)
    particles = open_particles(tmp_path / "lists/particles.star", data_folder=tmp_path / "data")
    publish(particles, found_poses([0, 1]), tmp_path / "out")
    again = open_particles(tmp_path / "out/optimisation_set.star")
    assert str(tmp_path / "out/tomograms.star") in again.files()
    assert_close(again.read_tilts(0).projections, particles.read_tilts(0).projections)


def test_series_get_a_pose_for_each_tilt(tmp_path):
    particles = open_particles(write_series(tmp_path, [(30, 50, 70), (1, 2, 3)]))
    poses = found_poses([1], classes=np.array([2]))
    publish(particles, poses, tmp_path / "out", {0: "noise"})
    rows = starfile.read(tmp_path / "out/particles.star")["particles"]
    for row, tilt in zip(rows.itertuples(), (0, 30, 60), strict=True):
        view = about("y", tilt)
        assert_close(
            euler(row.rlnAngleRot, row.rlnAngleTilt, row.rlnAnglePsi), view @ poses.rotations[0]
        )
        assert_close([row.rlnOriginXAngst, row.rlnOriginYAngst], (view @ [3, -5, 7])[:2])
        assert (row.rlnGroupName, row.rlnClassNumber) == ("TS_1_0000002", 2)
    assert list(starfile.read(tmp_path / "out/rejected.star").rlnOrbitReason) == ["noise"] * 3
    again = open_particles(tmp_path / "out/particles.star")
    assert_close(again.facts.rotations, poses.rotations)
    assert_close(again.facts.shifts, poses.shifts)


def test_old_images_keep_their_microscopes(tmp_path):
    path = write_images(
        tmp_path,
        OpticsGroup=None,
        Voltage=[300, 200, 300],
        SphericalAberration=2,
        AmplitudeContrast=0.1,
    )
    path.write_text("data_particles" + path.read_text().split("data_particles")[1])
    publish(open_particles(path, pixel_size=4), found_poses([1, 2]), tmp_path / "out")
    again = open_particles(tmp_path / "out/particles.star")
    assert [again.read_tilts(i).voltage for i in range(2)] == [200, 300]
    assert_close(again.facts.shifts[0], [3, -5, 0])
    assert "rlnOriginZAngst" not in (tmp_path / "out/particles.star").read_text()


def test_rejected_has_the_rows_left_out_at_opening(tmp_path):
    write_tomograms(tmp_path)
    (tmp_path / "TS_01.txt").write_text("1 2 3\n99 2 3\n4 5 6\n")
    publish(
        open_particles(tmp_path / "TS_01.txt"), found_poses([0]), tmp_path / "out", {1: "noise"}
    )
    rows = starfile.read(tmp_path / "out/rejected.star")
    assert list(rows.rlnOrbitReason) == ["outside_the_tomogram", "noise"]
    assert list(rows.rlnTomoParticleName) == ["TS_01/2", "TS_01/3"]


@pytest.mark.parametrize(
    "write", [write_stacks, write_images, lambda f: write_series(f, [(1, 2, 3)])]
)
def test_nothing_kept_or_nothing_rejected(tmp_path, write):
    particles = open_particles(write(tmp_path))
    for name, kept in (("particles", []), ("rejected", range(particles.n))):
        out = tmp_path / f"no_{name}"
        publish(particles, found_poses(kept), out)
        assert starfile.read(out / f"{name}.star", always_dict=True)["particles"].empty


@pytest.mark.parametrize(("keeps_frame", "prior"), [(True, 90), (False, 70)])
def test_priors_stay_only_in_their_frame(tmp_path, names, keeps_frame, prior):
    particles = open_particles(write_list(tmp_path / "p.star", names, AngleTiltPrior=90))
    poses = found_poses([0], keeps_frame=keeps_frame)
    assert bool(publish(particles, poses, tmp_path / "out")) != keeps_frame
    assert list(storage.results_table(particles, poses).rlnAngleTiltPrior) == [prior]


def test_odd_box(tmp_path):
    write_mrc(tmp_path / "1.mrc", cube(0, (13,) * 3), 2)
    (warning,) = publish(open_particles(tmp_path), found_poses([0]), tmp_path / "out")
    assert "Extract at 14" in warning


def test_mirror_image_is_no_pose(tmp_path):
    mirrored = found_poses([0], rotations=-np.eye(3)[None])
    with pytest.raises(ValueError, match="determinant"):
        storage.results_table(open_particles(write_images(tmp_path)), mirrored)


@pytest.mark.skipif(not shutil.which("relion_star_handler"), reason="RELION is not installed")
def test_relion_reads_the_rejected_rows(tmp_path):
    publish(
        open_particles(write_images(tmp_path)), found_poses([0, 1]), tmp_path / "out", {2: "a b"}
    )
    command = "relion_star_handler --i rejected.star --o copy.star --select rlnDefocusU --minval 0"
    subprocess.run(command.split(), cwd=tmp_path / "out", check=True, capture_output=True)
    assert list(starfile.read(tmp_path / "out/copy.star")["particles"].rlnOrbitReason) == ["a_b"]
