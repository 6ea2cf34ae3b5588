"""Which starts count, and which point group the held-back particles bear out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from micrographs import simulate_images
from molecules import molecule, random_rotations
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model import selection, tuning
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset
from aspire_orbit.initial_model.point_groups import relaxed_to_subgroups, with_higher_symmetry
from aspire_orbit.initial_model.schedule import Schedule
from aspire_orbit.initial_model.scoring import held_back_score
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.initial_model.selection import Selection, Start
from aspire_orbit.initial_model.sgd import Outcome, run_sgd
from aspire_orbit.initial_model.starts import expanded
from aspire_orbit.initial_model.symmetry_axes import apparent_symmetry
from aspire_orbit.likelihood.maps import rotated
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.source.images import AspireImages
from aspire_orbit.workers import Workers

COUNT, HELD_BACK = 256, 96


def subset_and_model(volume, rotations=None):
    """Images of a map, and that map on their grey scale."""
    images = simulate_images(20, COUNT, snr=2, shift=0.3, pixel_size=10.0, volume=volume)
    if rotations is not None:
        images = images.update(rotations=rotations.swapaxes(1, 2))
    source, setup, order = AspireImages(images.cache()), SearchSetup(18, 18), np.arange(COUNT)
    observer, expectation = setup.build(source, None, False)
    particles = ParticleCache(
        source, setup, observer, expectation, order, ParticlePriors.flat(COUNT)
    )
    subset = Subset(particles, order[HELD_BACK:], order[:HELD_BACK], Workers(1), lambda _: None)
    basis = expectation.basis
    model = Model.initial(basis, expanded(basis, volume))
    found = particles.expect(model, subset.training, tuning.SGD_SHIFTS).posterior
    return subset, replace(model, maps=model.maps * found.matches.sum() / found.powers.sum())


@cache
def dimer_of_dimers(flaw=0.0):
    """D2, but for this share of a molecule that has only C2."""
    return subset_and_model((1 - flaw) * molecule(symmetry="D2") + flaw * molecule(symmetry="C2"))


def start_from(subset, model, group="C1"):
    symmetry, basis = Symmetry(group), model.basis
    model = model.with_class(0, symmetry.symmetrise(basis.layout, model.maps[0]), symmetry)
    schedule, rng = Schedule.constant(basis.resolution), np.random.default_rng(0)
    result = run_sgd(subset, model, subset.training, tuning.RELAXATION, schedule, rng, map)
    return Start(group, True, 0.0, subset, result, held_back_score(subset, result.model))


def test_a_start_that_piles_the_images_on_one_view_is_stopped():
    spins = Rotation.from_rotvec(np.linspace(0, 2 * np.pi, COUNT)[:, None] * [0, 0, 1])
    start = start_from(*subset_and_model(molecule(), spins.as_matrix() @ random_rotations(1)))
    assert start.sgd.outcome is Outcome.PILED
    assert len(start.sgd.trace) == 1
    assert not start.is_sound


def test_the_agreement_of_two_weak_starts_does_not_count():
    start = start_from(*dimer_of_dimers())
    assert start.is_sound

    def agreement(*strengths):
        starts = (replace(start, name=str(i), is_strong=s) for i, s in enumerate(strengths))
        return selection._ranked(tuple(starts), selection._Correlations()).agreement

    assert agreement(False, False) == 0
    assert min(agreement(False, True), agreement(True, False)) > 0.99


@pytest.mark.parametrize(("flaw", "group"), [(0.0, "D2"), (0.6, "C2")])
def test_a_winner_ends_in_the_subgroup_that_the_particles_have(flaw, group):
    start = start_from(*dimer_of_dimers(flaw), "D2")
    assert start.is_sound
    relaxed = relaxed_to_subgroups(Selection((start,), start, 1.0, False), 0)
    assert relaxed.best.model.symmetries == (Symmetry(group),)
    assert relaxed.best.is_sound


def test_a_true_group_is_imposed_from_any_frame():
    subset, model = dimer_of_dimers()
    turned = model.reoriented(rotated(model.basis, model.maps[0], random_rotations(1)[0])[None])
    assert with_higher_symmetry(subset, turned, 0, 0.0).symmetries == (Symmetry("D2"),)


def test_a_pseudo_symmetry_is_not_imposed():
    subset, model = dimer_of_dimers(0.22)
    model = replace(model, symmetries=(Symmetry("C2"),))
    assert apparent_symmetry(model, 0, tuning.TESTED_SYMMETRY_CORRELATION)[0].name == "D2"
    assert with_higher_symmetry(subset, model, 0, 0.0) is model
