"""The molecule's place and size in half maps, with and without a membrane."""

import numpy as np
import pytest
from molecules import molecule

from aspire_orbit.refinement.mask import SphericalMask

SIZE = 40
POINTS = np.moveaxis(np.indices((SIZE,) * 3)[::-1] - SIZE // 2, 0, -1)


def halves_of(volume):
    noise = np.random.default_rng(0).normal(0, 0.03 * volume.max(), (2, *volume.shape))
    return (volume + noise).astype(np.float32)


@pytest.mark.parametrize("radius", [25, 60, 1e4])
@pytest.mark.parametrize("normal", [(0, 0, 1), (0.6, -0.48, 0.64)])
def test_a_membrane_neither_widens_nor_moves_the_molecule(normal, radius):
    alone = np.pad(molecule(24), 8)
    depth = np.linalg.norm(POINTS + (radius + 11) * np.array(normal), axis=-1) - radius
    membrane = 0.4 * alone.max() * np.exp(-((abs(depth) - 2) ** 2) / 2)
    found = SphericalMask.of(halves_of(alone + membrane), 28)
    assert found.diameter <= SphericalMask.of(halves_of(alone), 28).diameter + 4
    assert np.linalg.norm(found.centre) * SIZE < 4


def test_a_membrane_is_no_part_of_the_shape():
    alone, normal, moved = np.pad(molecule(24), 8), np.array([0.6, -0.48, 0.64]), [3, -2, 1]
    depth = np.linalg.norm(POINTS + 40 * normal, axis=-1) - 29
    membrane = alone.max() * np.exp(-(depth**2) / 8)
    mask = SphericalMask.of(halves_of(alone + membrane), 28)
    volumes = np.roll([alone, membrane], [-m for m in moved], (3, 2, 1))
    is_inside = np.linalg.norm(POINTS, axis=-1) < 15
    left = mask.shape_of(volumes, np.array(moved) / SIZE)[:, is_inside]
    kept = left.var(1) / volumes[:, is_inside].var(1)
    assert kept[0] > 0.3 and kept[1] < 0.02


def test_a_molecule_that_fills_its_box_is_no_membrane():
    found = SphericalMask.of(halves_of(molecule(56)[8:-8, 8:-8, 8:-8]), 20)
    assert found.diameter > 0.9 * SIZE
    assert found.centre is None
