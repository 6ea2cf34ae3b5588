"""The few choices from which a search's noise model, basis and E step follow."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.expectation_so3 import SO3Expectation
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.sampling import search_resolution
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.observer import Observer
from aspire_orbit.source.base import VolumeSource


@dataclass(frozen=True)
class SearchSetup:
    """A checkpoint holds this in place of the noise model and the E step, which it rebuilds."""

    diameter: float
    """Of the spherical mask, in voxels."""
    smallest: float
    """The diameter of the smallest molecule, which decides the resolution."""
    noise_sample: tuple[int, ...] = ()
    """The positions of the picks in which the noise is measured. By default all."""

    def build(
        self, source: VolumeSource, measurement: Measurement | None, is_inverted: bool
    ) -> tuple[Observer, Expectation]:
        quiet = source[np.array(self.noise_sample)] if self.noise_sample else source
        observer, sample = Observer.of(quiet, measurement, is_inverted, self.diameter)
        limit = search_resolution(source.L, self.diameter, self.smallest, source.pixel_size)
        basis = MapBasis.measured(sample, source.L, self.diameter, limit)
        return observer, SO3Expectation(basis, not any(b.waves[:, 2].any() for b in sample))

    def with_smaller_molecule(self, diameter: float, positions: np.ndarray) -> "SearchSetup":
        """Extend the band for a smaller molecule, and re-estimate the noise from its picks."""
        sample = tuple(np.sort(positions[: tuning.NOISE_SAMPLE]).tolist())
        return replace(self, smallest=min(self.smallest, diameter), noise_sample=sample)
