"""Atomic models: reading them, the hand of a map against them, and the aligned map."""

import gzip

import gemmi
import mrcfile
import numpy as np
import pytest
from click.testing import CliRunner
from molecules import random_rotations
from storage.small_files import write_mrc

from aspire_orbit import ArrayVolumeSource, InputError, compare
from aspire_orbit.commands import main
from aspire_orbit.pipeline.references import on_grid
from aspire_orbit.storage.atomic_models import read_model
from aspire_orbit.validation.hand import judge_hand

ATOMS = np.random.default_rng(0).uniform(-1, 1, (40, 3)) * [22, 17, 12]
ATOMS -= ATOMS.mean(0)
FAR = np.array([300.0, -120.0, 45.0])
TWOFOLD = """\
REMARK 350 BIOMOLECULE: 1
REMARK 350 APPLY THE FOLLOWING TO CHAINS: A
REMARK 350   BIOMT1   1  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   1  0.000000  1.000000  0.000000        0.00000
REMARK 350   BIOMT3   1  0.000000  0.000000  1.000000        0.00000
REMARK 350   BIOMT1   2  0.000000 -1.000000  0.000000       10.00000
REMARK 350   BIOMT2   2  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT3   2  0.000000  0.000000  1.000000        0.00000
"""


def atom(number, place, element="C", residue="ALA", chain="A", altloc=" "):
    x, y, z = place
    return (
        f"ATOM  {number:5}  {element:3}{altloc}{residue} {chain}{number:4}    "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00           {element}\n"
    )


def write_model(path, points):
    path.write_text("".join(atom(i, point) for i, point in enumerate(points, 1)))
    return path


def density(points, size=24, pixel_size=3.0):
    gaps = np.arange(size) - size // 2 - points.T[..., None] / pixel_size
    return np.einsum("bx,by,bz->zyx", *np.exp(-(gaps**2) / 1.5), optimize=True).astype("f4")


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("name", ["model.pdb", "model.cif.gz"])
def test_the_assembly_is_built_without_waters_hydrogens_and_second_conformers(tmp_path, name):
    text = TWOFOLD + atom(1, (1, 2, 3), "S", altloc="A") + atom(1, (7, 7, 7), "S", altloc="B")
    text += atom(2, (4, 4, 4), "H") + atom(3, (5, 5, 5), "O", "HOH") + atom(4, (6, 6, 6), chain="B")
    if name.endswith("gz"):
        structure = gemmi.read_pdb_string(text)
        structure.setup_entities()
        text = structure.make_mmcif_document().as_string()
    (tmp_path / name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(text.encode()))
    model = read_model(tmp_path / name)
    np.testing.assert_allclose(model.positions, [[1, 2, 3], [8, 1, 3]])
    assert (model.weights.tolist(), model.assembly) == ([16, 16], "1")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<html>Not found</html>", "has no atoms"),
        (b"data_x\nloop_\n_a.b\n_a.c\n1\n", "cannot be read as"),
        (b"ATOM      1  C   ALA A   1     1.0\n", "columns 31 to 54"),
        (atom(1, (1, 2, 3)).replace("2.000", "2,000").encode(), "line 1"),
        (gzip.compress(atom(1, (1, 2, 3)).encode())[:-9], "is truncated"),
        (bytes(100), "is not plain text"),
    ],
    ids=range(6),
)
def test_a_file_that_cannot_be_read_gets_one_message(tmp_path, content, cause):
    (tmp_path / "bad.pdb").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.pdb .*{cause}"):
        read_model(tmp_path / "bad.pdb")


def test_the_aligned_map_overlays_a_model_far_from_the_origin(tmp_path):
    model, aligned = write_model(tmp_path / "model.pdb", ATOMS + FAR), tmp_path / "aligned.mrc"
    write_mrc(tmp_path / "map.mrc", density(ATOMS @ random_rotations(1)[0] + [7, -4, 2], 28), 3)
    arguments = ["compare", str(tmp_path / "map.mrc"), str(model), "-o"]
    assert "MAP has the hand" in CliRunner().invoke(main, [*arguments, str(aligned)]).output
    with mrcfile.open(aligned) as file:
        centre = np.array(file.header.origin.tolist()) + 14 * file.voxel_size.x
        assert correlation(file.data, density(ATOMS + FAR - centre, 28)) > 0.99
    refused = CliRunner().invoke(main, [*arguments, str(model), "--overwrite"])
    assert "is part of the input" in refused.output


@pytest.mark.parametrize(
    "header", [{"origin": (30, -6, 9)}, {"nxstart": 10, "nystart": -2, "nzstart": 3}]
)
def test_a_map_aligned_to_a_map_gets_its_origin(tmp_path, header):
    write_mrc(path := tmp_path / "map.mrc", density(ATOMS, 10, 7), 3, **header)
    CliRunner().invoke(main, ["compare", str(path), str(path), "-o", str(tmp_path / "new.mrc")])
    with mrcfile.open(tmp_path / "new.mrc") as file:
        assert file.header.origin.tolist() == (30, -6, 9)


@pytest.mark.parametrize("verdict", ["mirror", "undecided"])
def test_a_mirror_image_is_named_unless_the_model_is_its_own(tmp_path, verdict):
    points = ATOMS if verdict == "mirror" else np.r_[ATOMS, ATOMS * [1, 1, -1]]
    write_mrc(tmp_path / "map.mrc", density(-points @ random_rotations(1)[0]), 3)
    found = compare(tmp_path / "map.mrc", write_model(tmp_path / "model.pdb", points))
    assert found.hand.verdict == verdict and found.hand.mirror_fsc > 0.9
    assert (found.mirror_correlation is None) == (verdict == "undecided")


def test_only_a_steady_gain_in_shells_that_follow_the_model_tells_the_hand():
    shells = np.arange(30)
    falling = np.clip(1.5 - shells / 20, 0, 1)
    assert judge_hand(falling, np.where(shells < 8, 1, 0.1)).verdict == "same"
    assert judge_hand(falling, np.where(shells % 4, falling + 0.05, 0)).verdict == "undecided"
    assert judge_hand(*(np.where(shells < 4, 1, tail) for tail in (0.3, 0))).verdict == "undecided"


def test_a_model_is_a_reference_on_the_particles_grid(tmp_path):
    model, boxes = write_model(tmp_path / "model.pdb", ATOMS + FAR), np.ones((4, 24, 24, 24), "f4")
    reference = on_grid(model, ArrayVolumeSource(boxes, pixel_size=3.0))
    assert correlation(reference, density(ATOMS)) > 0.95
    with pytest.raises(InputError, match="Correct their pixel size"):
        on_grid(model, ArrayVolumeSource(boxes, pixel_size=0.3))
    with pytest.raises(InputError, match="states no pixel size"):
        compare(density(ATOMS), model)
