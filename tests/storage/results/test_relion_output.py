import pickle
import shutil
import subprocess

import emfile
import mrcfile
import numpy as np
import pytest
import starfile
from storage.small_files import (
    SIZE,
    assert_holds,
    cube,
    loop,
    optics,
    write_boxes,
    write_list,
    write_mrc,
)

from aspire_orbit import storage
from aspire_orbit.storage import open_particles, write_particle_list


def write_poses(particles, path, indices=None, angles=(10, 20, 30), shifts=(5, -2.5, 0)):
    indices = np.arange(particles.n) if indices is None else np.array(indices)
    return storage.write_poses(
        particles,
        path,
        indices=indices,
        angles_deg=np.broadcast_to(angles, (len(indices), 3)),
        shifts_angstrom=np.broadcast_to(shifts, (len(indices), 3)),
        halves=indices % 2,
        confidence=indices / 10,
    )


def test_input_blocks_and_columns_are_kept(tmp_path, names):
    before = "data_general\n_rlnNote 'a b'\n" + optics(Voltage="200.00") + loop("more", X=[1, 2])
    notes = ["007", "1e3", '"two words"']
    path = write_list(tmp_path / "p.star", names, before, Note=notes, anglerot=99, OriginX=9)
    assert write_poses(open_particles(path).take([2, 0]), tmp_path / "out.star", [1, 0]) == []
    text = (tmp_path / "out.star").read_text()
    assert all(kept in text for kept in (" 007 ", ' "two words" ', "_rlnNote 'a b'", " 200.00"))
    blocks = starfile.read(tmp_path / "out.star")
    assert list(blocks) == ["general", "optics", "particles", "more"]
    rows = blocks["particles"]
    assert list(rows.rlnImageName) == [(tmp_path / names[i]).as_posix() for i in (0, 2)]
    assert list(rows.rlnRandomSubset) == [2, 1]
    assert list(rows.rlnMaxValueProbDistribution) == [0.1, 0]
    first = rows.iloc[0]
    assert (first.rlnAngleRot, first.rlnAngleTilt, first.rlnAnglePsi) == (10, 20, 30)
    assert (first.rlnOriginXAngst, first.rlnOriginYAngst) == (5, -2.5)
    assert "rlnOriginX" not in first


def test_priors_follow_the_new_poses(tmp_path, names):
    stale = {"AngleTiltPrior": 90, "OriginXPriorAngst": 0, "OriginYPrior": 0}
    path = write_list(tmp_path / "p.star", names, optics(), **stale)
    (warning,) = write_poses(open_particles(path), tmp_path / "out.star")
    assert "rlnAngleTiltPrior" in warning
    first = starfile.read(tmp_path / "out.star")["particles"].iloc[0]
    assert (first.rlnAngleTiltPrior, first.rlnOriginXPriorAngst) == (20, 5)
    assert "rlnOriginYPrior" not in first
    assert "rlnAngleRotPrior" not in first


def test_optics_have_the_pixel_size_that_was_used(tmp_path, names):
    groups = optics(OpticsGroup=[1, 2], ImagePixelSize=[9, 2])
    path = write_list(tmp_path / "p.star", names, groups, OpticsGroup=2)
    write_poses(open_particles(path, pixel_size=3), tmp_path / "out.star")
    table = starfile.read(tmp_path / "out.star")["optics"]
    assert list(table.rlnImagePixelSize) == [9, 3]
    assert list(table.rlnImageSize) == [SIZE, SIZE]


def test_optics_are_built_from_an_old_list(tmp_path, names):
    path = write_list(tmp_path / "p.star", names, "", OpticsGroup=[2, 1, 2], Voltage=200)
    write_poses(open_particles(path, pixel_size=3), tmp_path / "out.star")
    table = starfile.read(tmp_path / "out.star")["optics"]
    assert (list(table.rlnOpticsGroup), list(table.rlnVoltage)) == ([1, 2], [200, 200])


@pytest.mark.parametrize(
    ("folder", "upsets_relion"),
    [("a b", False), ("é", False), ("boys' set", False), ("data_1", False), ("a #1", True)],
)
def test_written_paths_are_read_back(tmp_path, folder, upsets_relion):
    write_boxes(tmp_path / folder, ["1.mrc", "2.mrc"], 2)
    warnings = write_poses(open_particles(tmp_path / folder), tmp_path / "out/p.star")
    assert_holds(open_particles(tmp_path / "out/p.star"), range(2))
    assert bool(warnings) == upsets_relion


@pytest.mark.parametrize(
    ("name", "write", "obstacle"),
    [
        ("s.mrc", lambda path: write_mrc(path, cube()[None]), "stack"),
        ("1.em", lambda path: emfile.write(path, cube()), "EM files"),
        ("1.mrc.gz", lambda path: write_mrc(path, cube(), compression="gzip"), "compressed"),
        ("1.mrc", lambda path: write_mrc(path, cube().astype("f2")), "float16"),
        ("1.mrc", lambda path: write_mrc(path, cube().T, mapc=3, maps=1), "axis order"),
    ],
)
def test_boxes_that_relion_cannot_read(tmp_path, name, write, obstacle):
    write(tmp_path / name)
    particles = open_particles(tmp_path / name if obstacle == "stack" else tmp_path, pixel_size=2)
    (warning,) = write_poses(particles, tmp_path / "out.star")
    assert obstacle in warning
    assert ".save(" in warning
    assert_holds(open_particles(tmp_path / "out.star"), [0])


def test_float16_is_no_obstacle_for_boxes_that_need_relion_4_anyway(tmp_path):
    write_mrc(tmp_path / "1_data.mrc", cube().astype("f2"))
    write_mrc(tmp_path / "1_weights.mrc", np.ones((2 * SIZE, SIZE, SIZE // 2 + 1), "f2"))
    assert write_poses(open_particles(tmp_path, pixel_size=2), tmp_path / "out.star") == []


def test_pickled_list_does_not_write_without_its_columns(tmp_path, names):
    particles = pickle.loads(pickle.dumps(open_particles(write_list(tmp_path / "p.star", names))))
    with pytest.raises(RuntimeError, match="Open the input again"):
        write_poses(particles, tmp_path / "out.star")


def test_fresh_list(tmp_path):
    names = write_boxes(tmp_path, ["data_a/1.mrc", "#b/1.mrc"])
    path = tmp_path / "p.star"
    write_particle_list(
        path, names, SIZE, 1.2345, ctf_names=names, premultiplied=True, halves=[1, 0]
    )
    particles = open_particles(path)
    assert_holds(particles, range(2))
    assert (particles.pixel_size, list(particles.halves)) == (1.2345, [1, 0])
    assert particles.premultiplied
    assert particles.has_transfer
    assert str(tmp_path) not in path.read_text()


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="RELION is not installed")
@pytest.mark.parametrize("layout", ["3.0", "3.1", "folder"])
def test_relion_undoes_the_written_pose(tmp_path, layout):
    z, y, x = np.indices((16,) * 3, np.float32) - 8
    blob = np.exp(-((x - 2) ** 2 + (y - 1) ** 2 + z**2) / 3)
    folder = tmp_path / "it's é"
    write_mrc(folder / "1.mrc", blob, 2.5)
    write_mrc(folder / "1_ctf.mrc", np.ones_like(blob))
    columns = {"ImageName": "1.mrc", "CtfImage": "1_ctf.mrc"}
    texts = {
        "3.0": loop("", Magnification=10000, DetectorPixelSize=2.5, OriginX=3, **columns),
        "3.1": optics() + loop("particles", OpticsGroup=1, **columns),
    }
    (folder / "p.star").write_text(texts.get(layout, ""))
    if layout == "folder":
        (folder / "p.star").unlink()
    particles = open_particles(folder if layout == "folder" else folder / "p.star")
    write_poses(particles, tmp_path / "out.star", angles=(90, 0, 0), shifts=(2.5, 0, -5))
    command = "relion_reconstruct --i out.star --o out.mrc --3d_rot --ctf --pad 1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    result = mrcfile.read(tmp_path / "out.mrc")
    # Shifted to (3, 1, -2), then turned a quarter about z.
    assert np.unravel_index(result.argmax(), result.shape) == (8 - 2, 8 + 3, 8 - 1)
