"""Comparing maps that lie in different poses."""

import numpy as np
import pytest
from likelihood_cases import boxes_case
from molecules import molecule, random_rotations

from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.likelihood.maps import aligned_correlation, correlation


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("shift", [(0, 0, 0), (1.0, -0.8, 0.5)])
def test_a_copy_is_found_in_any_pose_and_hand(is_mirrored, shift):
    basis, volume = boxes_case().model.basis, molecule()
    hand = np.roll(volume[::-1], 1, axis=0) if is_mirrored else volume
    posed = pose_volume(hand, random_rotations(1)[0], np.array(shift))
    first, second = map(basis.grid.signal_of, (posed, volume))
    assert correlation(basis, first, second) < 0.5
    assert aligned_correlation(basis, first, second, 0.99, are_centred=not any(shift)) > 0.95


def test_another_molecule_is_not_found():
    basis = boxes_case().model.basis
    first, second = (basis.grid.signal_of(molecule(seed=seed)) for seed in (0, 5))
    assert aligned_correlation(basis, first, second, 0.99) < 0.7
