import pickle
from pathlib import Path

import emfile
import pytest
from storage.projects import centres, dynamo_row, found_poses, voxels, write_tomograms, xyz
from storage.small_files import cut, loop, write_mrc

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

BOTH = [(0, 25, 11, 6), (1, 25, 11, 6)]


@pytest.fixture
def table(tmp_path):
    """A Dynamo table with a pick in each of two tomograms, which are not beside it."""
    write_tomograms(tmp_path / "data")
    path = tmp_path / "picks/crop.tbl"
    path.parent.mkdir()
    path.write_text("".join(dynamo_row(i, (25.5, 11.5, 6.5), i) for i in (1, 2)))
    return path


@pytest.mark.parametrize("given", ["data/tomograms.star", "data", "data/tomograms"])
def test_given_tomograms(tmp_path, table, given):
    write_mrc(tmp_path / "data/tomograms/half1.mrc", voxels(), 8)
    picks = open_particles(table, tomograms=tmp_path / given)
    assert centres(picks) == BOTH
    assert {str(table), str(tmp_path / "data/tomograms/TS_02.mrc")} <= set(picks.files())
    assert centres(pickle.loads(pickle.dumps(picks.take([1])))) == BOTH[1:]


def test_map_file_beside_the_table(tmp_path, table):
    with pytest.raises(InputError, match=r"crop\.tbl .*--tomograms"):
        open_particles(table)
    doc = table.with_name("map.doc")
    doc.write_text("1 ../data/tomograms/TS_02.mrc\r\n\n2 ../data/tomograms/TS_01.mrc\n")
    picks = open_particles(table)
    assert centres(picks) == BOTH[::-1]
    assert str(doc) in picks.files()


def test_optimisation_set_of_picks(tmp_path):
    write_tomograms(tmp_path)
    (tmp_path / "tomograms.star").rename(tmp_path / "all.star")
    (tmp_path / "p.star").write_text(
        loop("", TomoName="TS_02", **xyz("Coordinate{}", [100, 44, 24]))
    )
    path = tmp_path / "set.star"
    path.write_text("data_\n_rlnTomoParticlesFile p.star\n_rlnTomoTomogramsFile all.star")
    assert centres(open_particles(path)) == BOTH[1:]


def test_relion_coordinates_with_no_table_are_doubted(tmp_path):
    write_mrc(tmp_path / "TS_01.mrc", voxels(), 8)
    (tmp_path / "p.star").write_text(loop("", TomoName="TS_01", **xyz("Coordinate{}", [25, 11, 6])))
    picks = open_particles(tmp_path / "p.star")
    assert centres(picks) == BOTH[:1]
    assert "taken as voxels" in picks.warnings[0]


def test_halves_are_added(tmp_path):
    halves = {f"TomoReconstructedTomogramHalf{i}": f"{i}.mrc" for i in (1, 2)}
    write_tomograms(tmp_path, TomoReconstructedTomogram=None, **halves)
    write_mrc(tmp_path / "1.mrc", voxels() - 5, 8)
    write_mrc(tmp_path / "2.mrc", (0 * voxels() + 5).astype("i1"), 8)
    (tmp_path / "TS_01.txt").write_text("25 11 6")
    picks = open_particles(tmp_path / "TS_01.txt")
    storage.write_results(picks, tmp_path / "out", found_poses([0]), {}, tmp_path / "out")
    assert centres(picks) == centres(open_particles(tmp_path / "out/particles.star")) == BOTH[:1]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.em", lambda path: emfile.write(path, voxels())),
        ("a.rec", lambda path: write_mrc(path, voxels().T.copy(), 1, mapc=3, maps=1)),
    ],
)
def test_one_tomogram_with_no_voxel_size(tmp_path, name, write):
    write(tmp_path / name)
    (tmp_path / "p.txt").write_text("25 11 6")
    with pytest.raises(InputError, match="--pixel-size"):
        open_particles(tmp_path / "p.txt", tomograms=tmp_path / name)
    picks = open_particles(tmp_path / "p.txt", tomograms=tmp_path / name, pixel_size=7)
    storage.write_results(picks, tmp_path / "out", found_poses([0]), {}, tmp_path / "out")
    for each in (picks, open_particles(tmp_path / "out/particles.star")):
        assert (centres(each), each.pixel_size, each.warnings) == (BOTH[:1], 7, [])


def test_calibrated_pixel_size_does_not_move_picks(tmp_path):
    write_tomograms(tmp_path)
    centred = xyz("CenteredCoordinate{}Angst", [152, -32, -32])
    (tmp_path / "p.star").write_text(loop("", TomoName="TS_01", **centred))
    picks = open_particles(tmp_path / "p.star", pixel_size=8.5)
    assert (centres(picks), picks.pixel_size) == ([(0, 39, 11, 6)], 8.5)
    assert "8 Å" in picks.warnings[0]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (Path.unlink, r"tomogram 2 \(row 2 .*not among"),
        (cut, r"TS_02\.mrc .*truncated"),
        (lambda path: write_mrc(path, voxels(), 8, "gzip"), r"TS_02\.mrc .*Decompress"),
        (
            lambda path: write_mrc(path.with_name("TS_02_bin8.mrc"), voxels()),
            "could be TS_02.mrc or",
        ),
    ],
)
def test_bad_tomogram(tmp_path, table, spoil, cause):
    folder = tmp_path / "data/tomograms"
    spoil(folder / "TS_02.mrc")
    with pytest.raises(InputError, match=f"{cause}.*--skip-bad"):
        open_particles(table, tomograms=folder)
    picks = open_particles(table, tomograms=folder, skip_bad=True)
    assert (centres(picks), picks.left_out) == (BOTH[:1], {1: "no usable tomogram"})


def test_mixed_voxel_sizes(tmp_path, table):
    write_mrc(tmp_path / "data/tomograms/TS_02.mrc", voxels(), 16)
    with pytest.raises(InputError, match=r"8 Å \(TS_01\) and of 16 Å"):
        open_particles(table, tomograms=tmp_path / "data/tomograms")


def test_tomogram_cut_short_during_a_run(tmp_path, table):
    picks = open_particles(table, tomograms=tmp_path / "data")
    assert centres(picks) == BOTH
    cut(tmp_path / "data/tomograms/TS_02.mrc", 90_000)
    with pytest.raises(InputError, match=r"TS_02\.mrc at \(25, 11, 6\) .*truncated"):
        centres(picks)
    write_tomograms(tmp_path / "data")
    assert open_particles(table, tomograms=tmp_path / "data").fingerprint() != picks.fingerprint()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_few_tomograms_stay_mapped(tmp_path):
    for number in range(12):
        write_mrc(tmp_path / f"{number}.mrc", voxels(), 8)
    (tmp_path / "a.tbl").write_text("".join(dynamo_row(i, (25.5, 11.5, 6.5), i) for i in range(12)))
    assert centres(open_particles(tmp_path / "a.tbl")) == BOTH[:1] * 12
    assert Path("/proc/self/maps").read_text().count(str(tmp_path)) <= 4
