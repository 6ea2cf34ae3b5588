"""The diameter holds the molecule with little to spare, whatever its shape."""

import numpy as np
import pytest
from scipy import ndimage

from aspire_orbit.source.extent import Extent

SIZE = 32
GRID = np.stack(np.meshgrid(*[np.arange(SIZE) - SIZE // 2] * 3, indexing="ij"), -1)
RADII = np.linalg.norm(GRID, axis=-1)
DIAMETERS = {"solid": 16, "hollow": 20, "long": 22, "mixture": 22}


def molecule(shape, index, rng):
    points = GRID - rng.normal(0, 0.5, 3)
    radii, radius = np.linalg.norm(points, axis=-1), DIAMETERS[shape] / 2
    if shape == "hollow":
        return (radii < radius) & (radii > 0.7 * radius)
    if shape == "long":
        axis = rng.normal(size=3)
        along = points @ axis / np.linalg.norm(axis)
        return (radii < radius) & (radii**2 - along**2 < 4.5**2)
    return radii < (7 if shape == "mixture" and index % 3 else radius)


def particles(shape, dimensions, n=90, halo=0.7, noise=0.7):
    rng = np.random.default_rng(0)
    clean = np.array([molecule(shape, index, rng) for index in range(n)], np.float32)
    if dimensions == 2:
        clean = clean.sum(1) / 4
    clean -= halo * ndimage.gaussian_filter(clean, (0, *[2.5] * dimensions))
    return clean + noise * rng.standard_normal(clean.shape, np.float32)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("halo", [0, 0.7])
@pytest.mark.parametrize("shape", DIAMETERS)
def test_the_diameter_holds_the_molecule_bright_or_dark(shape, halo, dimensions):
    stack = particles(shape, dimensions, 300 if dimensions == 2 else 60, halo)
    bright, dark = Extent.of(stack), Extent.of(-stack)
    # With no halo there is no trough to end the flank, and the mask errs on the wide side.
    assert 0.97 < bright.diameter / DIAMETERS[shape] < (1.35 if halo else 1.5)
    assert bright.is_clear
    assert bright.sign == 1
    assert dark.is_dark
    assert dark.diameter == pytest.approx(bright.diameter)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_noise_is_not_clear_and_gets_a_wide_mask(dimensions):
    found = Extent.of(np.random.default_rng(0).normal(size=(40, *[SIZE] * dimensions)))
    assert not found.is_clear
    assert found.diameter >= 0.7 * SIZE


def test_a_round_mask_is_not_taken_for_the_edge():
    boxes = particles("solid", 3, 40)
    masked = Extent.of(boxes * (RADII < 14))
    assert masked.diameter == pytest.approx(Extent.of(boxes).diameter, rel=0.1)


def test_a_molecule_that_fills_its_box_gets_the_whole_box():
    found = Extent.of(particles("mixture", 3, 120)[::3, 4:-4, 4:-4, 4:-4])
    assert found.sign == 1
    assert found.diameter > 22


def test_flat_boxes_tell_nothing():
    assert not Extent.of(np.zeros((3, 8, 8, 8))).is_clear
