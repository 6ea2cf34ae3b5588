"""IMOD models, as imodmodel writes them."""

import struct

import mrcfile
import numpy as np
import pytest

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.imod.model import read_model

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:imodmodel")
VOXELS = np.array([[10.0, 12, 8], [21.25, 6, 7], [5, 18, 9.75]])
POINTS = VOXELS + np.array([0.5, 0.5, 0])


def write_model(path, *objects, size=(0, 0, 0), is_flipped=False):
    """Each object is a name, a kind and its contours."""
    from imodmodel import models

    header = models.ModelHeader(**dict(zip(("xmax", "ymax", "zmax"), size, strict=True)))
    header.flags = models.ModelFlags(is_flipped << 16)
    made = [
        models.Object(
            header=models.ObjectHeader(name=name, flags={"scattered": 512, "open": 8}.get(kind, 0)),
            contours=[models.Contour(points=points) for points in contours],
            imat=models.IMAT(),
        )
        for name, kind, *contours in objects
    ]
    models.ImodModel(header=header, objects=made).to_file(path)
    return path


@pytest.fixture
def folder(tmp_path):
    for name in ("models", "tomograms"):
        (tmp_path / name).mkdir()
    for name in ("TS_1_rec", "TS_2_rec", "TS_3_rec"):
        mrcfile.write(tmp_path / f"tomograms/{name}.mrc", np.ones((16, 24, 32), "f4"), voxel_size=8)
    return tmp_path / "models"


def voxels(particles):
    return particles.centres - particles.facts.shifts / particles.pixel_size


def test_a_folder_and_one_model(folder):
    write_model(folder / "TS_1.mod", ("", "scattered", POINTS[:1], POINTS[1:]))
    write_model(folder / "TS_2.mod", ("", "scattered"))
    last = write_model(folder / "TS_3.mod", ("", "scattered", POINTS[:2]))
    particles = storage.open_particles(f"{folder}/")
    np.testing.assert_allclose(voxels(particles), [*VOXELS, *VOXELS[:2]])
    assert "TS_3_rec.mrc" in particles.describe(3)
    assert ["TS_2.mod" in each for each in particles.warnings] == [True]
    assert "TS_3_rec.mrc" in storage.open_particles(last).describe(0)
    with pytest.raises(InputError, match=r"TS_2\.mod has no contour"):
        storage.open_particles(folder / "TS_2.mod")


def test_tomograms_given_beside_or_missing(folder, tmp_path):
    tomograms = tmp_path / "tomograms"
    alone = write_model(tmp_path / "ribosomes.mod", ("", "scattered", POINTS))
    assert storage.open_particles(alone, tomograms=tomograms / "TS_2_rec.mrc").warnings == []
    write_model(tomograms / "TS_1.mod", ("", "scattered", POINTS))
    assert storage.open_particles(tomograms).kind == "picks"
    write_model(tomograms / "TS_9.mod", ("", "scattered", POINTS[:1]))
    with pytest.raises(InputError, match="TS_9"):
        storage.open_particles(tomograms)
    assert list(storage.open_particles(tomograms, skip_bad=True).left_out) == [3]


@pytest.mark.parametrize(
    ("size", "factor", "axes", "said"),
    [
        ((32, 24, 16), 1, [0, 1, 2], None),
        ((16, 12, 8), 2, [0, 1, 2], "scaled by 2"),
        ((65, 49, 32), 0.5, [0, 1, 2], "scaled by 0.5"),
        ((32, 16, 24), 1, [0, 2, 1], "y and z are swapped"),
        ((8, 4, 6), 4, [0, 2, 1], "swapped and the points are scaled by 4"),
        ((28, 21, 14), 1, [0, 1, 2], "no binning explains"),
        ((0, 0, 0), 1, [0, 1, 2], "states no size"),
    ],
)
def test_the_header_size_tells_the_grid(folder, size, factor, axes, said):
    points = (VOXELS + 0.5)[:, axes] / factor - [0, 0, 0.5]
    path = write_model(folder / "TS_1.mod", ("", "scattered", points), size=size, is_flipped=True)
    particles = storage.open_particles(path)
    np.testing.assert_allclose(voxels(particles), VOXELS)
    assert [said in each for each in particles.warnings] == [True] * bool(said)


def test_objects_by_name_and_number(folder):
    objects = [("Ribo", "scattered", POINTS), ("empty", "open"), ("gold", "scattered", POINTS[:1])]
    write_model(folder / "TS_1.mod", *objects)
    write_model(folder / "TS_2.mod", *objects[::-1])
    with pytest.raises(InputError, match=r"--object .* 1 \(Ribo, scattered points\), 3 \(gold"):
        storage.open_particles(folder)
    assert storage.open_particles(folder, object="ribo").n == 6
    assert storage.open_particles(folder / "TS_1.mod", object="3").n == 1
    assert "several names" in storage.open_particles(folder, object="3").warnings[0]
    with pytest.raises(InputError, match="no points in an object 2"):
        storage.open_particles(folder, object="2")


def test_lines_and_outlines(folder):
    path = write_model(folder / "TS_1.mod", ("", "closed", POINTS), ("", "scattered", POINTS[:1]))
    assert storage.open_particles(path).n == 1
    write_model(path, ("", "closed", POINTS))
    with pytest.raises(InputError, match="outlines"):
        storage.open_particles(path)
    assert storage.open_particles(path, object="1").n == 3
    write_model(path, ("", "open", POINTS))
    assert "has open contours" in storage.open_particles(path).warnings[0]


def test_what_imodmodel_alone_refuses(folder):
    path = write_model(folder / "TS_1.mod", ("cafe", "scattered", POINTS))
    old_mesh = b"MESH" + struct.pack(">2i8x3f2i", 1, 2, 0, 0, 0, -23, -1)
    old_material = b"IMAT" + struct.pack(">i12x", 12)
    content = path.read_bytes().replace(b"cafe", b"caf\xe9")
    path.write_bytes(content[:-4] + old_mesh + old_material + b"IEOF")
    assert storage.open_particles(path, object="café").n == 3


def test_fuzzed_models_are_read_or_refused(folder):
    path = write_model(folder / "TS_1.mod", ("", "scattered", POINTS, POINTS))
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with pytest.raises(FileFault):
            read_model(str(path))
    for _ in range(300):
        changed = np.frombuffer(content, "u1").copy()
        changed[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        path.write_bytes(changed.tobytes())
        try:
            assert sum(len(each.points) for each in read_model(str(path)).objects) == 6
        except FileFault:
            refused += 1
    assert 0 < refused < 300
