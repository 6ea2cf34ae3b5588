"""The maps at which a search can start: that of the moments, random ones, and given ones."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from aspire_orbit.abinitio.image_method import Alternating
from aspire_orbit.abinitio.methods import Method
from aspire_orbit.abinitio.own_method import OwnMethod
from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import frequency_bins, scaled_to_snr
from aspire_orbit.likelihood.maximisation import wiener_solution
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import FEATURE_BANDS
from aspire_orbit.likelihood.symmetry import SPHERICAL, Symmetry
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.observation.measurement import Measurement


@dataclass(frozen=True)
class MomentStart:
    """The moments, and the method that turns them into the search's first start."""

    moments: Moments
    method: Method | Alternating | OwnMethod

    @property
    def name(self) -> str:
        """Of the start, in the summary."""
        return self.method.name if isinstance(self.method, OwnMethod) else "moments"

    @property
    def measurement(self) -> Measurement | None:
        return self.moments.measurement

    @property
    def is_inverted(self) -> bool:
        return bool(self.measurement and self.measurement.intensity.spread < 0)

    def given_diameter(self, option: float | None = None) -> float | None:
        """In voxels, if the user chose the ball of the basis, as with this `--diameter`."""
        basis = self.moments.basis
        return basis.diameter if option or basis.diameter < basis.size else None

    def has_signal(self) -> bool:
        return self.moments.record.has_signal()

    def model(self, seed: int, picks: int, basis: MapBasis) -> Model:
        """The low bands of the moments' map, with their distribution as the orientation prior."""
        own = self.moments.basis
        if isinstance(self.method, Alternating | OwnMethod):
            solution = self.method.solve(self.moments, seed, True)
        else:
            estimates = self.moments.estimates(min(tuning.MOMENT_BANDS, own.ell_max))
            solution = self.method.solve(estimates, seed, True)
        signal = np.zeros(own.present.shape)
        signal[: len(solution.signal)] = solution.signal
        means = np.zeros(len(FEATURE_BANDS))
        known = np.concatenate([np.zeros(0), *(p.ravel() for p in solution.distribution[1:])])
        means[: len(known)] = known[: len(means)]
        return replace(
            Model.initial(basis, expanded(basis, own.map_of(signal))),
            rotation_means=means[None],
            rotation_counts=np.array([picks / 4]),
        )

    def describe(self, seed: int) -> tuple[object, ...]:
        """For a `digest`."""
        measured = self.measurement.to_arrays().values() if self.measurement else ()
        # A class of the user's may have been edited since the checkpoint was written.
        own = (
            [self.method.solve(self.moments, seed).signal]
            if isinstance(self.method, OwnMethod)
            else []
        )
        return (
            self.moments.record.sums.first,
            self.method.name,
            self.moments.basis.signature,
            *measured,
            *own,
        )


def spherical_average(subset: Subset, basis: MapBasis) -> Model:
    """The particles' mean radial profile, which needs no orientations."""
    model = Model.initial(basis, np.zeros(basis.layout.count), SPHERICAL)
    for _ in range(tuning.PROFILE_ITERATIONS):
        sample = subset.training[: tuning.PROFILE_SAMPLE]
        sums = subset.cache.expect(model, sample, tuning.SGD_SHIFTS, subset.workers).sums
        model = replace(model, maps=wiener_solution(model, sums).maps * (basis.layout.band == 0))
    return model


def random_start(
    sphere: Model, group: Symmetry, is_strong: bool, rng: np.random.Generator
) -> Model:
    """Random blobs with this symmetry, where the particles' `spherical_average` has its mass."""
    basis, bins = sphere.basis, frequency_bins(sphere.basis)
    spectrum = np.r_[tuning.RANDOM_SPECTRUM, 0 * tuning.RANDOM_SPECTRUM][bins]
    variances = spectrum / np.bincount(bins)[bins] / basis.information
    blobs = basis.shells.in_real_space(rng.standard_normal(len(bins)) * np.sqrt(variances))
    mass = basis.shells.in_real_space(sphere.maps[0]).clip(0)
    blobs *= mass + tuning.BLOBS_ELSEWHERE * mass.max() + 1e-20
    shape = group.symmetrise(basis.layout, basis.shells.from_real_space(blobs))
    snr = tuning.STRONG_START_SNR if is_strong else tuning.MIN_SNR / np.sqrt(group.order)
    shape = scaled_to_snr(basis, shape * (basis.layout.band > 0), snr)
    return Model.initial(basis, shape + sphere.maps[0], group)


def given_start(basis: MapBasis, maps: np.ndarray) -> Model:
    """One class for each of some `expanded` maps. Their spherical averages are left to the data."""
    model = reduce(Model.joined, (Model.initial(basis, x * (basis.layout.band > 0)) for x in maps))
    return replace(model, fractions=model.fractions / len(maps))


def expanded(basis: MapBasis, volume: np.ndarray) -> np.ndarray:
    """An `(L, L, L)` map of unknown grey scale in the basis, as strong as a faint particle."""
    return scaled_to_snr(basis, basis.grid.signal_of(volume), tuning.INITIAL_SNR)
