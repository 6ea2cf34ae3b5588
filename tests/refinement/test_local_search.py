"""Newton steps from a pose near the true one."""

import numpy as np
import pytest
from likelihood_cases import boxes_case
from molecules import degrees_between
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.refinement.local_search import PoseOptimiser


def test_a_local_search_finds_the_pose_and_knows_its_error():
    case = boxes_case()
    source, batch, model = case.source, case.observations, case.model
    lattice = Lattice(20, model.basis.limit)
    cells = lattice.spectrum_of(model.basis.grid.volume_of(model.maps[0]))[None]
    nudges = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.06, (64, 3))).as_matrix()
    optimiser = PoseOptimiser(cells, lattice.scale, batch, len(batch.waves), model.shift_sigma)
    pairs = np.c_[np.arange(64), np.zeros(64, int)]
    found = optimiser.maximise(pairs, source.matrices @ nudges, source.shifts / 20 + 0.01)
    errors = np.radians(degrees_between(found.rotations, source.matrices))
    assert np.sqrt(np.mean(errors**2) / 3) == pytest.approx(
        np.sqrt(found.angular_variances.mean()), rel=0.4
    )
    assert np.std(20 * found.shifts - source.shifts) < 0.12
