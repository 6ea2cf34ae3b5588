"""The interface of the E step, and what goes in and out of it.

Log-likelihoods are relative to pure noise. With z and W as in `observation.samples`, that of a map
with the posed Fourier transform x is Σ 2 Re(z x̄) - W |x|²: twice the match, less the power.
"""

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.samples import Observations
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class Batch:
    """Particles as an `Expectation` has prepared them, at its finest resolution."""

    positions: np.ndarray
    """`(n,)` their places in the source."""
    low_bands: np.ndarray
    """`(n, count)` the low bands of z about the pick itself, scaled for noise of unit variance."""
    radial_weights: np.ndarray
    """`(n, shells)` Σ W in each shell, which tells of the CTF."""
    grids: np.ndarray
    """z in real space. Like the next two, it is read by the E step alone."""
    grid_scales: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: np.ndarray | slice) -> "Batch":
        return Batch(*(values[index] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Batch"]) -> "Batch":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Posterior:
    """Of the poses of n particles in each of K classes, as `POSE_SAMPLES` samples."""

    log_likelihoods: np.ndarray
    """`(n, K)` marginalised over all poses."""
    rotations: np.ndarray
    """`(n, K, samples, 3, 3)`, each of which takes the map to the particle."""
    shifts: np.ndarray
    """`(n, K, samples, 3)` in box lengths, with RELION's sign."""
    matches: np.ndarray
    """`(n, K)` the posterior mean of Σ Re(z x̄)."""
    powers: np.ndarray
    """`(n, K)` that of Σ W |x|². It equals the match if the scale correction is right."""

    @classmethod
    def joined(cls, parts: list["Posterior"]) -> "Posterior":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def one_sample(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """An `(n, 3, 3)` rotation and an `(n, 3)` shift for each particle, in class `k`."""
        middle = tuning.POSE_SAMPLES // 2
        return self.rotations[:, k, middle], self.shifts[:, k, middle]


@dataclass
class Sums:
    """The weighted sums that the M step needs: each class and pose counts by its probability."""

    count: int
    """The number of picks."""
    log_likelihood: float
    members: np.ndarray
    """`(K,)` the expected number of particles in each class."""
    backprojections: np.ndarray
    """`(K, count)` z, turned into the map's frame, in the basis at the sampling's resolution."""
    weights: np.ndarray
    """W in the map's frame, in that basis's `summed_weight_layout`."""
    rotation_features: np.ndarray
    normal_members: np.ndarray
    """`(K, 7)` the expected number of particles in each of the `normal_components`."""
    shift_power: float
    """The squared shifts, in units of what the prior expects of one particle."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Projector(Protocol):
    """A model's maps in all orientations of one `Sampling`, ready for any number of batches."""

    def expect(self, batch: Batch, priors: ParticlePriors) -> tuple[Posterior, Sums]:
        """The E step."""

    def posterior(self, batch: Batch, priors: ParticlePriors) -> Posterior:
        """The E step without the sums, which is faster."""

    def log_likelihoods(self, batch: Batch, priors: ParticlePriors) -> np.ndarray:
        """`(n, K)` those of `expect`, and nothing else."""


class Expectation(Protocol):
    """One way to compute the E step. It is chosen once for a data set, and can be pickled."""

    @property
    def basis(self) -> MapBasis:
        """At its coarse resolution. This E step can be asked for any up to its `limit`."""

    @property
    def is_flat(self) -> bool:
        """Whether the particles are single images, which have no hand and no shift along z."""

    @property
    def shift_sigma_range(self) -> tuple[float, float]:
        """The narrowest and the widest spread of shifts that it can measure, in box lengths."""

    @property
    def low_band_shapes(self) -> np.ndarray:
        """`(bands, 2)` how many orders and radial functions each of `Batch.low_bands` has."""

    def covering(self, shift_sigma: float) -> "Expectation":
        """Itself, or one whose shifts reach further, for which batches must be prepared again."""

    def shifts(self, model: Model) -> np.ndarray:
        """`(M, 3)` the grid of shifts, in box lengths and with RELION's sign, the shortest
        first."""

    def prepare(self, observations: Observations) -> Batch: ...

    def projector(self, model: Model, sampling: Sampling, parallel_map: Map = map) -> Projector:
        """`parallel_map` runs the parts of a batch. The result does not depend on it."""

    def residuals(
        self,
        batch: Batch,
        model: Model,
        rotations: np.ndarray,
        shifts: np.ndarray,
        scales: np.ndarray,
    ) -> np.ndarray:
        """`(n, count)` z - W x for a model of one class, each turned back into the map's frame."""
