"""The E step on boxes, against the likelihood as it is defined."""

import numpy as np
import pytest
from likelihood_cases import boxes_case, plain_terms
from molecules import degrees_between


def test_the_e_step_gives_the_likelihood_of_its_poses():
    case = boxes_case()
    found = case.projector(case.model).posterior(case.batch, case.priors)
    assert np.median(degrees_between(found.one_sample(0)[0], case.source.matrices)) < 8
    volume = case.model.basis.grid.volume_of(case.model.maps[0])
    rotations, shifts = found.rotations[:, 0], found.shifts[:, 0]
    spreads = np.ptp(rotations, axis=1).sum((1, 2)) + np.ptp(shifts, axis=1).sum(1)
    for i in np.argsort(spreads, kind="stable")[:2]:
        expected = plain_terms(volume, case.observations, i, rotations[i, 0], shifts[i, 0])
        assert (found.matches[i, 0], found.powers[i, 0]) == pytest.approx(expected, rel=0.04)
