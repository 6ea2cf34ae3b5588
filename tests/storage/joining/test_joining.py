"""Lists that are joined read as they do alone, and so does the one list that is written."""

import numpy as np
import pytest
import starfile
from storage.projects import (
    MICROSCOPE,
    angles,
    assert_close,
    centres,
    dynamo_row,
    found_poses,
    stack,
    write_images,
    write_series,
    write_stacks,
    write_tomograms,
    xyz,
)
from storage.small_files import assert_holds, cube, loop, write_boxes, write_list, write_mrc

from aspire_orbit import InputError
from aspire_orbit.storage import open_particles, write_results
from aspire_orbit.storage.picks.slips import Slip


@pytest.fixture
def folders(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    return tmp_path / "a", tmp_path / "b"


def written(joined, folder):
    """The result's list as we read it, and as `starfile` does."""
    folder.mkdir()
    write_results(joined, folder, found_poses(range(joined.n)), {}, folder)
    path = folder / "particles.star"
    return open_particles(path), starfile.read(path, always_dict=True)


def assert_same_tilts(joined, paths):
    alone = [one.read_tilts(i) for one in map(open_particles, paths) for i in range(one.n)]
    assert joined.n == len(alone)
    for index, expected in enumerate(alone):
        for name, value in vars(joined.read_tilts(index)).items():
            assert_close(np.array(value, float), np.array(getattr(expected, name), float))


def box_lists(folders, first=None, second=None):
    return [
        write_list(folder / "list.star", write_boxes(folder, ["s/1.mrc", "s/2.mrc"]), **its or {})
        for folder, its in zip(folders, (first, second), strict=True)
    ]


def test_two_projects_of_stacks_with_the_same_names_keep_their_own_tilts(folders, tmp_path):
    a, b = folders
    tilts, images = [f"{i}@TS_1.mrcs" for i in (1, 2, 3)], write_mrc(a / "TS_1.mrcs", stack(0))
    in_pixels = xyz("Coordinate{}", [250, 200, 125]) | xyz("CenteredCoordinate{}Angst", [None] * 3)
    paths = [
        write_stacks(
            a, series={"MicrographName": tilts}, tomograms={"OpticsGroupName": "opticsGroup1"}
        ),
        write_stacks(
            b,
            particles=in_pixels | {"TomoVisibleFrames": None},
            optics={"CtfDataAreCtfPremultiplied": None},
            series={"DefocusU": [50000, 51000, 52000], "TomoZRot": 5},
            tomograms={"TomoHand": 1, "OpticsGroupName": "opticsGroup1"},
        ),
    ]
    joined = open_particles(paths)
    assert_same_tilts(joined, paths)
    assert f"(row 2 of {b / 'particles.star'})" in joined.describe(3)
    assert {str(b / "TS_1.star"), *map(str, paths)} <= set(joined.files())
    again, tables = written(joined, tmp_path / "out")
    assert again.read_tilts(3).defocus_u[0] == 50000 != again.read_tilts(0).defocus_u[0]
    assert tables["particles"].rlnTomoParticleName.is_unique
    blocks = starfile.read(tmp_path / "out/tomograms.star")
    assert blocks["TS_1"].rlnMicrographName[2] == f"3@{images}"
    tomograms = blocks["global"]
    assert list(tomograms.rlnTomoName) == ["TS_1", "list2_TS_1"]
    assert list(tomograms.rlnOpticsGroupName) == list(tables["optics"].rlnOpticsGroupName)


def test_images_of_relion_3_0_join_those_of_3_1(folders, tmp_path):
    a, b = folders
    write_mrc(b / "images.mrcs", stack(1))
    old = {"Magnification": 10000, "DetectorPixelSize": 4, **MICROSCOPE, "Voltage": [300, 120]}
    names = ["1@images.mrcs", "2@images.mrcs"]
    (b / "old.star").write_text(
        loop("", ImageName=names, DefocusU=2e4, OriginX=1.5, PhaseShift=90, BeamTiltX=0.2, **old)
    )
    new = write_images(a, RandomSubset=[2, 2, 1], OriginXAngst=1, AutopickFigureOfMerit=3)
    joined = open_particles(paths := [new, b / "old.star"])
    assert_same_tilts(joined, paths)
    assert_close(joined.facts.shifts[:, 0], [1, 1, 1, 6, 6])
    assert joined.halves.tolist() == [1, 1, 0, 0, 1]
    assert any("rlnAutopickFigureOfMerit" in text for text in joined.warnings)
    again, tables = written(joined, tmp_path / "out")
    assert_same_tilts(again, paths)
    assert list(tables["optics"].rlnVoltage) == [200, 300, 120]
    assert list(tables["optics"].rlnBeamTiltX) == [0, 0.2, 0.2]
    assert not tables["particles"].isna().any(axis=None)


def test_particle_series_of_one_name_stay_two_particles(folders):
    paths = [write_series(folder, [(10, 20, 30), (40, 50, 60)]) for folder in folders]
    assert_same_tilts(open_particles(paths), paths)


def test_picks_in_any_units_are_cut_where_their_own_list_has_them(folders, tmp_path):
    a, b = folders
    for folder in folders:
        write_tomograms(folder)
    (a / "picks.star").write_text(
        loop("particles", TomoName="TS_01", **xyz("Coordinate{}", [[40, 48, 28], [80, 60, 40]]))
    )
    (b / "tomograms.star").unlink()
    (b / "picks.txt").write_text("tomo x y z\nTS_01 10 12 7\nTS_02 20 9 11\nTS_02 21 9 11\n")
    (b / "picks.tbl").write_text(dynamo_row(1, (15.5, 16.5, 8.5), tomogram=2))
    paths = [a / "picks.star", b / "picks.txt", b / "picks.tbl"]
    expected = [place for path in paths for place in centres(open_particles(path, box=12))]
    joined = open_particles(paths, box=12)
    assert centres(joined) == expected
    assert joined.facts.tomogram_names == ["TS_01", "list2_TS_01", "TS_02"]
    again = written(joined, tmp_path / "out")[0]
    assert centres(again.with_box(12)) == expected
    assert [one.paths for one in again.tomograms] == [one.paths for one in joined.tomograms]
    moved = joined.with_slip_undone(Slip())
    assert set(moved.files()) == set(joined.files())
    assert moved.whole_source().writer


def test_folders_and_bare_stacks_are_joined(folders, tmp_path):
    a, b = folders
    write_boxes(a, ["1.mrc", "2.mrc"], 2.5)
    listed = write_list(b / "list.star", write_boxes(b, ["s/1.mrc"]), TomoName="TS_1")
    assert_holds(written(open_particles([a, listed]), tmp_path / "out")[0], [0, 1, 0])
    paths = [write_mrc(folder / "all.mrcs", stack(i), 4) for i, folder in enumerate(folders)]
    assert_same_tilts(open_particles(paths), paths)


def test_lists_of_other_sizes_are_other_optics_groups(folders, tmp_path):
    a, b = folders
    paths = [
        write_mrc(a / "all.mrcs", stack(0), 4),
        write_mrc(b / "all.mrcs", cube(1, (2, 24, 24)), 2),
    ]
    again, tables = written(open_particles(paths), tmp_path / "out")
    assert (again.n, again.size, again.pixel_size) == (5, 12, 4)
    assert tables["optics"][["rlnImageSize", "rlnImagePixelSize"]].values.tolist() == [
        [12, 4],
        [24, 2],
    ]


@pytest.mark.parametrize("second", [None, [0, 0, 0], [5, 6, 7]])
def test_poses_count_only_if_every_list_has_them(folders, second):
    paths = box_lists(folders, angles("Angle", [10, 20, 30]), second and angles("Angle", second))
    assert (open_particles(paths).facts.rotations is not None) == (second == [5, 6, 7])


def test_a_micrograph_keeps_its_name_within_a_project(folders):
    a = folders[0]
    paths = box_lists(folders, *[{"MicrographName": "m.mrc"}] * 2)
    paths.append(write_list(a / "more.star", write_boxes(a, ["t/1.mrc"]), MicrographName="m.mrc"))
    facts = open_particles(paths).facts
    assert (facts.tomograms.tolist(), facts.tomogram_names[0]) == ([0, 0, 1, 1, 0], "m.mrc")


def test_a_list_given_twice_is_refused_and_a_particle_is_used_once(folders, tmp_path):
    first, second = box_lists(folders)
    with pytest.raises(InputError, match="Give each list once"):
        open_particles([first, second, first])
    partly = write_list(tmp_path / "both.star", ["b/s/1.mrc", "a/s/2.mrc"])
    joined = open_particles([first, partly])
    assert (joined.n, joined.left_out) == (3, {3: "in an earlier list"})
    assert f"row 2 of {partly} is row 2 of {first}" in joined.warnings[-1]


def test_a_bad_row_is_named_in_its_own_list(folders, tmp_path):
    paths = box_lists(folders)
    (folders[1] / "s/2.mrc").unlink()
    with pytest.raises(InputError, match=f"row 2 of {paths[1]}"):
        open_particles(paths)
    joined = open_particles(paths, skip_bad=True)
    assert f"row 2 of {paths[1]}" in joined.skipped[0]
    assert written(joined, tmp_path / "out")[0].n == 3
    assert len(starfile.read(tmp_path / "out/rejected.star")["particles"]) == 1


def test_lists_that_cannot_be_one_are_refused(folders):
    a, b = folders
    boxes, with_ctfs = box_lists(folders, None, {"CtfImage": "s/1.mrc"})
    for paths, cause in (
        ([boxes, write_images(a)], "holds boxes, but .* holds single images"),
        ([boxes, with_ctfs], "has CTF volumes"),
        ([write_images(a), write_images(b, DefocusU=None)], "has a defocus"),
        ([boxes, a / "moments.npz"], "aspire-orbit merge"),
    ):
        with pytest.raises(InputError, match=cause):
            open_particles(paths)
