"""The ways in which the orientations can keep a map from being found."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.grids import wave_numbers, wave_vectors
from aspire_orbit.so3.bands import Bands, split_bands
from aspire_orbit.so3.distributions import chance_power, low_power, spins_about_own_axis
from aspire_orbit.so3.harmonics import real_harmonics, sphere_quadrature
from aspire_orbit.so3.symmetry import symmetrise

_BANDS = 4  # Of the first moment. Higher ones are mostly noise.
_UNIFORM = 0.1  # Σ ‖P_l‖² of the low bands, above chance. Gaussian angles of 1 radian give 0.9.
_NEGLIGIBLE = 0.05  # Of the first moment's power.
_HARDLY_SEEN = 0.25  # Of the mean cover. So few bands blur the edge of a wedge.


@dataclass(frozen=True)
class Orientations:
    """The two kinds of distribution that two moments cannot solve.

    Band l of the mean is P_l X_l. So it shows what P_l is like even where the map, and the
    distribution solved with it, are wrong.
    """

    are_uniform: bool
    have_free_spin: bool
    """About the molecule's own axis."""

    @classmethod
    def of(cls, moments: WhitenedMoments, solved: OrientationDistribution) -> "Orientations":
        """From the first moment's low bands, less chance, and from the solved distribution."""
        total = beyond_rank_one = off_axis = power = 0.0
        bands = split_bands(moments.whiten(moments.first))[1 : _BANDS + 1]
        for band, mean in enumerate(bands, 1):
            shells = moments.present[band].sum()
            chance = (moments.noise_share + moments.power[band, :shells]).sum() / moments.moments.n
            squares = np.sum(mean**2)
            total += squares - (2 * band + 1) * chance
            off_axis += squares - np.sum(mean[band] ** 2) - 2 * band * chance
            beyond_rank_one += squares - np.linalg.norm(mean, 2) ** 2 - 2 * band * chance
            power += moments.power[band].sum() / len(bands)
        excess = low_power(solved) - chance_power(solved, solved.n)
        if total < _UNIFORM * power or excess < _UNIFORM:
            return cls(True, False)
        # Either kind of free spin leaves P_l of rank 1; the one about z leaves only m = 0.
        is_axial = beyond_rank_one < _NEGLIGIBLE * total and off_axis > 2 * _NEGLIGIBLE * total
        return cls(False, bool(is_axial) or spins_about_own_axis(solved, solved.n))


def measured_share(distribution: Bands, transfer: np.ndarray, group: np.ndarray) -> float:
    """The share of the map's directions that the particles' wedges leave covered.

    `transfer` is their mean W on the `rfftn` grid, relative to its shells.
    """
    size, ell_max = len(transfer), len(distribution) - 1
    used = abs(wave_numbers(size) - 0.3 * size) < 0.15 * size
    waves = wave_vectors(size)[:, used].astype(float)
    # W is even, and the grid holds both of a pair of waves only where x is zero.
    weights = np.where(waves[0] == 0, 1, 2) * transfer[used].clip(0, 1) ** 2
    wedge = split_bands(real_harmonics(ell_max, waves) @ weights / weights.sum())
    cover = [p.T @ w * (len(p) % 4 == 1) for p, w in zip(distribution, wedge, strict=True)]
    directions, areas = sphere_quadrature(4 * ell_max)
    relative = np.concatenate(symmetrise(cover, group)) @ real_harmonics(ell_max, directions)
    return float(areas @ (4 * np.pi * relative > _HARDLY_SEEN) / (4 * np.pi))
