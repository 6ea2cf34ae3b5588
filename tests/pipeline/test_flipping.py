"""`flip` on folders that are put together here, as a run leaves them."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import starfile
from click.testing import CliRunner
from cryosparc.dataset import Dataset
from molecules import molecule, random_rotations
from scipy.spatial.transform import Rotation
from storage.projects import MICROSCOPE, angles, euler
from storage.small_files import loop, write_mrc

from aspire_orbit import InputError, OrientationDistribution, flip, storage
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.commands import main

ANGLES = Rotation.random(60, 0).as_euler("ZYZ", degrees=True).round(6)
ORIGINS = np.random.default_rng(0).uniform(-4, 4, (60, 2)).round(6)


def projections(volume, rows):
    poses = zip(rows.rlnAngleRot, rows.rlnAngleTilt, rows.rlnAnglePsi, strict=True)
    shifts = np.c_[rows.rlnOriginXAngst, rows.rlnOriginYAngst, np.zeros(len(rows))] / 4
    pairs = zip(poses, shifts, strict=True)
    return np.array([pose_volume(volume, euler(*pose), shift).sum(0) for pose, shift in pairs])


def result(folder, size=16):
    for seed, name in enumerate(["map.mrc", "mask.mrc", "class_2_half1_unfil.mrc"]):
        storage.write_map(folder / name, molecule(size, seed), 4.0)
    grid = {"ImagePixelSize": 4, "ImageSize": size, "ImageDimensionality": 2}
    optics = loop("optics", OpticsGroup=1, OpticsGroupName="one", **grid, **MICROSCOPE)
    rows = {
        "ImageName": [f"{i + 1}@{folder}/images.mrcs" for i in range(60)],
        "OpticsGroup": 1,
        **angles("Angle", ANGLES),
        "OriginXAngst": ORIGINS[:, 0].tolist(),
        "OriginYAngst": ORIGINS[:, 1].tolist(),
    }
    (folder / "particles.star").write_text(optics + loop("particles", **rows))
    priors = {"AngleTilt": 5, "AnglePsi": [10, -30], "AnglePsiPrior": [20, 999]}
    (folder / "rejected.star").write_text(loop("particles", **priors))
    rotations = np.array([euler(*pose) for pose in ANGLES])
    OrientationDistribution.from_rotations(rotations, 3).save(folder / "distribution.npz")
    (folder / "report.html").write_text(f"relion_refine --i {folder}/particles.star")
    summary = {"notes": ["A note."], "input": None, "input_kind": "images"}
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def rows_of(folder):
    return starfile.read(folder / "particles.star")["particles"]


@pytest.mark.parametrize("size", [16, 17])
def test_the_mirrored_map_gives_the_same_images_in_its_new_poses(tmp_path, size):
    old, new = result(tmp_path / "old", size), tmp_path / "new"
    assert flip(old, new)["flipped"]
    before, after = (storage.read_map(each / "map.mrc")[0] for each in (old, new))
    # An inversion has determinant -1, and commutes with every point group.
    odd = (slice(1 - size % 2, None),) * 3
    np.testing.assert_array_equal(after[odd], before[odd][::-1, ::-1, ::-1])
    images = projections(before, rows_of(old)[:4])
    np.testing.assert_allclose(projections(after, rows_of(new)[:4]), images, atol=images.max() / 50)
    rejected = starfile.read(new / "rejected.star")
    assert rejected[["rlnAnglePsi", "rlnAnglePsiPrior"]].values.tolist() == [
        [-170, -160],
        [150, 999],
    ]
    poses = rows_of(new)[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].values
    expected = OrientationDistribution.from_rotations(np.array([euler(*p) for p in poses]), 3)
    assert OrientationDistribution.load(new / "distribution.npz").relative_error(expected) < 1e-5
    assert not (new / "report.html").exists()


def test_twice_gives_the_first_result(tmp_path):
    old, back = result(tmp_path / "old"), tmp_path / "back"
    flip(old, tmp_path / "new")
    assert flip(tmp_path / "new", back) == json.loads((old / "summary.json").read_text())
    for path in old.glob("*.mrc"):
        assert (back / path.name).read_bytes() == path.read_bytes()
        assert (tmp_path / "new" / path.name).read_bytes() != path.read_bytes()
    assert rows_of(back).equals(rows_of(old))


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="needs RELION")
def test_relion_makes_the_flipped_map_from_the_flipped_list(tmp_path):
    old, new = result(tmp_path / "old"), tmp_path / "new"
    write_mrc(old / "images.mrcs", projections(molecule(16), rows_of(old)), 4, ispg=0)
    flip(old, new)
    command = ["relion_reconstruct", "--i", "particles.star", "--o", "relion.mrc"]
    subprocess.run(command, cwd=new, check=True, capture_output=True)
    paths = new / "relion.mrc", new / "map.mrc", old / "map.mrc"
    _, flipped, first = np.corrcoef([storage.read_map(path)[0].ravel() for path in paths])[0]
    assert flipped > 0.98 and first < 0.9


def test_cryosparcs_poses_turn_too_and_its_paths_still_lead_to_the_images(tmp_path):
    old, new = result(tmp_path / "old"), tmp_path / "deeper/new"
    poses = Rotation.from_matrix(random_rotations(2))
    fields = [("blob/path", [">../s.mrc"] * 2), ("alignments3D/pose", poses.as_rotvec())]
    Dataset([("uid", np.array([1, 2], "u8")), *fields]).save(old / "particles.cs")
    flip(old, new)
    found = Dataset.load(new / "particles.cs")
    assert list(found["blob/path"]) == [">../../s.mrc"] * 2
    expected = Rotation.from_euler("ZYZ", poses.as_euler("ZYZ") + np.array([0, 0, np.pi]))
    assert (
        Rotation.from_rotvec(found["alignments3D/pose"]) * expected.inv()
    ).magnitude().max() < 1e-5


def test_particles_from_tomograms_get_maps_and_a_warning_but_no_list(tmp_path):
    old, new = result(tmp_path / "old"), tmp_path / "new"
    (old / "summary.json").write_text('{"input": "p.star", "input_kind": "stacks"}')  # No notes.
    flip(result(tmp_path / "images"), new)
    arguments = ["flip", str(old), "-o", str(new)]
    assert "pass --overwrite" in CliRunner().invoke(main, arguments).output
    assert "no pose fits" in CliRunner().invoke(main, [*arguments, "--overwrite"]).stderr
    assert {path.suffix for path in new.glob("[!.]*")} == {".mrc", ".json"}


def test_no_input_is_replaced_and_a_damaged_result_leaves_nothing(tmp_path):
    old, new = result(tmp_path / "old"), tmp_path / "new"
    with pytest.raises(InputError, match="is part of the input"):
        flip(old, old, overwrite=True)
    (old / "particles.star").write_text(loop("particles", ImageName="1@a.mrcs"))
    with pytest.raises(InputError, match=r"particles\.star has no poses"):
        flip(old, new)
    assert not list(new.iterdir())
    (old / "summary.json").write_text("[]")
    with pytest.raises(InputError, match=r"summary\.json is damaged"):
        flip(old, new)
    with pytest.raises(InputError, match=r"has no summary\.json"):
        flip(new, old)
