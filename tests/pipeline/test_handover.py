import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import starfile
from storage import projects
from storage.projects import angles, xyz
from storage.small_files import SIZE, loop, optics, write_boxes, write_list, write_mrc

from aspire_orbit import storage
from aspire_orbit.report.handover import Handover
from aspire_orbit.report.surface import Surface
from aspire_orbit.report.written_list import Extraction, WrittenList
from aspire_orbit.so3.symmetry import point_group

needs_relion = pytest.mark.skipif(not shutil.which("relion_refine"), reason="needs RELION")
RELION5 = os.environ.get("ASPIRE_ORBIT_RELION5")  # The folder of its programs.
DOCUMENTED = re.findall(
    r"```sh\n(.*?)\n```", (Path(__file__).parents[2] / "docs/relion.md").read_text("utf-8"), re.S
)
BOXES = WrittenList("boxes", 20, 12.0, "plain")
EXAMPLE = Handover(Path("out"), BOXES, "C1", 200, 26, 0.5)


def with_list(**changes):
    return replace(EXAMPLE, written=replace(BOXES, **changes))


def scripts(handover):
    return [step.script for step in handover.relion()]


def example_scripts():
    extraction = Extraction("Tomograms/job006/tomograms.star", 6)
    return [
        *scripts(EXAMPLE)[:2],
        scripts(with_list(kind="stacks", ctf="defocus"))[0],
        scripts(with_list(kind="picks", ctf="defocus", extraction=extraction))[0],
        scripts(EXAMPLE)[2],
        scripts(replace(EXAMPLE, number=2))[1],
        EXAMPLE.m().script,
    ]


def written(path, is_inverted=False, **options):
    return WrittenList.of(storage.open_particles(path, **options), is_inverted)


def shell(script, folder):
    done = subprocess.run(["bash", "-ec", script], cwd=folder, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr


def correlation(*paths):
    return np.corrcoef([storage.read_map(path)[0].ravel() for path in paths])[0, 1]


def test_the_docs_print_the_reports_commands():
    assert example_scripts() == DOCUMENTED


@pytest.fixture
def out(tomo_run, tmp_path):
    """A copy of a result, with 60 of its particles."""
    out = shutil.copytree(tomo_run[1], tmp_path / "out")
    tables = starfile.read(out / "particles.star")
    starfile.write(tables | {"particles": tables["particles"][:60]}, out / "particles.star")
    return out


@needs_relion
def test_relion_runs_the_documented_commands(out, tmp_path):
    # One coarse iteration on one rank: it still needs the reference on RELION's grey scale.
    refine = DOCUMENTED[0].replace("mpirun -n 3 relion_refine_mpi", "relion_refine --iter 1")
    refine = re.sub("--auto_refine|--split_random_halves|--solvent_correct_fsc", "", refine)
    refine = refine.replace("--oversampling 1", "--oversampling 0 --sigma_ang 4 --tau2_fudge 4")
    refine = refine.replace("--offset_range 2", "--offset_range 1")
    ours = storage.read_map(out / "map.mrc")[0]
    for script, name in ((refine, "run_it001_class001.mrc"), (DOCUMENTED[1], "average.mrc")):
        shell(script, tmp_path)
        assert correlation(out / "next" / name, out / "map.mrc") > 0.9
    theirs = storage.read_map(out / "next/average.mrc")[0]
    assert np.vdot(theirs, ours) / np.vdot(ours, ours) == pytest.approx(1, abs=0.1)


@pytest.mark.skipif(not RELION5, reason="needs ASPIRE_ORBIT_RELION5")
@pytest.mark.parametrize("hardware", ["", "--cpu"])
def test_relion_5_auto_refines(out, tmp_path, hardware, monkeypatch):
    monkeypatch.setenv("PATH", RELION5, prepend=os.pathsep)
    shell(f"{DOCUMENTED[0]} {hardware} --auto_iter_max 2 --maxsig 10", tmp_path)
    assert correlation(out / "next/run_it002_half1_class001.mrc", out / "map.mrc") > 0.85


@needs_relion
def test_relion_finds_our_resolution_in_the_unfiltered_halves(tomo_run, out, tmp_path):
    shell(scripts(EXAMPLE)[2], tmp_path)
    theirs = starfile.read(out / "next/postprocess.star")["general"]["rlnFinalResolution"]
    assert abs(240 / theirs - 240 / tomo_run[0].summary["resolution_angstrom"]) <= 2


def test_unfiltered_halves_are_the_half_maps_before_mask_and_filter(tomo_run):
    result, folder = tomo_run
    for half in (1, 2):
        plain = storage.read_map(folder / f"half{half}_unfil.mrc")[0]
        masked, filtered = plain * result.mask, result.maps[0, half]
        assert plain[result.mask == 0].std() > 0.02 * plain.std()
        assert np.vdot(masked, filtered) / np.vdot(filtered, filtered) == pytest.approx(1, abs=0.1)
        own, other = (np.linalg.norm(masked - result.maps[0, each]) for each in (half, 3 - half))
        assert own < other / 2


def test_the_reference_is_scaled_as_the_ctf_volumes_were(tmp_path):
    boxes = storage.open_particles(
        write_list(tmp_path / "p.star", write_boxes(tmp_path, ["1.mrc"]))
    )
    script = scripts(replace(EXAMPLE, written=WrittenList.of(boxes, False, transfer_scale=0.2)))[0]
    assert "--multiply_constant 5\n" in script and "--ref out/next/reference.mrc" in script


def test_only_the_kept_particles_decide_on_phase_flipping(tmp_path):
    images = storage.open_particles(
        projects.write_images(tmp_path, CtfDataArePhaseFlipped=[1, 0, 0])
    )
    for kept, is_flipped, is_mixed in (([0], 1, 0), ([1, 2], 0, 0), ([0, 1, 2], 0, 1)):
        step = replace(EXAMPLE, written=WrittenList.of(images, False, np.array(kept))).relion()[0]
        assert ("--ctf_phase_flipped" in step.script) == is_flipped
        assert ("take out" in step.text) == is_mixed


@needs_relion
def test_one_class_is_picked_out_under_an_awkward_path(tomo_run, tmp_path):
    out = shutil.copytree(tomo_run[1], tmp_path / "it's $HOME; a folder")
    tables = starfile.read(out / "particles.star")
    tables["particles"]["rlnClassNumber"] = 1 + (tables["particles"].index < 120)
    starfile.write(tables, out / "particles.star")
    shutil.copy(out / "map.mrc", out / "class_2.mrc")
    level = Surface.of(storage.read_map(out / "map.mrc")[0]).map_level
    handover = replace(EXAMPLE, folder=out, number=2, level=level)
    shell(scripts(handover)[1], tmp_path)
    assert len(starfile.read(out / "next/class_2/particles.star")["particles"]) == 120
    assert correlation(out / "next/class_2/average.mrc", out / "map.mrc") > 0.85

    shell('MTools() { printf "%s\\n" "$@" > words; }\n' + handover.m().script, tmp_path)
    words = (tmp_path / "words").read_text().splitlines()
    assert words[words.index("--half1") + 1] == str(out / "class_2_half1_unfil.mrc")
    mask = storage.read_map(words[words.index("--mask") + 1])[0]
    assert set(np.unique(mask)) == {0, 1} and mask.mean() < 0.5


@pytest.mark.parametrize(
    ("changes", "refining", "averaging"),
    [
        ({"ctf": None}, "", "--3d_rot"),
        ({}, "--ctf --ctf_corrected_ref", "--3d_rot --ctf --ctf3d_not_squared"),
        ({"ctf": "squared", "premultiplied": True}, "--ctf", "--3d_rot --ctf"),
        (
            {"premultiplied": True},
            "--ctf --ctf3d_not_squared",
            "--3d_rot --ctf --ctf3d_not_squared",
        ),
        (
            {"kind": "images", "ctf": "defocus", "phase_flipped": True},
            "--ctf --ctf_phase_flipped --ctf_corrected_ref",
            "--ctf --ctf_phase_flipped",
        ),
    ],
)
def test_ctf_flags_follow_the_list(changes, refining, averaging):
    both = scripts(replace(with_list(**changes), symmetry="D2"))[:2]
    assert [" ".join(re.findall(r"--(?:ctf|3d)\w*", each)) for each in both] == [
        refining,
        averaging,
    ]
    assert all("--sym D2" in each for each in both)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"size": 21}, "odd"), ({"is_dark": True}, "dark"), ({"kind": "picks"}, "cannot extract")],
)
def test_what_would_go_wrong_gets_a_reason_and_no_command(changes, cause):
    step = with_list(**changes).relion()[0]
    assert cause in step.text and not step.script


def test_the_diameter_leaves_relion_some_solvent():
    words = shlex.split(scripts(replace(EXAMPLE, diameter=240))[0])
    assert words[words.index("--particle_diameter") + 1] == "216"


@pytest.mark.parametrize(
    ("depth", "lowest", "flag", "expected"),
    [(1, 0, 0, "plain"), (2, 0, 1, "squared"), (1, 0, 1, "squared"), (1, -1, 1, "plain")],
)
def test_ctf_volumes_are_told_apart(tmp_path, depth, lowest, flag, expected):
    shape = (depth * SIZE, SIZE, SIZE // 2 + 1)
    write_mrc(tmp_path / "c.mrc", np.random.default_rng(0).uniform(lowest, 1, shape).astype("f4"))
    names, before = write_boxes(tmp_path, ["1.mrc"]), optics(CtfDataAreCtfPremultiplied=flag)
    found = written(write_list(tmp_path / "p.star", names, before, CtfImage="c.mrc"), True)
    assert (found.kind, found.ctf, found.is_dark) == ("boxes", expected, True)


def test_stacks_series_and_images_are_told_apart(tmp_path):
    stacks = written(projects.write_stacks(tmp_path))
    assert stacks.kind == "stacks" and "from the centre" in stacks.m_obstacle
    series = written(projects.write_series(tmp_path, [(0, 10, 20)]))
    commands = "".join(scripts(replace(EXAMPLE, written=series)))
    assert "relion_reconstruct" in commands and "relion_refine" not in commands
    images = written(projects.write_images(tmp_path, CtfDataArePhaseFlipped=1))
    assert (images.kind, images.ctf, images.phase_flipped) == ("images", "defocus", True)
    assert "2-D" in images.m_obstacle


@pytest.mark.parametrize(
    ("columns", "obstacle"),
    [
        ({}, None),
        ({"MicrographName": "TS_1.mrc"}, ".tomostar"),
        (angles("TomoSubtomogram", [0, 30, 0]), "M ignores"),
        (angles("TomoSubtomogram", [0, 0, 0]), None),
    ],
)
def test_m_is_offered_only_lists_that_it_reads_rightly(tmp_path, columns, obstacle):
    warp = {"MicrographName": "TS_1.tomostar", **xyz("Coordinate{}", [10, 20, 30])}
    path = write_list(tmp_path / "p.star", write_boxes(tmp_path, ["1.mrc"]), **warp | columns)
    step = replace(EXAMPLE, written=written(path)).m()
    assert ("create_species" in step.script) == (obstacle is None)
    assert (obstacle or "population") in step.text


@pytest.mark.parametrize(
    ("columns", "unit", "is_extracted"),
    [
        ({"TomoName": "TS_02", **xyz("CenteredCoordinate{}Angst", [40, -32, -32])}, None, True),
        ({"TomoName": "TS_02", **xyz("Coordinate{}", [100, 44, 24])}, 2, True),
        (
            {"MicrographName": "TS_02", "DetectorPixelSize": 16, **xyz("Coordinate{}", [12, 5, 3])},
            16,
            False,
        ),
        ({"MicrographName": "TS_02.tomostar", **xyz("Coordinate{}", [0.6, 0.4, 0.3])}, None, False),
    ],
    ids=["RELION 5", "RELION 4", "pytom", "Warp"],
)
def test_picks_go_on_in_their_own_units(tmp_path, columns, unit, is_extracted):
    projects.write_tomograms(tmp_path, TomoTiltSeriesStarFile="series.star")
    (tmp_path / "picks.star").write_text(loop("particles", **columns))
    found = written(tmp_path / "picks.star", True)
    expected = Extraction(str(tmp_path / "tomograms.star"), 4) if is_extracted else None
    assert found.extraction == expected and not found.is_dark
    script = replace(EXAMPLE, written=found).m().script
    assert script.endswith(f"--angpix_coords {unit}") if unit else not script


def test_converted_picks_go_on_too(tmp_path):
    projects.write_tomograms(tmp_path, TomoTiltSeriesStarFile="series.star")
    (tmp_path / "picks.tbl").write_text(projects.dynamo_row(7, (24.5, 13.5, 6), 2))
    found = written(tmp_path / "picks.tbl", tomograms=tmp_path / "tomograms.star")
    assert found.extraction.binning == 4
    assert found.m_obstacle is None and found.coordinate_pixel == pytest.approx(8)


@needs_relion
@pytest.mark.parametrize("name", ["C3", "D2", "D3", "D6", "T", "O", "I", "I1", "I2", "I3", "I4"])
def test_point_groups_are_relions(name, tmp_path):
    command = ["relion_refine", "--sym", name, "--print_symmetry_ops"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    blocks = re.split(r"R\(\d+\)=", printed.stdout)[1:]
    theirs = np.array([block.split()[:9] for block in blocks], float).reshape(-1, 3, 3)
    ours = point_group(name)
    assert len(theirs) == len(ours)
    assert abs(theirs[:, None] - ours).max((2, 3)).min(0).max() < 1e-4
