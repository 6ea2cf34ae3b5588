"""No row of a list goes missing: it is used, left out with a reason, or named in a message."""

import csv

import pytest
import starfile
from storage.projects import centres, dynamo_row, found_poses, voxels, write_series
from storage.small_files import loop, write_boxes, write_mrc

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.picks import text_table
from aspire_orbit.storage.star import parser

PICKS = [(0, 1, 2, 3), (0, 4, 5, 6), (1, 7, 8, 9)]
STAR = loop("", MicrographName="A", CoordinateX=[11, 14, 17], CoordinateY=5, CoordinateZ=6)


def opened(folder, text, name="A.csv", tomograms=("A", "B"), **options):
    for number, tomogram in enumerate(tomograms):
        write_mrc(folder / f"tomograms/{tomogram}.mrc", voxels(1_000_000 * number), 8)
    if text is not None:
        (folder / name).write_text(text)
    return open_particles(folder / name, box=12, **options)


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("name_is_first", [True, False])
@pytest.mark.parametrize(
    "name", ["TS_01 redo", "a,b", "a;b", "1,5 x", 'the "best" one', "Bob's", "grid #3", "_a"]
)
def test_names_survive_csv_and_the_written_lists(tmp_path, name, name_is_first, delimiter):
    rows = [("tomogram", *"xyz"), *(([name, "B"][at], *place) for at, *place in PICKS)]
    with open(tmp_path / "p.csv", "w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(
            row if name_is_first else (*row[1:], row[0]) for row in rows
        )
    picks = opened(tmp_path, None, "p.csv", (name, "B"))
    assert (centres(picks), picks.warnings) == (PICKS, [])
    storage.write_results(
        picks, tmp_path / "out", found_poses([0, 2]), {1: "copy"}, tmp_path / "out"
    )
    kept = open_particles(tmp_path / "out/particles.star", box=12)
    assert (centres(kept), kept.facts.tomogram_names) == (PICKS[::2], [name, "B"])
    rejected = open_particles(tmp_path / "out/rejected.star", box=12)
    assert (centres(rejected), rejected.facts.tomogram_names) == (PICKS[1:2], [name])


@pytest.mark.parametrize(
    "text",
    [
        'x,y,z,note\n1,2,3,\n4,5,6,"faint; near gold, too"\n',
        "x\ty\tz\tnote\n1\t2\t3\t\n4\t5\t6\tnear gold\n",
        "x,y,z\n1,2,3 #faint\nx,y,z\n4,5,6 # faint\n",
        "sep=;\nx;y;z\n1;2;3\n4;5;6\n",
        "# x,y,z\n1 2 3\n4 5 6\n",
        "Grid 1, bin 4, 2 picks\nx,y,z\n1,2,3\n4,5,6\n",
    ],
)
def test_what_surrounds_the_picks_is_passed_over(tmp_path, text):
    picks = opened(tmp_path, text)
    assert (centres(picks), picks.warnings) == (PICKS[:2], [])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("A.csv", "tomogram,x,y,z\nA,NA,NA,NA\nA,1,2,3\n", "'NA' in line 2"),
        ("A.csv", "tomogram,x,y,z\nA,,,\nA,1,2,3\n", "'' in line 2"),
        ("A.csv", "tomogram,x,y,z\nA,1,2,3\n,4,5,6\n", "no tomogram in line 3"),
        ("A.csv", 'x,y,z,note\n1,2,3,"a\n4,5,6,b"\n', "quote in line 2"),
        ("A.csv", "NA,NA,NA\n1,2,3\n", "'NA' in line 1"),
        ("A.csv", "my first try,1,2,3\n1,2,3\n", "in line 1"),
        ("A.star", "A 1 2 3\n" + STAR, "row 'A 1 2 3' above its first table"),
        ("A.star", STAR.replace("#4\nA", "A"), "after the label _rlnCoordinateZ in line 8"),
    ],
)
def test_damaged_row_is_named(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        opened(tmp_path, text, name)


@pytest.mark.parametrize(
    ("name", "text", "warning"),
    [
        ("A.csv", "tomogram,x,y,z\n#3,1,2,3\nA,4,5,6\nA,7,8,9\n", "The first is line 2."),
        ("A.txt", "1x 2y 3z\n4 5 6\n7 8 9\n", "Line 1 of"),
        ("A.tbl", "%" + 3 * dynamo_row(1, (5, 5, 5)), "The first is line 1."),
        ("A.star", STAR.replace("A 14", "#A 14"), "The first is line 10."),
    ],
)
def test_line_that_may_be_a_row_is_not_dropped_in_silence(tmp_path, name, text, warning):
    picks = opened(tmp_path, text, name, ["TS_1" if name == "A.tbl" else "A"])
    assert picks.n == 2
    assert [warning in each for each in picks.warnings] == [True]


def test_boxes_and_picks_that_are_passed_over_are_named(tmp_path):
    names = write_boxes(tmp_path / "in", ["1.mrc", "2.mrc", "more/3.mrc"], 4)
    (warning,) = open_particles(tmp_path / "in").warnings
    assert "are not used: more." in warning
    (tmp_path / "in/p.star").write_text(loop("boxes", ImageName=names) + STAR)
    (warning,) = open_particles(tmp_path / "in/p.star").warnings
    assert warning.startswith("The 3 picks in data_ of")


def test_each_row_is_written_once(tmp_path):
    rows = ["A,1,2,3", "C,1,2,3", "C,4,5,6", "A,99,2,3", "C,7,8,9", "A,4,5,6", "B,7,8,9"]
    picks = opened(tmp_path, "\n".join(["tomogram,x,y,z", *rows]), skip_bad=True)
    assert picks.skipped[0].endswith("Its 3 rows are skipped: 2-3, 5.")
    out = tmp_path / "out"
    storage.write_results(picks.take([0, 2]), out, found_poses([1]), {0: "copy"}, out)
    assert list(starfile.read(out / "particles.star").rlnTomoParticleName) == ["B/7"]
    lost = "no_usable_tomogram"
    reasons = ["copy", lost, lost, "outside_the_tomogram", lost, "not_selected"]
    assert list(starfile.read(out / "rejected.star").rlnOrbitReason) == reasons


@pytest.mark.parametrize(
    ("kept", "rejected", "cause"),
    [([0], {2: "copy"}, "row 2 is in neither"), ([0, 1, 2], {2: "copy"}, "row 3 is counted twice")],
)
def test_results_that_do_not_add_up_are_refused(tmp_path, kept, rejected, cause):
    picks = opened(tmp_path, STAR, "A.star")
    with pytest.raises(InputError, match=f"A.star has 3 rows.*{cause}"):
        storage.write_results(
            picks, tmp_path / "out", found_poses(kept), rejected, tmp_path / "out"
        )


def test_tilt_that_is_lost_on_writing_is_noticed(tmp_path):
    series = open_particles(write_series(tmp_path, [(10, 20, 30), (40, 50, 60)]))
    series.members[1] = series.members[1][:2]
    with pytest.raises(InputError, match=r"has 6 rows, but 3 went to particles.star and 2 to"):
        storage.write_results(
            series, tmp_path / "out", found_poses([0]), {1: "copy"}, tmp_path / "out"
        )


def test_row_that_a_reader_drops_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(text_table, "_is_title", lambda text, *_: text.startswith("1"))
    with pytest.raises(InputError, match=r"A.csv has numbers in line 2 that were not read"):
        opened(tmp_path, "x,y,z\n1,2,3\n4,5,6\n")
    feed = parser._Parser.feed
    monkeypatch.setattr(
        parser._Parser, "feed", lambda self, lines: feed(self, [x for x in lines if b"14" not in x])
    )
    with pytest.raises(InputError, match=r"A.star has 3 lines of values, but only 2"):
        opened(tmp_path, STAR, "A.star")


def test_row_that_opening_drops_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(checking, "leaving_out", lambda particles, *_: particles.take([0, 2]))
    with pytest.raises(InputError, match=r"A.star has 3 rows.*row 2 is in neither"):
        opened(tmp_path, STAR, "A.star")
