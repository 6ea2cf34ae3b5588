"""`viewer.star`, read with starfile and SciPy in the way that the viewers read it."""

import numpy as np
import pytest
import starfile
from scipy.spatial.transform import Rotation
from storage import projects
from storage.projects import angles, assert_close, euler, xyz
from storage.small_files import loop, write_boxes, write_list

from aspire_orbit import storage
from aspire_orbit.storage.results.viewer_list import has_viewer_list, write_viewer_list

TURN, SHIFT, ROTATION = (20, 50, -70), np.array([3.0, -5.0, 7.0]), euler(10, 70, -40)
POSED = angles("TomoSubtomogram", TURN) | xyz("Origin{}Angst", [1, 2, -3])


def viewed(path, **options):
    """The second particle's row, its place in Å from the corner, and its rotation."""
    particles = storage.open_particles(path, **options)
    write_viewer_list(particles, projects.found_poses([1]), path.parent)
    rows = starfile.read(path.parent / "viewer.star")
    assert not rows.filter(regex="rlnTomo|Origin").columns.any()
    place = rows.filter(like="rlnCoordinate").values[0] * rows.rlnImagePixelSize[0]
    pose = Rotation.from_euler("ZYZ", rows.filter(like="rlnAngle").values[0], degrees=True)
    return rows.iloc[0], place, pose.inv().as_matrix()


def test_a_pick_lies_where_its_box_was_cut_less_its_shift(tmp_path):
    projects.write_tomograms(tmp_path)
    picks = xyz("CenteredCoordinate{}Angst", [17, -16, 8]) | POSED
    (tmp_path / "picks.star").write_text(loop("particles", TomoName=["TS_01", "TS_02"], **picks))
    row, place, rotation = viewed(tmp_path / "picks.star")
    assert_close(place, 8 * np.array([22, 13, 11]) - SHIFT)
    assert_close(rotation, ROTATION)
    assert row.rlnMicrographName == str(tmp_path / "tomograms/TS_02.mrc")
    assert (row.rlnOrbitTomogramNumber, row.rlnImagePixelSize) == (2, 8)


def test_a_stack_counts_voxels_of_the_binned_tomogram_from_its_corner(tmp_path):
    path = projects.write_stacks(tmp_path, particles=POSED, tomograms={"TomoTomogramBinning": 5})
    row, place, rotation = viewed(path)
    assert_close(place, np.array([500, 400, 250]) - SHIFT)
    assert_close(rotation, ROTATION)
    assert (row.rlnMicrographName, row.rlnImagePixelSize) == ("TS_1", 10)


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_box_that_was_cut_turned_gets_its_whole_pose(tmp_path, is_centred):
    write_boxes(tmp_path, names := ["1.mrc", "2.mrc"])
    places = xyz("Coordinate{}", [80, 32, 40])  # In the boxes' pixels of 2.5 Å.
    places = xyz("CenteredCoordinate{}Angst", [40, -40, 20]) if is_centred else places
    path = write_list(tmp_path / "boxes.star", names, TomoName="TS_02", **places, **POSED)
    if is_centred:
        assert not has_viewer_list(storage.open_particles(path))
        projects.write_tomograms(tmp_path)
        files = "_rlnTomoParticlesFile boxes.star\n_rlnTomoTomogramsFile tomograms.star\n"
        (path := tmp_path / "set.star").write_text(f"data_\n{files}")
    _, place, rotation = viewed(path)
    assert_close(place, [200, 80, 100] - euler(*TURN) @ SHIFT)
    assert_close(rotation, euler(*TURN) @ ROTATION)


def test_single_images_have_none(tmp_path):
    assert not has_viewer_list(storage.open_particles(projects.write_images(tmp_path)))
