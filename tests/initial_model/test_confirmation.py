"""Further starts for a map that no other start has repeated."""

import numpy as np
import pytest
from molecules import TOMO, molecule

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.initial_model.confirmation import confirm
from aspire_orbit.initial_model.evidence import Evidence
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.initial_model.tuning import SAME_START
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.workers import Workers


@pytest.mark.parametrize(("seed", "is_theirs"), [(0, True), (5, False)])
def test_starts_repeat_the_particles_map_and_rival_another(seed, is_theirs):
    source = VolumeSimulation(molecule(), 160, "uniform", voxel_snr=0.2, **TOMO)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    setup, order = SearchSetup(18, 18), np.arange(160)
    built = setup.build(source, measurement, False)
    cache = ParticleCache(source, setup, *built, order, ParticlePriors.flat(160))
    subset = Subset(cache, order[20:], order[:20], Workers(1), lambda _: None)
    basis = cache.expectation.basis
    model = Model.initial(basis, basis.grid.signal_of(molecule(seed=seed)))
    (evidence,), _ = confirm(subset, model, (Evidence(agreement=0.3),), 0)
    assert (evidence.agreement >= SAME_START, evidence.has_rival) == (is_theirs, not is_theirs)
