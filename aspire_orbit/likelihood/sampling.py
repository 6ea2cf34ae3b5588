"""How finely one E step looks: its resolution, its orientations and its shifts."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis


@dataclass(frozen=True)
class Sampling:
    """The settings of one call of the E step. They may change from one batch to the next."""

    resolution: int
    """The last Fourier shell that is compared."""
    angular_steps: int
    """In a full turn of each Euler angle. A multiple of four."""
    max_shifts: int
    """The most shifts that one particle tries, its likeliest first."""

    @classmethod
    def suited_to(cls, basis: MapBasis, max_shifts: int) -> "Sampling":
        """At the resolution of maps in this basis."""
        return cls(basis.resolution, tuning.ANGULAR_STEPS, max_shifts)


def search_resolution(size: int, diameter: float, smallest: float, pixel_size: float | None) -> int:
    """The last Fourier shell of a search for molecules `smallest` to `diameter` voxels wide."""
    cycles = smallest * pixel_size / tuning.FINEST_ANGSTROM if pixel_size else tuning.MAX_CYCLES
    cycles = float(np.clip(cycles, tuning.MIN_CYCLES, tuning.MAX_CYCLES))
    cycles = min(cycles * diameter / smallest, tuning.MAX_CYCLES_IN_MIXTURE)
    return min(round(cycles * size / diameter), (size - 1) // 2)
