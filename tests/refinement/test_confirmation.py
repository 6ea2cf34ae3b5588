"""Further starts for a map that no other start has repeated."""

import numpy as np
import pytest
from molecules import TOMO, molecule

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.refinement.confirmation import repeat
from aspire_orbit.refinement.contest import AGREED, Trial
from aspire_orbit.refinement.discovery import Support
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import Pool
from aspire_orbit.refinement.priors import Guides
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.workers import Workers


@pytest.mark.parametrize(("seed", "is_theirs"), [(0, True), (5, False)])
def test_starts_repeat_the_particles_map_and_rival_another(seed, is_theirs):
    source = VolumeSimulation(molecule(), 160, "uniform", voxel_snr=0.2, **TOMO)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    setting, order = Setting(18, 18), np.arange(160)
    pool = Pool(source, setting, setting.build(source, measurement, False), order, Guides.none(160))
    trial = Trial(pool, order[20:], order[:20], Workers(1), lambda _: None)
    model = Model.of(pool.frame.basis.signal_of(molecule(seed=seed)), 0.9)
    support = Support(agreement=0.3)
    repeat(trial, model, [support], 0)
    assert (support.agreement >= AGREED, support.has_rival) == (is_theirs, not is_theirs)
