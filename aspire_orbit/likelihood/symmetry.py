"""The point group that is imposed on one class."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.so3.view_grid import BandLayout
from aspire_orbit.so3.wigner import mean_wigner_matrices


@dataclass(frozen=True)
class Symmetry:
    """A point group by RELION's name for it, with its axes where RELION has them."""

    name: str

    @property
    def rotations(self) -> np.ndarray:
        """`(order, 3, 3)`."""
        return _rotations(self.name)

    @property
    def order(self) -> int:
        return len(self.rotations)

    def symmetrise(self, layout: BandLayout, coefficients: np.ndarray) -> np.ndarray:
        """The mean of a function over the group's rotations."""
        if self.order == 1:
            return coefficients
        projectors = _projectors(self.name, layout.ell_max)
        bands = zip(layout.shells, layout.split(coefficients), strict=True)
        return layout.join([projectors[band] @ values for band, values in bands])


C1 = Symmetry("C1")
_rotations = cache(point_group)


@lru_cache(8)
def _projectors(name: str, ell_max: int) -> list[np.ndarray]:
    return mean_wigner_matrices(ell_max, _rotations(name))
