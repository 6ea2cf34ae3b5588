"""How finely one E step looks: its resolution, its orientations and its shifts."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.priors import ParticlePriors


@dataclass(frozen=True)
class Sampling:
    """The settings of one call of the E step. They may change from one batch to the next."""

    resolution: int
    """The last Fourier shell that is compared."""
    angular_steps: int
    """In a full turn of each Euler angle. A multiple of four."""
    max_shifts: int
    """The most shifts that one particle tries, its likeliest first."""
    tries_all_mates: bool = False
    """Whether symmetric maps are searched over all orientations, not over one asymmetric unit."""

    @classmethod
    def suited_to(cls, basis: MapBasis, max_shifts: int, priors: ParticlePriors) -> "Sampling":
        """At the resolution of maps in this basis. `max_shifts` holds for a coarse one, and
        grows."""
        steps = 4 * int(np.ceil(tuning.STEPS_PER_BAND * basis.layout.ell_max / 4))
        fineness = max(1.0, basis.resolution * basis.fill / tuning.MAX_CYCLES) ** 2
        return cls(
            basis.resolution,
            max(steps, tuning.ANGULAR_STEPS),
            round(max_shifts * fineness),
            priors.has_orientations,
        )


def coarse_resolution(size: int, diameter: float, smallest: float, pixel_size: float | None) -> int:
    """`MapBasis.coarse` for molecules `smallest` to `diameter` voxels wide."""
    cycles = smallest * pixel_size / tuning.FINEST_ANGSTROM if pixel_size else tuning.MAX_CYCLES
    cycles = float(np.clip(cycles, tuning.MIN_CYCLES, tuning.MAX_CYCLES))
    cycles = min(cycles * diameter / smallest, tuning.MAX_CYCLES_IN_MIXTURE)
    return min(round(cycles * size / diameter), (size - 1) // 2)


def fine_resolution(size: int, diameter: float, pixel_size: float | None, is_flat: bool) -> int:
    """The last Fourier shell that any search may reach, for a mask of `diameter` voxels."""
    cycles = tuning.FINE_CYCLES_2D if is_flat else tuning.FINE_CYCLES_3D
    shells = [cycles * size / diameter, tuning.FINE_SHARE_OF_NYQUIST * size / 2]
    return round(min(*shells, size * (pixel_size or np.inf) / tuning.FINE_ANGSTROM))
