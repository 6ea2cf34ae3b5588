"""Each fault is put into a good result, which must then name it and not ask for more particles."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from molecules import random_rotations
from scipy.spatial.transform import Rotation

from aspire_orbit.diagnosis.findings import Finding
from aspire_orbit.initial_model.evidence import Evidence
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.pipeline.solving import from_poses
from aspire_orbit.refinement.mask import SphericalMask, voxel_points
from aspire_orbit.refinement.overflow import Overflow
from aspire_orbit.validation import advice
from aspire_orbit.validation.causes import Cause, codes_of
from aspire_orbit.validation.refined import Verdict
from aspire_orbit.validation.symptoms import commonest_view

N = 600
FULL = Evidence(agreement=0.95, held_back_score=10.0, held_back_gain=3.0)
LIKELY = replace(FULL, agreement=0.3, is_sound=False)
NOTHING = Evidence(agreement=0.2, held_back_score=0.3, held_back_gain=0.05, is_sound=False)
RNG = np.random.default_rng(0)
SPINS = Rotation.from_euler("z", RNG.uniform(0, 7, (N, 1)))
ONE_VIEW = (SPINS * Rotation.from_rotvec(RNG.normal(0, 0.2, (N, 3)))).as_matrix()
ALONG_X, ALONG_Z = (Overflow(0.5, axis, 0.9) for axis in np.eye(3)[[0, 2]])
FAULTS = {
    "off_centre": {"shifts": RNG.normal(0, 3, (N, 3))},
    "false_picks": {"scores": np.where(np.arange(N) < N / 5, 5.0, -5.0)},
    "one_view": {"rotations": ONE_VIEW},
    "tight_box": {"diameter": 20.0},
    "filament": {"overflow": ALONG_X, "diameter": 20.0},
    "several_molecules": {"second": 0.4},
}


@pytest.fixture
def causes(tomo_run):
    """Of N centred picks in all orientations, whose half maps share nothing past the search."""
    refined = tomo_run[0].refiner.core.result

    def judge(evidence, diameter=14.0, second=None, overflow=None, n=N, **changes):
        found, rows = refined.classes[0], np.zeros(n, int)
        poses = {name: values[rows] for name, values in vars(refined.poses).items()}
        poses |= {"rotations": Rotation.random(n, 0).as_matrix(), "scores": np.full(n, 5.0)}
        maps = replace(
            found.maps,
            shape_fsc=np.where(np.arange(len(found.maps.fsc)) <= 5, 0.99, 0),
            diameter=diameter,
            overflow=overflow or found.maps.overflow,
        )
        result = replace(
            refined,
            classes=[replace(found, maps=maps, evidence=evidence)],
            poses=replace(refined.poses, **poses | changes),
            report=replace(refined.report, second_molecule=second),
            diameter=diameter,
            search_resolution=5,
        )
        return codes_of(Verdict.of(result, 0, True, False).doubts)

    return judge


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(causes, cause):
    assert causes(LIKELY, **FAULTS[cause]) == [cause]


@pytest.mark.parametrize("cause", ["off_centre", "false_picks", "one_view", "tight_box"])
def test_with_such_a_fault_starts_that_agree_are_not_enough(causes, cause):
    assert causes(FULL) == []
    assert causes(FULL, **FAULTS[cause]) == [cause]


def test_a_map_that_is_smeared_along_its_one_view_is_no_filament(causes):
    assert causes(LIKELY, rotations=ONE_VIEW, overflow=ALONG_Z) == ["one_view"]


@pytest.mark.parametrize(
    ("evidence", "n", "cause"),
    [
        (LIKELY, N, "too_few_particles"),
        (NOTHING, 60, "too_few_particles"),
        (NOTHING, N, "not_converged"),
        (LIKELY, 10000, "not_converged"),
        (replace(LIKELY, has_rival=True), N, "not_converged"),
    ],
)
def test_more_particles_are_asked_for_only_if_they_would_help(causes, evidence, n, cause):
    assert causes(evidence, n=n) == [cause]


def test_a_handful_of_picks_is_too_few_whatever_their_map_looks_like(causes):
    assert causes(LIKELY, n=40, **FAULTS["tight_box"]) == ["too_few_particles"]
    assert causes(LIKELY, n=40, rotations=ONE_VIEW[:40]) == ["one_view"]


def test_only_a_map_that_explains_the_particles_needs_no_other_evidence(causes):
    assert causes(replace(LIKELY, explained=0.9)) == []
    assert causes(replace(LIKELY, explained=0.5)) == ["too_few_particles"]


@pytest.mark.parametrize("group", ["C1", "D2", "D7"])
def test_uniform_views_are_as_common_as_chance(group):
    views = np.asarray(random_rotations(500))[:, 2]
    share, chance = commonest_view(views, Symmetry(group).rotations)
    assert share == pytest.approx(chance, abs=0.08)


@pytest.mark.parametrize("shape", ["rod", "sheet", "arm"])
def test_only_a_rod_leaves_the_box_at_both_ends(shape):
    points, axis = voxel_points(24), np.array([1, 2, 2]) / 3
    along = points @ axis
    is_rod = np.vecdot(points, points) - along**2 < 9
    density = {"rod": is_rod, "sheet": abs(along + 3) < 2, "arm": is_rod & (along > -3)}[shape]
    halves = density + np.random.default_rng(0).normal(0, 0.1, (2, 24, 24, 24))
    overflow = Overflow.of(halves, SphericalMask.of(halves, 18).axis)
    assert abs(overflow.axis @ axis) > 0.95
    assert (overflow.at_ends > 0.6) == (shape == "rod")


def test_a_fault_of_the_list_comes_first_and_silences_guesses(tomo_run):
    solved = from_poses(tomo_run[0].refiner.core.result, tomo_run[0].moments.core)
    assert solved.with_faults([]).classes[0].doubts == []
    solved = solved.with_doubt(advice.NO_SIGNAL).with_doubt(advice.DARK_PROTEIN)
    (judged,) = solved.with_faults([Finding("ctf", "The rings differ.", "Refit.")]).classes
    assert codes_of(judged.doubts) == ["ctf", "dark_protein"]
    assert judged.expected_correlation == 0


def test_the_manual_lists_every_cause():
    page = (Path(__file__).parents[2] / "docs/causes.md").read_text(encoding="utf-8")
    assert [cause for cause in Cause if f"| `{cause}` |" not in page] == []
