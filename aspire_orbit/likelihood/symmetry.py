"""The point group that is imposed on one class."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.so3.view_grid import BandLayout, ViewGrid, asymmetric_unit_grid, view_grid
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

    @property
    def fixes_centre(self) -> bool:
        """Whether its axes meet in one point. A cyclic group lets a map slide along its axis."""
        return not self.name.startswith("C")

    def grid(self, steps: int) -> ViewGrid:
        """The orientations of one asymmetric unit, with this many steps in a full turn."""
        return view_grid(steps) if self.order == 1 else _unit_grid(self.name, steps)

    def projectors(self, ell_max: int) -> list[np.ndarray]:
        """For each band, the matrix that averages over the group."""
        return _projectors(self.name, ell_max)

    def symmetrise(self, layout: BandLayout, coefficients: np.ndarray) -> np.ndarray:
        """The mean of a function over the group's rotations."""
        if self.order == 1:
            return coefficients
        projectors = self.projectors(layout.ell_max)
        bands = zip(layout.shells, layout.split(coefficients), strict=True)
        return layout.join([projectors[band] @ values for band, values in bands])


C1 = Symmetry("C1")
SPHERICAL = Symmetry("I")
"""Stands for the symmetry of a sphere, as the group whose grid has the fewest views."""
_rotations = cache(point_group)


@lru_cache(64)
def _unit_grid(name: str, steps: int) -> ViewGrid:
    return asymmetric_unit_grid(steps, _rotations(name))


@lru_cache(64)
def _projectors(name: str, ell_max: int) -> list[np.ndarray]:
    return mean_wigner_matrices(ell_max, _rotations(name))
