"""The few choices from which a search's noise model, basis and E step follow."""

from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.expectation_rings import RingExpectation
from aspire_orbit.likelihood.expectation_so3 import SO3Expectation
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.sampling import coarse_resolution, fine_resolution
from aspire_orbit.likelihood.tuning import OFFSET_RANGE, WIDE_OFFSET_RANGE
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
    is_fine: bool = False
    """Whether 3-D particles are held past the coarse resolution."""

    def build(
        self, source: VolumeSource, measurement: Measurement | None, is_inverted: bool
    ) -> tuple[Observer, Expectation]:
        size, pixel_size, is_flat = source.L, source.pixel_size, source.is_single_images
        limit = coarse = coarse_resolution(size, self.diameter, self.smallest, pixel_size)
        if self.is_fine or is_flat:  # Single images take little memory at any resolution.
            limit = max(coarse, fine_resolution(size, self.diameter, pixel_size, is_flat))
        quiet = source[np.array(self.noise_sample)] if self.noise_sample else source
        observer, sample = Observer.of(quiet, measurement, is_inverted, self.diameter, limit)
        basis = MapBasis.measured(sample, size, self.diameter, coarse, limit)
        if is_flat:
            return observer, RingExpectation(basis)
        return observer, SO3Expectation(
            basis, WIDE_OFFSET_RANGE if limit > coarse else OFFSET_RANGE
        )

    def with_smaller_molecule(self, diameter: float, positions: np.ndarray) -> "SearchSetup":
        """Extend the band for a smaller molecule, and re-estimate the noise from its picks."""
        sample = tuple(np.sort(positions[: tuning.NOISE_SAMPLE]).tolist())
        return replace(self, smallest=min(self.smallest, diameter), noise_sample=sample)
