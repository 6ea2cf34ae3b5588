import pickle

import numpy as np
import pandas as pd
import pytest
import starfile
from storage.projects import angles, assert_close, euler, found_poses, stack, write_stacks, xyz
from storage.small_files import assert_holds, optics, write_boxes, write_list

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles


def test_boxes_are_in_their_own_frame(tmp_path, names):
    columns = {
        **angles("Angle", [30, 50, 70]),
        **angles("TomoSubtomogram", [20, 100, -60]),
        **xyz("Origin{}", [1, 2, 3]),
        **xyz("Coordinate{}", [100, 200, 300]),
        "AngleTiltPrior": [90, 90, 0],
        "AnglePsiPrior": 90,
        "TomoName": ["b", "007", "b"],
    }
    path = write_list(tmp_path / "p.star", names, optics(TomoTiltSeriesPixelSize=2), **columns)
    facts = open_particles(path).take([2, 1]).facts
    assert_close(facts.rotations, [euler(30, 50, 70)] * 2)
    assert_close(facts.shifts[0], [2.5, 5, 7.5])
    assert_close(facts.normals, [[0, 0, 1], [0, 1, 0]])
    assert_close(facts.positions[0], [200, 400, 600] - euler(20, 100, -60) @ [2.5, 5, 7.5])
    for each in (facts, pickle.loads(pickle.dumps(facts))):
        assert [each.tomogram_names[i] for i in each.tomograms] == ["b", "007"]


def test_placeholders_are_no_facts(tmp_path, names):
    columns = angles("Angle", [0, 0, 0]) | {"AngleTiltPrior": 90, "AnglePsiPrior": 0}
    facts = open_particles(write_list(tmp_path / "p.star", names, **columns)).facts
    assert (facts.rotations, facts.normals, facts.positions) == (None, None, None)
    assert (facts.tomogram_names, facts.shifts.any()) == (["sub"], False)


def test_gap_in_the_angles(tmp_path, names):
    particles = open_particles(write_list(tmp_path / "p.star", names, AngleTilt=[5, "<NA>", 7]))
    assert particles.facts.rotations is None
    assert particles.warnings[0].startswith("Row 2")


def test_links_are_the_same_volume(tmp_path, names):
    (tmp_path / "soft.mrc").symlink_to(names[0])
    (tmp_path / "hard.mrc").hardlink_to(names[1])
    particles = open_particles(write_list(tmp_path / "p.star", [*names, "soft.mrc", "hard.mrc"]))
    ids = particles.facts.volume_ids.tolist()
    assert (len(set(ids)), ids[3:]) == (3, ids[:2])
    assert particles.warnings[0].startswith("2 rows")


def test_files_outrank_stale_columns(tmp_path, names):
    path = write_stacks(tmp_path, particles={"ImageName": names[:2], "CtfImage": names[2]})
    particles = open_particles(path)
    assert_holds(particles, range(2))
    assert not particles.premultiplied
    assert "rlnTomoVisibleFrames" in particles.warnings[0]
    storage.write_results(particles, tmp_path / "out", found_poses([0, 1]), {}, tmp_path / "out")
    blocks = starfile.read(tmp_path / "out/particles.star")
    assert list(blocks) == ["optics", "particles"]
    assert list(blocks["optics"].rlnImageDimensionality) == [3]
    again = open_particles(tmp_path / "out/particles.star")
    assert (again.premultiplied, again.warnings) == (False, [])


def test_pandas_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = write_boxes(tmp_path, ["a b/0.mrc", "a b/1.mrc"], 2)
    frame = pd.DataFrame({"rlnImageName": names, "rlnMicrographName": "007", "rlnAngleTilt": 1 / 3})
    particles = open_particles(frame.iloc[::-1])
    assert_holds(particles, [1, 0])
    np.testing.assert_allclose(particles.facts.rotations[0], euler(0, 1 / 3, 0), atol=1e-12)
    table = storage.results_table(particles, found_poses([1]))
    assert (list(table.rlnMicrographName), list(table.rlnAngleTilt)) == (["007"], [70])
    assert_holds(open_particles(table), [0])


def test_what_starfile_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_stacks(tmp_path)
    blocks = starfile.read(tmp_path / "particles.star")
    for given in (blocks, starfile.read(path), blocks["particles"]):
        particles = open_particles(given, pixel_size=4)
        assert_close(particles.read_tilts(1).images, stack(1))
        assert particles.premultiplied
        assert bool(particles.warnings) == (given is blocks["particles"])


@pytest.mark.parametrize("given", [7, b"p.star", {"particles": [1]}, pd.DataFrame({"a b": [1]})])
def test_what_is_no_table(given):
    with pytest.raises(InputError, match="the table"):
        open_particles(given)
