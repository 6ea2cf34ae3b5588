"""What the map leaves of its particles, against boxes that hold the same noise and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import molecule

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import Pool, load
from aspire_orbit.refinement.priors import Guides
from aspire_orbit.refinement.residuals import handicap
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.refinement.settling import settle
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.workers import Workers


def test_the_handicap_is_what_the_likelihood_ratio_lacks_on_noise():
    n, volume = 256, molecule()
    variance = np.mean(volume**2) / 0.003
    source = VolumeSimulation(volume, n, "uniform", noise_variance=variance)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    setting, order = Setting(18, 18), np.arange(n)
    observer, frame = built = setting.build(source, measurement, False)
    pool = Pool(source, setting, built, order, Guides.none(n))
    model = Model.of(frame.basis.signal_of(volume / observer.unit), 0.9)
    settled = settle(pool, replace(model, shift_sigma=0.01), order, None, Workers(1), lambda _: 0)

    empty = VolumeSimulation(1e-6 * volume, n, "uniform", noise_variance=variance, seed=1)
    noise = frame.expand(load(empty, observer, frame, Guides.none(n)), np.zeros(n, int))
    # The log ratio is Gaussian on noise, so the log of its mean is its mean plus half its variance.
    signal = settled.model.signals[0]
    log_mean = (noise.var(1) - shells_of(frame).curvatures) @ signal**2 / 2
    assert -3 < log_mean < -1
    assert handicap(settled) == pytest.approx(-log_mean, rel=0.3)
