"""Particles with their true model and their E step, and the likelihood as it is defined."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from molecules import TOMO, molecule

from aspire_orbit import SecondMomentSource, VolumeSimulation
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.likelihood.expectation import Batch, Expectation
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.samples import Observations
from aspire_orbit.source.base import VolumeSource


@dataclass(frozen=True)
class Case:
    source: VolumeSource
    expectation: Expectation
    observations: Observations
    batch: Batch
    model: Model

    @classmethod
    def of(cls, source, measurement, volume, shift_sigma):
        """For particles of `volume`, whose shifts have this spread in voxels."""
        observer, expectation = SearchSetup(18, 18).build(source, measurement, False)
        basis = expectation.basis
        (observations,) = observer.observe(source, basis.limit)
        model = Model.initial(basis, basis.grid.signal_of(volume / observer.unit))
        model = replace(model, shift_sigma=shift_sigma / source.L)
        return cls(source, expectation, observations, expectation.prepare(observations), model)

    @property
    def priors(self):
        return ParticlePriors.flat(len(self.batch))

    def projector(self, model):
        return self.expectation.projector(model, Sampling.suited_to(model.basis, 64, self.priors))

    def expect(self, model):
        return self.projector(model).expect(self.batch, self.priors)


@cache
def boxes_case():
    source = VolumeSimulation(molecule(), 64, "uniform", voxel_snr=0.3, **TOMO)
    measurement = SecondMomentSource(source, FourierBessel(20, 2, 3)).core.measurement
    return Case.of(source, measurement, molecule(), 0.7)


def _axis_waves(waves, size):
    """For x, y and z, the `(P, size)` factors of exp(-2πi k·r) on the voxels."""
    return np.exp(-2j * np.pi * waves.T[..., None] * (np.arange(size) - size // 2) / size)


def fourier_sum(volume, waves):
    """`(P,)` the unitary Fourier transform of a map, at `(P, 3)` waves in cycles a box."""
    size = len(volume)
    x, y, z = _axis_waves(waves, size)
    planes = (z @ volume.reshape(size, -1)).reshape(-1, size, size)
    return np.einsum("pyx,py,px->p", planes, y, x) / size**1.5


def plain_terms(volume, observations, i, rotation, shift):
    """Σ Re(z x̄) and Σ W |x|² of particle `i`, from the Fourier sum itself."""
    waves = observations.waves
    spectrum = fourier_sum(volume, waves @ rotation) * np.exp(2j * np.pi * waves @ shift)
    match = np.vdot(spectrum, observations.values[i]).real
    return match, observations.weights[i] @ abs(spectrum) ** 2


def adjoint_sum(values, waves, size):
    """The real map y for which Σ y · map is Σ Re(values x̄), where x is the map's `fourier_sum`."""
    x, y, z = _axis_waves(waves, size)
    planes = (y[:, :, None] * x[:, None]).reshape(len(waves), -1)
    return ((z.T * values.conj()) @ planes).real.reshape(size, size, size) / size**1.5
