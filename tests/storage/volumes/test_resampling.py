import mrcfile
import numpy as np
import pytest

from aspire_orbit.source.padding import fill_padding
from aspire_orbit.storage import Grid, write_resampled_map
from aspire_orbit.storage.volumes.resampling import axis_matrix, resampled, resampled_particle


def blob(grid, dimensions):
    axis = (np.arange(grid.size) - grid.size // 2) * grid.pixel_size
    places = np.meshgrid(*[axis] * dimensions, indexing="ij")
    return np.exp(
        -sum((each - at) ** 2 for each, at in zip(places, (6, -9, 3), strict=False)) / 128
    )


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("new", [Grid(32, 3.75), Grid(27, 3.3), Grid(48, 2.0), Grid(90, 1.5)])
def test_a_smooth_density_keeps_its_place_and_its_values(new, dimensions):
    old = Grid(60, 2.0)
    found = resampled(blob(old, dimensions), old, new, dimensions)
    np.testing.assert_allclose(found, blob(new, dimensions), atol=2e-4)


def test_fourier_cropping_aliases_nothing_and_keeps_noise_white():
    matrix = axis_matrix(Grid(100, 1.0), Grid(25, 4.0))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(25) / 4, atol=1e-6)
    assert abs(matrix @ np.cos(2 * np.pi * 13 * np.arange(100) / 100)).max() < 1e-5


@pytest.mark.parametrize("shape", [(3, 80, 80), (1, 80, 80, 80)])
def test_padding_is_still_known_after_cropping(shape):
    stored = np.random.default_rng(0).normal(5, 1, shape).astype("f4")
    stored[0, :20] = 0
    shares = fill_padding(resampled_particle(stored, Grid(80, 1), Grid(20, 4), len(shape) - 1))
    np.testing.assert_allclose(shares, [0.75, 1, 1][: len(shares)])


def test_a_map_written_by_sections_is_the_resampled_map(tmp_path):
    old, new = Grid(24, 4.0), Grid(70, 1.5)
    write_resampled_map(tmp_path / "map.mrc", blob(old, 3), old, new)
    assert mrcfile.validate(tmp_path / "map.mrc")
    with mrcfile.open(tmp_path / "map.mrc") as file:
        assert file.voxel_size.z == 1.5
        np.testing.assert_allclose(file.data, blob(new, 3), atol=2e-4)
