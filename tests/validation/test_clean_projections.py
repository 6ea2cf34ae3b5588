"""A hundred projections with no noise, which is a user's first test."""

import mrcfile
import numpy as np
import pytest
from molecules import molecule

from aspire_orbit import VolumeSimulation, compare, reconstruct


@pytest.mark.parametrize(("pixel_size", "has_shells_past_search"), [(5, True), (10, False)])
def test_all_are_kept_and_the_map_is_reliable(tmp_path, pixel_size, has_shells_past_search):
    truth = molecule(24, seed=1)
    boxes = VolumeSimulation(truth, 100, voxel_snr=1e8, rotations="uniform", seed=1).volumes[:]
    mrcfile.write(tmp_path / "p.mrcs", boxes.asnumpy().sum(1), voxel_size=pixel_size)
    result = reconstruct(tmp_path / "p.mrcs", threads=1, ell_max=4, shells=4)
    summary, hands = result.summary, (truth, np.roll(truth[::-1], 1, 0))
    assert (summary["classes"][0]["beyond_search_score"] is not None) == has_shells_past_search
    assert (summary["reliable"], summary["causes"], summary["n_particles"]) == (True, [], 100)
    assert max(compare(result.maps[0, 0], hand).correlation for hand in hands) > 0.98
