import pickle
from concurrent.futures import ThreadPoolExecutor

import mrcfile
import numpy as np
import pytest
from storage.projects import (
    MICROSCOPE,
    TILTS,
    about,
    angles,
    assert_close,
    euler,
    stack,
    write_stacks,
    xyz,
)
from storage.small_files import SIZE, cube, cut, loop, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import TiltSeries, open_particles, write_tilt_stacks

VIEWS = np.array([about("z", 85) @ about("y", tilt) @ about("x", 10) for tilt in TILTS])
CENTRE = np.array([100, -200, 50])
UNCENTRED = dict.fromkeys(xyz("CenteredCoordinate{}Angst", CENTRE))


def test_relion_5(tmp_path):
    particles = open_particles(write_stacks(tmp_path))
    tilts = particles.read_tilts(1)
    assert (particles.kind, particles.size, particles.pixel_size) == ("stacks", SIZE, 4)
    assert (particles.premultiplied, particles.warnings) == (True, [])
    assert (particles.facts.rotations, particles.facts.normals) == (None, None)
    assert tilts.images.dtype == np.float32
    assert_close(tilts.images, stack(1))
    assert_close(tilts.projections[2, 0], [0.0755, -0.9735, 0.2159])
    assert_close(tilts.projections, VIEWS)
    assert_close(tilts.depth, -(VIEWS @ CENTRE)[:, 2])
    assert_close([tilts.defocus_u, tilts.defocus_v], [[30000, 31000, 32000], [29000] * 3])
    assert_close(tilts.defocus_angle, np.pi / 4)
    assert_close([tilts.dose, tilts.scale], [[6, 0, 3], [1, 1, 1]])
    assert_close([tilts.b_factor, tilts.phase_shift], 0)
    assert (tilts.voltage, tilts.spherical_aberration, tilts.amplitude_contrast) == (200, 2.2, 0.07)
    assert (tilts.has_ctf, tilts.phase_flipped) == (True, False)


def test_optional_columns(tmp_path):
    path = write_stacks(
        tmp_path,
        series={"TomoXTilt": None, "PhaseShift": 90, "CtfScalefactor": [0.5, 1, 0.7]},
        tomograms={"TomoHand": 1, "TomoDefocusSlope": 0.5, "CtfBfactorPerElectronDose": 4},
    )
    tilts = open_particles(path).read_tilts(0)
    views = np.array([about("z", 85) @ about("y", tilt) for tilt in TILTS])
    assert_close(tilts.projections, views)
    assert_close(tilts.depth, 0.5 * (views @ CENTRE)[:, 2])
    assert_close([tilts.dose, tilts.b_factor, tilts.scale], [[0] * 3, [24, 0, 12], [0.5, 1, 0.7]])
    assert_close(tilts.phase_shift, np.pi / 2)


def test_reprojections_have_no_ctf(tmp_path):
    flags = {"CtfDataAreCtfCorrected": 1, "CtfDataAreCtfPremultiplied": 0}
    particles = open_particles(write_stacks(tmp_path, optics=flags))
    assert (particles.read_tilts(0).has_ctf, particles.premultiplied) == (False, False)


@pytest.mark.parametrize(("depth", "stored"), [(2, [0, 1]), (3, [0, 2])])
def test_hidden_frames(tmp_path, depth, stored):
    path = write_stacks(tmp_path, particles={"TomoVisibleFrames": "[1,0,1]"}, depth=depth)
    tilts = open_particles(path).read_tilts(0)
    assert_close(tilts.images[[0, 2]], stack(0, depth)[stored])
    assert not tilts.images[1].any()
    assert_close(tilts.scale, [1, 0, 1])
    assert_close(tilts.projections, VIEWS)


def test_turned_frame_and_uncentred_coordinates(tmp_path):
    columns = {
        **UNCENTRED,
        **xyz("Coordinate{}", [250, 200, 125]),
        **xyz("Origin{}Angst", [1, 2, 3]),
        **angles("Angle", [30, 50, 70]),
        **angles("TomoSubtomogram", [20, 100, -60]),
    }
    particles = open_particles(write_stacks(tmp_path, particles=columns))
    turn, facts = euler(20, 100, -60), particles.facts
    assert_close(euler(30, 50, 70)[0], [-0.279454, 0.923721, -0.262003])
    assert_close(facts.rotations[0], turn @ euler(30, 50, 70))
    assert_close(facts.shifts[0], turn @ [1, 2, 3])
    assert_close(facts.positions[0], CENTRE - turn @ [1, 2, 3])
    assert_close(particles.read_tilts(0).depth, -(VIEWS @ facts.positions[0])[:, 2])
    assert not particles.turned


TURNS = [[20, 100, -60], [0, 30, 10]]


@pytest.mark.parametrize(
    ("columns", "pose"),
    [
        ({"AngleTiltPrior": 80, "AnglePsiPrior": 15}, (33, 80, 15)),
        (angles("Angle", [5, 95, -8]), (0, 90, 0)),
        ({}, (0, 0, 0)),
    ],
)
def test_normals(tmp_path, columns, pose):
    path = write_stacks(tmp_path, particles=columns | angles("TomoSubtomogram", TURNS))
    expected = [(euler(*turn) @ euler(*pose))[:, 2] for turn in TURNS]
    assert_close(open_particles(path).facts.normals, expected)


@pytest.mark.parametrize(
    ("pixel", "sizes", "depth"), [(2, [400, 600, 200], 3), (4, [200, 300, 100], 2)]
)
def test_warp_dialects(tmp_path, pixel, sizes, depth):
    columns = {"TomoName": "a.tomostar", "TomoVisibleFrames": "[0,1,1]", **UNCENTRED}
    write_stacks(tmp_path, particles=columns | xyz("Coordinate{}", [125, 100, 62.5]), depth=depth)
    matrices = {
        f"TomoProj{axis}": [f"[{x},{y},{z},7]" for x, y, z in VIEWS[:, row]]
        for row, axis in enumerate("XYZ")
    }
    table = {"TomoName": "a.tomostar", "TomoTiltSeriesPixelSize": pixel, "TomoHand": -1}
    (tmp_path / "m_tomograms.star").write_text(
        loop("global", **table, **xyz("TomoSize{}", sizes), **MICROSCOPE)
        + loop("a.tomostar", **matrices, TomoYTilt=0, DefocusU=30000, MicrographPreExposure=1)
    )
    particles = open_particles((tmp_path / "particles.star").rename(tmp_path / "m.star"))
    tilts = particles.read_tilts(1)
    assert_close(particles.facts.positions[0], CENTRE)
    assert_close(tilts.projections, VIEWS)
    assert_close(tilts.images[1:], stack(1, depth)[-2:])
    assert particles.warnings == []


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (cut, "truncated"),
        (lambda path: write_mrc(path, stack(0, 4)), "holds 4 images, but its tilt series has 3"),
        (lambda path: write_mrc(path, cube(0, (3, 12, 14))), "14 × 12"),
    ],
)
def test_bad_stack(tmp_path, spoil, cause):
    path = write_stacks(tmp_path)
    before = open_particles(path)
    spoil(tmp_path / "stacks/1_stack2d.mrcs")
    for read in (lambda: open_particles(path), lambda: before.read_tilts(1)):
        with pytest.raises(InputError, match=rf"1_stack2d\.mrcs \(row 2 .*{cause}"):
            read()
    particles = open_particles(path, skip_bad=True)
    assert (list(particles.rows), list(particles.left_out)) == ([0], [1])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"particles": {"TomoName": ["TS_1", "TS_9"]}},
            r"TS_9 \(row 2 .*not listed in .*tomograms",
        ),
        ({"particles": {"TomoVisibleFrames": ["[1,1,1]", "[1,1,0,1]"]}}, "Row 2 .*4 entries"),
        ({"particles": {"TomoVisibleFrames": "[0,0,0]"}}, "no frame marked"),
        ({"particles": {"TomoVisibleFrames": "111"}}, "Write it as"),
        (
            {"particles": {"TomoVisibleFrames": ["[1,1,0]", "[1,0,0]"]}, "depth": 2},
            "row 2 .*holds 2",
        ),
        ({"tomograms": {"TomoTiltSeriesStarFile": "gone.star"}}, r"gone\.star .*TS_1.*not exist"),
        ({"tomograms": {"TomoTiltSeriesStarFile": None}}, "no block data_TS_1"),
        ({"tomograms": {"Voltage": 300000}}, "in kV"),
        ({"series": {"TomoYTilt": [0, "nan", 3]}}, r"TS_1\.star .*rlnTomoYTilt in row 2"),
        ({"series": {"DefocusU": None}}, "no rlnDefocusU"),
        ({"series": {"DefocusU": 0, "DefocusV": 0}}, "defocus of 0"),
        ({"series": {"DefocusU": 3.1}}, "µm"),
        ({"series": xyz("TomoProj{}", ["[1,0,0,0]"] * 3)}, "no rotation in row 1"),
    ],
)
def test_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_particles(write_stacks(tmp_path, **changes))


def test_finding_the_tilt_series(tmp_path):
    path = write_stacks(tmp_path)
    read = ["particles.star", "optimisation_set.star", "tomograms.star", "TS_1.star"]
    read += ["stacks/0_stack2d.mrcs", "stacks/1_stack2d.mrcs"]
    for given in (path, tmp_path / "particles.star"):
        assert set(open_particles(given).files()) == {str(tmp_path / name) for name in read}
    path.unlink()
    assert open_particles(tmp_path / "particles.star").n == 2
    moved = (tmp_path / "tomograms.star").rename(tmp_path / "stacks/other.star")
    with pytest.raises(InputError, match=r"particles\.star .*--tomograms"):
        open_particles(tmp_path / "particles.star")
    assert open_particles(tmp_path / "particles.star", tomograms=moved).n == 2


def test_workers_and_threads_read_alike(tmp_path):
    particles = open_particles(write_stacks(tmp_path))
    pickled = pickle.dumps(particles.take([1]))
    particles.read_tilts(1).scale[:] = 9
    assert len(pickled.replace(bytes(tmp_path), b"")) < 2850
    with ThreadPoolExecutor(3) as pool:
        for tilts in pool.map(pickle.loads(pickled).read_tilts, [0] * 9):
            assert_close(tilts.images, stack(1))
            assert_close(tilts.scale, 1)


def test_fingerprint_follows_the_tilt_series(tmp_path):
    path = write_stacks(tmp_path)
    before = open_particles(path).fingerprint()
    assert open_particles(path).fingerprint() == before
    series = tmp_path / "TS_1.star"
    series.write_text(series.read_text().replace("31000", "31500"))
    assert open_particles(path).fingerprint() != before


def test_as_many_tilts_as_pixels(tmp_path):
    marks = {"TomoVisibleFrames": f"[{','.join('1' * SIZE)}]", "ImageName": "cube.mrc"}
    series = {"TomoYTilt": list(range(SIZE)), "DefocusU": 30000, "MicrographPreExposure": 0}
    write_mrc(tmp_path / "cube.mrc", cube())
    assert open_particles(write_stacks(tmp_path, particles=marks, series=series)).kind == "stacks"


def test_written_project_is_read_back(tmp_path):
    series = [
        TiltSeries("a", np.array(TILTS), np.full(3, 3e4), np.arange(3.0), axis_deg=85, hand=-1),
        TiltSeries("b", np.array([5.0, 9.0]), np.full(2, 2e4), np.zeros(2), 0.5, voltage=200),
    ]
    stacks, positions = [stack(0, 2), stack(1)], [[1, 2, 3], CENTRE]
    path = write_tilt_stacks(tmp_path, iter(stacks), series, np.array([1, 0]), positions, 2.5)
    particles = open_particles(path)
    first, second = map(particles.read_tilts, range(2))
    assert (particles.pixel_size, particles.premultiplied, particles.warnings) == (2.5, True, [])
    assert (first.voltage, second.voltage, particles.facts.tomogram_names) == (200, 300, ["b", "a"])
    assert_close(first.scale, 0.5)
    assert_close(second.images, stack(1))
    assert_close(second.projections[0], about("z", 85) @ about("y", -30))
    assert_close(second.depth, -(series[0].projections @ CENTRE)[:, 2])
    with mrcfile.open(tmp_path / "stacks/a/1_stack2d.mrcs") as file:
        assert file.is_image_stack()
