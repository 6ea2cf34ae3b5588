"""The report's averages, gallery and places show the particles as they are."""

import gzip
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from urllib.parse import unquote

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from micrographs import simulate_images
from molecules import molecule, random_rotations

from aspire_orbit import SubtomogramSource
from aspire_orbit.report.averages import Averages
from aspire_orbit.report.gallery import Gallery
from aspire_orbit.report.page import ReportData, write_report
from aspire_orbit.report.places import best_and_worst
from aspire_orbit.report.posed_picks import PosedPicks
from aspire_orbit.report.views import cone_angle, populated_views
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.images import AspireImages
from aspire_orbit.storage import backdrops
from aspire_orbit.storage.tilts.project import TiltSeries, write_tilt_stacks
from aspire_orbit.workflow.result import Poses

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
NAME = "a&<b>.mrc"
SPOTS = np.array([[20, 15, 8], [70, 20, 8], [30, 50, 8], [80, 45, 8], [55, 35, 24]])
FIELD = 32, 64, 96  # z, y, x


def posed(source, rotations=None, shifts=None, scores=None, diameter=None):
    """The picks as a run would leave them. Those with a negative score are rejected."""
    n = source.n
    scores = np.ones(n) if scores is None else np.asarray(scores, float)
    rotations = random_rotations(n) if rotations is None else rotations
    shifts = np.zeros((n, 3)) if shifts is None else shifts
    poses = Poses(rotations, shifts, np.zeros(n, int), np.ones(n), scores)
    return PosedPicks(source, None, False, poses, scores >= 0, scores < 0, diameter or source.L, 1)


def correlations(averages):
    return np.array(
        [np.corrcoef(pair.average.ravel(), pair.predicted.ravel())[0, 1] for pair in averages.pairs]
    )


def finer_than_a_blob(averages):
    """Any centred molecule resembles any other, so the pairs' mean picture is taken out."""
    mean = np.mean([pair.predicted / pair.predicted.std() for pair in averages.pairs], axis=0)

    def rest(plane):
        return plane - mean * np.sum(plane * mean) / np.sum(mean**2)

    pairs = [
        replace(p, average=rest(p.average), predicted=rest(p.predicted)) for p in averages.pairs
    ]
    return replace(averages, pairs=pairs)


@pytest.fixture(scope="module")
def images():
    """Shifted images of a molecule with symmetry C3, in their true poses, and the molecule."""
    volume = molecule(24, symmetry="C3")
    simulation = simulate_images(n=300, snr=1, shift=1.5, volume=volume)
    shifts = np.c_[simulation.offsets, np.zeros(300)]
    return posed(AspireImages(simulation), simulation.rotations.swapaxes(1, 2), shifts), volume


def test_view_averages_are_the_projections_unless_the_poses_are_shuffled(images):
    picks, volume = images
    averages = Averages.of(picks, 0, volume, "C3")
    assert len(averages.pairs) >= 8
    assert correlations(averages).min() > 0.9
    assert np.median(correlations(finer_than_a_blob(averages))) > 0.8

    rotations = np.random.default_rng(0).permutation(picks.poses.rotations)
    shuffled = replace(picks, poses=replace(picks.poses, rotations=rotations))
    assert np.median(correlations(finer_than_a_blob(Averages.of(shuffled, 0, volume, "C3")))) < 0.4


def test_the_average_of_boxes_is_the_map_on_its_grey_scale(tomo_run):
    result = tomo_run[0]
    averages = Averages.of(result.posed_picks(), 0, result.maps[0, 0], "C1")
    assert len(averages.pairs) == 3 and correlations(averages).min() > 0.9
    for pair in averages.pairs:
        slope = np.sum(pair.average * pair.predicted) / np.sum(pair.predicted**2)
        assert slope == pytest.approx(1, abs=0.15)
    assert Averages.of(result.posed_picks(), 1, result.maps[0, 0], "C1") is None


@pytest.mark.parametrize("symmetry", ["C1", "D2", "I"])
def test_a_view_gathers_its_symmetry_mates_and_its_opposite(symmetry):
    group, rotations = point_group(symmetry), random_rotations(600)
    mates = rotations[0] @ group[np.arange(100) % len(group)]
    rotations[:100] = np.r_[mates[:50], np.diag([1, -1, -1]) @ mates[50:]]
    views = populated_views(rotations, group, 12)
    assert set(range(100)) <= set(views[0].members)
    members = np.concatenate([view.members for view in views])
    assert len(set(members)) == len(members)
    assert 0 < cone_angle(10**6, len(group)) <= cone_angle(10, len(group)) < np.radians(15.1)


def test_the_gallery_shows_both_sides_of_the_cut(images):
    picks = posed(images[0].source, scores=np.arange(300) - 99.5)
    kept, doubtful, rejected = ([t.score for t in row] for row in Gallery.of(picks).rows.values())
    assert doubtful == list(np.arange(5.5, -6, -1))
    assert kept[0] > 180 and 6 < kept[-1] < 20 and -15 < rejected[0] < -6 and rejected[-1] < -90


def test_the_gallery_shows_protein_white_in_the_middle(images, tomo_run):
    for picks in (images[0], tomo_run[0].posed_picks()):
        pictures = np.array([t.picture for row in Gallery.of(picks).rows.values() for t in row])
        middles, corners = pictures[:, 16:32, 16:32], pictures[:, :8, :8]
        assert np.mean(middles.mean((1, 2)) > corners.mean((1, 2)) + 30) > 0.9


def test_with_no_cut_the_gallery_ranks_the_picks(images):
    picks = posed(images[0].source, scores=np.arange(300))
    best, middle, worst = ([t.score for t in row] for row in Gallery.of(picks).rows.values())
    assert (best[0], middle[6], worst[-1]) == (299, 149, 0)
    assert [*Gallery.of(posed(picks.source, scores=[np.inf] * 300)).rows] == ["A sample"]
    assert len(Gallery.of(posed(picks.source[:2], scores=[1, -1])).rows) == 2


def test_without_coordinates_there_are_no_places(images):
    assert best_and_worst(images[0]) == []


def spotted(path, is_flat=False):
    """A tomogram or a micrograph with a dark ball at each of `SPOTS`, on pixels of 10 Å."""
    z, y, x = np.indices(FIELD)
    volume = -sum(np.hypot(np.hypot(x - a, y - b), z - c) < 4.0 for a, b, c in SPOTS).astype("f4")
    mrcfile.write(path, volume.sum(0) if is_flat else volume, voxel_size=10, overwrite=True)


def micrograph_picks(folder):
    """Two micrographs with the same picks, of which the second keeps fewer."""
    spotted(folder / NAME, is_flat=True)
    pixels = np.random.default_rng(0).normal(size=(10, 16, 16)).astype("f4")
    mrcfile.write(folder / "images.mrcs", pixels)
    rows = pd.DataFrame(np.tile(SPOTS[:, :2], (2, 1)), columns=["rlnCoordinateX", "rlnCoordinateY"])
    rows["rlnImageName"] = [f"{i + 1}@images.mrcs" for i in range(10)]
    rows["rlnMicrographName"], rows["rlnMicrographPixelSize"] = [NAME] * 5 + ["lost.mrc"] * 5, 10.0
    starfile.write({"particles": rows}, folder / "particles.star")
    source = SubtomogramSource(folder / "particles.star", pixel_size=20)
    return posed(source, scores=[1, 1, 1, 1, -1, 1, -1, -1, -1, -1], diameter=4)


def tomogram_picks(folder):
    spotted(folder / "TS_1.mrc")
    rows = pd.DataFrame(SPOTS, columns=[f"rlnCoordinate{axis}" for axis in "XYZ"])
    starfile.write({"particles": rows.assign(rlnTomoName="TS_1")}, folder / "picks.star")
    source = SubtomogramSource(folder / "picks.star", tomograms=folder, box=16)
    return posed(source, diameter=8)


def stack_picks(folder):
    """Their tomogram is binned twice."""
    series = TiltSeries("TS_1", np.array([-30.0, 0, 30]), np.full(3, 3e4), np.zeros(3))
    stacks = np.random.default_rng(0).normal(size=(5, 3, 16, 16)).astype("f4")
    centred = 10 * (SPOTS - np.array(FIELD[::-1]) / 2)
    path = write_tilt_stacks(folder, stacks, [series], np.zeros(5, int), centred, 5.0)
    spotted(folder / "TS_1.mrc")
    table = starfile.read(folder / "tomograms.star")
    table = table.assign(rlnTomoReconstructedTomogram="TS_1.mrc", rlnTomoTomogramBinning=2.0)
    starfile.write({"global": table}, folder / "tomograms.star")
    return posed(SubtomogramSource(path), diameter=16)


@pytest.mark.parametrize("picks_in", [micrograph_picks, tomogram_picks, stack_picks])
def test_marks_lie_on_their_particles(tmp_path, picks_in):
    place = best_and_worst(picks_in(tmp_path))[0]
    scale = len(place.picture) / place.size[1]
    greys = [place.picture[int(mark.y * scale), int(mark.x * scale)] for mark in place.marks]
    is_shown = [True] * 4 + [picks_in is micrograph_picks]
    assert [mark.is_in_slab for mark in place.marks] == is_shown
    assert [grey < 40 for grey in greys] == is_shown
    assert place.marks[0].y > place.marks[2].y  # y is up.


def test_the_worst_keeps_the_least(tmp_path):
    picks = micrograph_picks(tmp_path)
    assert [place.rank for place in best_and_worst(posed(picks.source))] == [None]
    best, worst = best_and_worst(picks)
    assert (best.name, best.kept, worst.name, worst.kept) == (NAME, 4, "lost.mrc", 1)
    assert worst.picture is None
    assert [mark.fate for mark in worst.marks] == ["kept"] + ["rejected"] * 4


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "text": lambda path: path.write_bytes(b"no picture " * 200),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:2000]),
    "compressed": lambda path: path.write_bytes(gzip.compress(path.read_bytes())),
    "a folder": lambda path: (path.unlink(), path.mkdir()),
    "not numbers": lambda path: path.write_bytes(path.read_bytes()[:1024].ljust(10**6, b"\xff")),
    "blank": lambda path: path.write_bytes(path.read_bytes()[:1024].ljust(10**6, b"\0")),
    "another": lambda path: mrcfile.write(path, np.eye(9, dtype="f4"), overwrite=True),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("picks_in", "name"), [(micrograph_picks, NAME), (stack_picks, "TS_1.mrc")]
)
def test_a_damaged_file_leaves_the_coordinates(tmp_path, picks_in, name):
    picks, whole = picks_in(tmp_path), (tmp_path / name).read_bytes()
    for why, damage in DAMAGES.items():
        (tmp_path / name).write_bytes(whole)
        damage(tmp_path / name)
        place = best_and_worst(picks)[0]
        assert place.picture is None and len(place.marks) == 5, why
        shutil.rmtree(tmp_path / name, ignore_errors=True)


def test_only_a_part_of_a_large_file_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(backdrops, "_MOST_READ", 64 * 96 // 4)
    assert best_and_worst(micrograph_picks(tmp_path))[0].picture.shape == (32, 48)
    picks = tomogram_picks(tmp_path)
    assert best_and_worst(picks)[0].picture is None
    monkeypatch.setattr(backdrops, "_MOST_READ", 2 * 64 * 96)
    assert best_and_worst(picks)[0].thickness == 20


# Shows two pages wide and narrow, and writes what each frame holds.
READER = """<body>FRAMES<script>
onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(({ contentDocument: page }) => {
    const all = (selector) => [...page.querySelectorAll(selector)];
    const widths = (selector) => all(selector).map((e) => e.naturalWidth && e.clientWidth);
    const parts = all(".pairs img, .tiles img, .place svg, .place figcaption");
    return {
      pairs: widths(".pairs img"),
      tiles: widths(".tiles img"),
      right: Math.max(...parts.map((each) => each.getBoundingClientRect().right)),
      rings: all(".place circle").map((each) => getComputedStyle(each).stroke),
      slabs: all(".place image").length,
      names: all(".place code").map((each) => each.textContent),
    };
  });
  document.body.textContent = encodeURIComponent(JSON.stringify(seen));
};
</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_reader_sees_the_particles_on_any_screen(tomo_run, tmp_path):
    result, folder = tomo_run
    picks = micrograph_picks(tmp_path)
    picks = replace(picks, poses=replace(picks.poses, rotations=np.tile(np.eye(3), (10, 1, 1))))
    maps = molecule(16)[None]
    data = ReportData(result.summary, maps, None, result.distribution, None, folder, None, picks)
    write_report(tmp_path / "report.html", data)
    frames = "".join(
        f'<iframe width={width} srcdoc="{html.escape((each / "report.html").read_text("utf-8"))}">'
        "</iframe>"
        for each, width in ((folder, 1000), (tmp_path, 390))
    )
    (tmp_path / "reader.html").write_text(READER.replace("FRAMES", frames), "utf-8-sig")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, (tmp_path / "reader.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    wide, narrow = json.loads(unquote(re.search("<body>(.*)</body>", dom, re.S)[1]))

    assert len(wide["pairs"]) == 6 and len(wide["tiles"]) >= 12
    assert len(narrow["pairs"]) == 2 and len(narrow["tiles"]) == 10
    for seen, width in ((wide, 1000), (narrow, 390)):
        assert min(seen["pairs"] + seen["tiles"]) > 48 and seen["right"] < width
    assert len(narrow["rings"]) == 10 and len(set(narrow["rings"])) == 2
    assert narrow["slabs"] == 1 and narrow["names"] == [NAME, "lost.mrc"]
