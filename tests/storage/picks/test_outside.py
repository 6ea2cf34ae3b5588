import numpy as np
import pytest
from storage.projects import SHAPE, voxels, write_tomograms, xyz
from storage.small_files import loop, read_all

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

PLACES = np.random.default_rng(0).uniform(0, np.array(SHAPE[::-1]) - 1, (60, 3))


def open_text(folder, places, **options):
    write_tomograms(folder)
    np.savetxt(folder / "TS_01.txt", places)
    return open_particles(folder / "TS_01.txt", **options)


@pytest.mark.parametrize("size", [12, 13, 64])
def test_box_that_sticks_out_is_filled_with_its_mean(tmp_path, size):
    picks = open_text(tmp_path, [[39, 2, 10], [40, 2, 10], [20, 15, 10]]).with_box(size)
    assert picks.left_out == {1: "outside the tomogram"}
    assert picks.warnings[0].startswith("1 picks")
    padded = np.pad(voxels(), size, constant_values=np.nan)
    for box, centre in zip(read_all(picks), [(10, 2, 39), (10, 15, 20)], strict=True):
        part = padded[tuple(slice(c + size - size // 2, c + 2 * size - size // 2) for c in centre)]
        np.testing.assert_allclose(box, np.nan_to_num(part, nan=np.nanmean(part)), rtol=1e-6)


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        (PLACES * 4, "divided by 4, .*binning"),
        (PLACES * 8, "divided by 8, .*in Å"),
        (PLACES * 40, "divided by about 3"),
        (PLACES - [20, 15, 10], "voxels from the centre"),
        (np.array([[5, 5, 25]] * 3), "y and z swapped"),
    ],
)
def test_cause_is_named_when_most_are_outside(tmp_path, places, cause):
    with pytest.raises(InputError, match=rf"TS_01\.txt .*outside.*{cause}"):
        open_text(tmp_path, places, skip_bad=True)


def test_picks_in_one_corner(tmp_path):
    assert open_text(tmp_path, PLACES).warnings == []
    assert "one corner" in open_text(tmp_path, PLACES / 2).warnings[0]


def test_picks_of_one_voxel_are_one_volume(tmp_path):
    ids = open_text(tmp_path, [[5, 5, 5], [6, 5, 5], [5.2, 5, 5]]).facts.volume_ids
    assert ids[0] == ids[2] != ids[1]


def test_box_limits(tmp_path):
    with pytest.raises(InputError, match="--box must be 12 to 512"):
        open_text(tmp_path, PLACES, box=4)


@pytest.mark.parametrize("count", [3, 60])
def test_voxels_given_as_pixels_of_the_tilt_series(tmp_path, count):
    def warnings(places):
        (tmp_path / "p.star").write_text(loop("", TomoName="TS_01", **xyz("Coordinate{}", places)))
        return open_particles(tmp_path / "p.star").warnings

    write_tomograms(tmp_path)
    assert warnings(4 * PLACES[:count]) == []
    (warning,) = warnings(PLACES[:count])
    assert "binning is 4." in warning
