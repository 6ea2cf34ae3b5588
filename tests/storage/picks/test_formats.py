"""Each list names the voxel (25, 11, 6) of the second tomogram, with the pose (30, 50, 70)."""

import pytest
import starfile
from storage.projects import (
    angles,
    assert_close,
    centres,
    dynamo_row,
    euler,
    found_poses,
    stopgap,
    write_tomograms,
    xyz,
)
from storage.small_files import loop

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

POSE = angles("Angle", [30, 50, 70])
CENTRED = xyz("CenteredCoordinate{}Angst", [40, -32, -32])
PYTOM = loop(
    "particles",
    MicrographName="rec_TS_02",
    DetectorPixelSize=16,
    LCCmax=0.3,
    **xyz("Coordinate{}", [12.5, 5.5, 3]),
    **POSE,
)
SPECIES = loop(
    "",
    **xyz("Coordinate{}1", [200, 88, 48]),
    **xyz("Coordinate{}2", [208, 96, 56]),
    **{f"{label}1": value for label, value in POSE.items()},
    SourceName="TS_02.tomostar",
).replace("_rln", "_wrp")
LISTS = {
    "species.star": SPECIES,
    "complex.tbl": dynamo_row(7, (25.5, 11.5, 6.5), 2, turn=(-20, 50, 120)).replace(
        " 50 ", " 5e+01-2.1e-06i "
    ),
    "relion5.star": loop("particles", TomoName="TS_02", **CENTRED, **POSE),
    "relion4.star": loop("", TomoName="TS_02", **xyz("Coordinate{}", [100, 44, 24]), **POSE),
    "pytom.star": PYTOM,
    "old_pytom.star": PYTOM.replace("_rln", "_ptm"),
    "pytom5.star": loop("", TomoName="TS_02", TomoTiltSeriesPixelSize=8, **CENTRED, **POSE),
    "warp.star": loop(
        "", MicrographName="TS_02.tomostar", **xyz("Coordinate{}", [25 / 40, 11 / 30, 0.3]), **POSE
    ),
    "dynamo.tbl": dynamo_row(7, (24.5, 13.5, 6), 2, shift=(1, -2, 0.5), turn=(-20, 50, 120)),
    "stopgap.star": stopgap(
        tomo_num=2,
        subtomo_num=7,
        halfset="A",
        orig_x=25,
        orig_y=14,
        orig_z=7,
        x_shift=1,
        y_shift=-2,
        z_shift=0,
        phi=60,
        the=50,
        psi=-160,
    ),
}


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.parametrize("has_table", [True, False])
def test_voxel_pose_and_round_trip(tmp_path, monkeypatch, name, has_table):
    write_tomograms(tmp_path / "in")
    if not has_table and name != "relion4.star":
        (tmp_path / "in/tomograms.star").unlink()
    (tmp_path / "in" / name).write_text(LISTS[name])
    monkeypatch.chdir(tmp_path / "in")
    picks = open_particles(name, box=12)
    assert (picks.kind, picks.pixel_size, picks.warnings) == ("picks", 8, [])
    assert centres(picks) == [(1, 25, 11, 6)]
    assert_close(picks.facts.rotations, [euler(30, 50, 70)])
    assert_close(picks.facts.shifts, 0)
    assert_close(picks.facts.positions, [[40, -32, -32]])

    poses = found_poses([0])
    storage.write_results(picks, tmp_path / "out", poses, {}, tmp_path / "out")
    monkeypatch.chdir(tmp_path / "out")
    again = open_particles("particles.star", box=12)
    assert (centres(again), again.warnings) == (centres(picks), [])
    assert_close(again.facts.rotations, poses.rotations)
    assert_close(again.facts.shifts, poses.shifts)
    assert list(starfile.read(tmp_path / "out/particles.star").rlnAngleTilt) == [70]


def test_rounding_and_origin_are_in_the_shift(tmp_path):
    write_tomograms(tmp_path)
    columns = xyz("CenteredCoordinate{}Angst", [42, -35, -32]) | xyz("Origin{}Angst", [1, 2, 3])
    text = loop("", TomoName="TS_01", **columns, **angles("TomoSubtomogram", [20, 100, -60]))
    (tmp_path / "p.star").write_text(text)
    picks, turn = open_particles(tmp_path / "p.star"), euler(20, 100, -60)
    assert (centres(picks), picks.size) == ([(0, 25, 11, 6)], 48)
    assert_close(picks.facts.rotations[0], turn)
    assert_close(picks.facts.shifts[0], turn @ [1, 2, 3] + [-2, 3, 0])
    # The particle lies at minus its shift from the middle of its box.
    assert_close(picks.facts.positions[0], [40, -32, -32] - picks.facts.shifts[0])
    kept = found_poses([0], rotations=picks.facts.rotations, shifts=picks.facts.shifts)
    row = storage.results_table(picks, kept).iloc[0]
    assert_close([row.rlnOriginXAngst, row.rlnOriginYAngst, row.rlnOriginZAngst], [1, 2, 3])
    assert_close(euler(row.rlnAngleRot, row.rlnAngleTilt, row.rlnAnglePsi), euler(0, 0, 0))


@pytest.mark.parametrize(
    "text",
    [
        "25 11 6\n1.2 2 3\n",
        "My picks\n\n25,11,6,\r\n1.2, 2, 3",
        "x,y,z,a,b,c,d\npx,px,px\n25,11,6,a,b,c,d\n1.2,2,3,a,b,c,d\n",
        "25 11 6,\n1.2 2 3,\n",
        "x;y;z\n25;11;6\n;;\n1.2;2;3\n",
        "# z y score x\n6 11 0.5 25\n3 2 0.1 1.2 # doubtful\n",
        '\ufeff"25"\t"11"\t"6"\n"1.2"\t"2"\t"3"\n',
    ],
)
def test_text(tmp_path, text):
    write_tomograms(tmp_path)
    (tmp_path / "TS_02.txt").write_bytes(text.encode())
    picks = open_particles(tmp_path / "TS_02.txt", box=12)
    assert centres(picks) == [(1, 25, 11, 6), (1, 1, 2, 3)]
    assert picks.facts.rotations is None
    assert_close(picks.facts.shifts[1], [-1.6, 0, 0])


def test_text_that_names_its_tomograms(tmp_path):
    write_tomograms(tmp_path)
    (tmp_path / "p.csv").write_text("tomogram,x,y,z\nTS_02,1,2,3\nTS_01,4,5,6\n")
    assert centres(open_particles(tmp_path / "p.csv", box=12)) == [(1, 1, 2, 3), (0, 4, 5, 6)]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("TS_01.txt", "1 25 11 6\n", "4 values in line 1.*name every column"),
        ("TS_01.txt", "1 2 3\n\n4 5\n", "2 values in line 3"),
        ("TS_01.txt", "1,5 2,5 3,5\n", "'1,5' in line 1.*decimal point"),
        ("TS_01.txt", "1O 2 3\n1 2 3\n", "'1O' in line 1"),
        ("TS_01.txt", "#N/A,2,3\n1,2,3\n", "'#N/A' in line 1"),
        ("TS_01.txt", "x y z\n", "no rows"),
        ("a.tbl", dynamo_row(1, (5, 6, 7)).replace(" 6 ", " 6+2i "), "line 1, a complex"),
        ("a.star", SPECIES.replace(".tomostar", ".mrc"), "no .tomostar"),
        ("a.tbl", "1 2 3\n", "3 columns in line 1"),
        ("a.tbl", dynamo_row(1, (5, 5, 5)) + dynamo_row(2, (5, 5, 5))[:-5], "columns in line 2"),
        (
            "a.star",
            loop("", MicrographName="TS_01", CoordinateX=3, CoordinateY=4),
            "no rlnCoordinateZ",
        ),
    ],
)
def test_unclear_list_is_refused(tmp_path, name, text, cause):
    write_tomograms(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        open_particles(tmp_path / name)


def test_stopgap_repeats_and_halves(tmp_path):
    write_tomograms(tmp_path)
    columns = {"subtomo_num": [1, 1, 2], "halfset": list("BBA"), "orig_x": [5, 6, 7]}
    (tmp_path / "m.star").write_text(stopgap(tomo_num=1, orig_y=3, orig_z=3, **columns))
    picks = open_particles(tmp_path / "m.star", box=12)
    assert centres(picks) == [(0, 4, 2, 2), (0, 6, 2, 2)]
    assert (picks.left_out, list(picks.halves)) == ({1: "repeated subtomo_num"}, [1, 0])
    assert (picks.facts.rotations, picks.facts.tomogram_names) == (None, ["1"])


@pytest.mark.parametrize("given", ["TS_01.tif", ".", None])
def test_tiff_tomogram_is_named(tmp_path, given):
    (tmp_path / "TS_01.tif").write_bytes(b"II*\0" + bytes(2000))
    (tmp_path / "TS_01.txt").write_text("1 2 3\n")
    with pytest.raises(InputError, match=r"TS_01\.tif .*TIFF file, and MRC is needed"):
        open_particles(tmp_path / "TS_01.txt", tomograms=given and tmp_path / given)
