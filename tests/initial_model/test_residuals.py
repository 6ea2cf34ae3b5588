"""What the map leaves of its particles, against boxes that hold the same noise and nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import molecule

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.initial_model.em import run_em
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset, read_batch
from aspire_orbit.initial_model.residuals import empty_pick_penalty
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.workers import Workers


def test_the_penalty_is_what_the_likelihood_ratio_lacks_on_noise():
    n, volume = 256, molecule()
    variance = np.mean(volume**2) / 0.003
    source = VolumeSimulation(volume, n, "uniform", noise_variance=variance)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    setup, order, priors = SearchSetup(18, 18), np.arange(n), ParticlePriors.flat(n)
    observer, expectation = setup.build(source, measurement, False)
    cache, basis = (
        ParticleCache(source, setup, observer, expectation, order, priors),
        expectation.basis,
    )
    model = Model.initial(basis, basis.grid.signal_of(volume / observer.unit))
    subset = Subset(cache, order, order[:0], Workers(1), lambda _: None)
    fit = run_em(subset, replace(model, shift_sigma=0.01))

    empty = VolumeSimulation(1e-6 * volume, n, "uniform", noise_variance=variance, seed=1)
    batch = read_batch(empty, observer, expectation, priors)
    # With no map to subtract, the residuals are z itself.
    unposed = np.tile(np.eye(3), (n, 1, 1)), np.zeros((n, 3))
    noise = expectation.residuals(batch, model, *unposed, np.zeros(n))
    # The log ratio is Gaussian on noise, so the log of its mean is its mean plus half its variance.
    log_mean = (noise.var(0) - basis.information) @ fit.model.maps[0] ** 2 / 2
    assert -3 < log_mean < -1
    assert empty_pick_penalty(fit) == pytest.approx(-log_mean, rel=0.3)
