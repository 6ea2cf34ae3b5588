"""How fine each start goes, and in which order the rounds are run."""

from dataclasses import replace

import pytest

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.budget import all_rounds
from aspire_orbit.initial_model.schedule import Schedule
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.symmetry import C1, Symmetry

BASIS = MapBasis(64, 32.0, 14, limit=26, coarse=14, weight_bands=4, nodes=(), node_weights=())


def test_the_resolution_rises_steadily_and_then_stays():
    shells = [Schedule(6, 10, 400).resolution_after(n) for n in (0, 99, 100, 250, 399, 400, 9000)]
    assert shells == [6, 6, 7, 8, 9, 10, 10]
    assert {Schedule.constant(7).resolution_after(n) for n in (0, 1, 9000)} == {7}


@pytest.mark.parametrize(("cycles", "last"), [(10, 20), (15, 26)])
def test_a_round_rises_to_its_cycles_or_to_the_limit_within_its_budget(cycles, last):
    schedule = Schedule.for_round(BASIS, tuning.Round((), 64, 1000, cycles))
    assert schedule.first < BASIS.coarse
    assert schedule.resolution_after(900) == schedule.last == last


@pytest.mark.parametrize(("cycles", "limit"), [(0, 26), (15, 14)])
def test_a_round_with_nowhere_to_rise_stays_at_the_coarse_resolution(cycles, limit):
    schedule = Schedule.for_round(replace(BASIS, limit=limit), tuning.Round((), 64, 1000, cycles))
    assert schedule.first == schedule.last == BASIS.coarse


@pytest.mark.parametrize("is_flat", [True, False])
def test_free_starts_come_first_then_polyhedral_dihedral_and_cyclic_ones(is_flat):
    rounds = all_rounds(is_flat, ())
    groups = [*dict.fromkeys(name for round_ in rounds for name in round_.groups)]
    assert groups[:4] == ["C1", "I", "O", "T"]
    assert "".join(name[0] for name in groups[4:]) == "DDDDDDCCCCCC"
    free = [i for i, round_ in enumerate(rounds) if set(round_.groups) == {"C1"}]
    assert free == ([0, 1, 4, 5] if is_flat else [0, 1, 2, 3])
    assert all((rounds[i].max_cycles > 0) == is_flat for i in free)


def test_a_given_group_joins_the_first_round_and_has_the_second_to_itself():
    first, second, *rest = all_rounds(True, (Symmetry("D3"), C1, Symmetry("D3")))
    assert first.groups == ("C1", "C1", "D3", "D3")
    assert set(second.groups) == {"D3"}
    assert rest == all_rounds(True, ())[1:]
