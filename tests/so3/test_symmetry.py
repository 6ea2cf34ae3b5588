"""Point groups within each other."""

import numpy as np
import pytest
from molecules import random_rotations

from aspire_orbit.so3.symmetry import embedding, maximal_subgroups, point_group

AXIAL = [f"{kind}{fold}" for kind in "CD" for fold in (*range(2, 9), 12)]
NAMES = ["C1", *AXIAL, "T", "O", "I", "I1", "I2", "I3", "I4"]


def assert_lies_within(subgroup, group):
    frame = embedding(subgroup, group)
    np.testing.assert_allclose(frame @ frame.T, np.eye(3), atol=1e-6)
    assert np.linalg.det(frame) > 0
    assert abs((frame @ subgroup @ frame.T)[:, None] - group).max((2, 3)).min(1).max() < 1e-4


def descendants(name):
    return {name}.union(*map(descendants, maximal_subgroups(name)))


@pytest.mark.parametrize("name", NAMES)
def test_a_group_holds_its_maximal_subgroups_in_any_frame(name):
    group, (turn,) = point_group(name), random_rotations(1)
    for each in maximal_subgroups(name):
        assert len(point_group(each)) < len(group)
    for each in (name, *maximal_subgroups(name)):
        assert_lies_within(point_group(each), group)
        assert_lies_within(point_group(each), turn @ group @ turn.T)


@pytest.mark.parametrize(
    ("name", "subgroups"),
    [
        ("C1", ""),
        ("C7", "C1"),
        ("C12", "C1 C2 C3 C4 C6"),
        ("D2", "C1 C2"),
        ("D5", "C1 C2 C5"),
        ("D6", "C1 C2 C3 C6 D2 D3"),
        ("T", "C1 C2 C3 D2"),
        ("O", "C1 C2 C3 C4 D2 D3 D4 T"),
        ("I", "C1 C2 C3 C5 D2 D3 D5 T"),
    ],
)
def test_maximal_subgroups_lead_to_every_subgroup(name, subgroups):
    assert descendants(name) - {name} == set(subgroups.split())


@pytest.mark.parametrize(("first", "second"), [("C2", "C3"), ("D2", "C4"), ("O", "I"), ("T", "D6")])
def test_another_group_has_no_embedding(first, second):
    with pytest.raises(ValueError, match="not a subgroup"):
        embedding(point_group(first), point_group(second))
