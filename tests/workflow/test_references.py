"""The particles decide a reference's contrast, and a reference alone makes no reliable map."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import TOMO, molecule

from aspire_orbit import VolumeSimulation, reconstruct
from aspire_orbit.basis.grids import soft_ball
from aspire_orbit.validation.refined import Verdict

HOLLOW = molecule() * (1 - soft_ball(20, 6, 2)) + 0.2 * molecule().max() * (
    soft_ball(20, 9, 2) - soft_ball(20, 6.5, 2)
)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_particles_decide_the_contrast_of_a_hollow_reference(sign):
    source = VolumeSimulation(HOLLOW, 120, "uniform", voxel_snr=0.5, **TOMO)
    result = reconstruct(source, reference=sign * HOLLOW, ell_max=2, shells=3)
    assert result.reliable
    assert result.summary["n_particles"] >= 118
    assert np.corrcoef(result.maps[0, 0].ravel(), HOLLOW.ravel())[0, 1] > 0.9
    assert any("it was inverted" in text for text in result.summary["warnings"]) == (sign < 0)


def test_a_map_that_nearly_every_pick_rejects_is_not_reliable(tomo_run):
    found = tomo_run[0].refiner.core.result
    scores = np.where(np.arange(len(found.poses.scores)) < 5, 10.0, -10.0)
    verdict = Verdict.of(replace(found, poses=replace(found.poses, scores=scores)), 0, True, False)
    assert verdict.expected_correlation == 0
    assert "Only 5 of the 200 picks fit the map" in verdict.doubts[0].message
