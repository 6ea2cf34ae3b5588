"""What must vouch for a refined map, on a good one whose evidence is taken away."""

from dataclasses import replace

import pytest

from aspire_orbit.initial_model.evidence import Evidence
from aspire_orbit.validation.refined import Verdict

FULL = Evidence(agreement=0.95, held_back_score=10.0, held_back_gain=3.0)
RESTLESS, LONELY, WEAK = {"is_sound": False}, {"agreement": 0.3}, {"held_back_gain": 0.6}


@pytest.mark.parametrize(
    ("lacks", "cause"),
    [
        ({}, None),
        (RESTLESS, None),
        (LONELY, None),
        (WEAK, None),
        (RESTLESS | LONELY, "other tests do not confirm it"),
        (RESTLESS | WEAK, "does not converge"),
        (LONELY | WEAK, "does not converge"),
        (LONELY | {"has_rival": True}, "different maps"),
        (RESTLESS | {"held_back_score": 1.0}, "other tests do not confirm it"),
    ],
)
def test_one_piece_of_evidence_may_be_missing_but_not_two(tomo_run, lacks, cause):
    refined = tomo_run[0].refiner.core.result
    found = replace(refined.classes[0], evidence=replace(FULL, **lacks))
    # The box is too small to reach past the search, so the test begins at a lower shell.
    verdict = Verdict.of(replace(refined, classes=[found], search_resolution=5), 0, True, False)
    assert verdict.is_confirmed == (cause is None)
    if cause:
        assert verdict.expected_correlation == 0 and cause in verdict.doubts[0].message


@pytest.mark.parametrize(("search_resolution", "is_confirmed"), [(5, True), (10, False)])
def test_on_a_membrane_the_halves_must_agree_past_the_search(
    tomo_run, search_resolution, is_confirmed
):
    refined = replace(tomo_run[0].refiner.core.result, search_resolution=search_resolution)
    free = replace(refined.classes[0], evidence=FULL)
    sheet = replace(free.maps.overflow, at_ends=0.0)
    bound = replace(free, maps=replace(free.maps, is_on_membrane=True, overflow=sheet))
    verdicts = [Verdict.of(replace(refined, classes=[c]), 0, True, False) for c in (free, bound)]
    assert [each.is_confirmed for each in verdicts] == [True, is_confirmed]
    assert is_confirmed or verdicts[1].doubts[0].code == "membrane"
