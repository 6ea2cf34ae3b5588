"""The distribution of the particles' rotations."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import matrices_of
from aspire_orbit.errors import InputError
from aspire_orbit.so3 import distributions
from aspire_orbit.so3.wigner import mean_wigner_matrices

if TYPE_CHECKING:
    from aspire.utils import Rotation

_KIND, _VERSION = "aspire-orbit distribution", 1
_LARGEST_SAMPLE = 50_000  # Rotations. They fix each entry of P_l to half a percent.


class OrientationDistribution(Sequence[np.ndarray]):
    """Fourier coefficients: `distribution[l]` is the mean of the real Wigner matrix D_l(g).

    `g` takes the map to a particle, and `n` is the number of particles behind the estimate.
    """

    def __init__(self, coefficients: Sequence[np.ndarray], n: int) -> None:
        self._coefficients, self.n = [np.asarray(p, float) for p in coefficients], n

    @classmethod
    def from_rotations(
        cls, rotations: Rotation | np.ndarray, ell_max: int
    ) -> OrientationDistribution:
        matrices = matrices_of(rotations)
        sample = matrices[:: -(-len(matrices) // _LARGEST_SAMPLE)]
        return cls(mean_wigner_matrices(ell_max, sample), len(sample))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> OrientationDistribution:
        arrays = storage.load_arrays(path, _KIND, _VERSION)
        bands = [arrays[f"band_{band}"] for band in range(int(arrays["ell_max"]) + 1)]
        if any(matrix.shape != (2 * band + 1,) * 2 for band, matrix in enumerate(bands)):
            raise InputError(f"{path}: the distribution file is damaged. Make it again.")
        return cls(bands, int(arrays["n"]))

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a versioned `.npz` file."""
        storage.refuse_existing([Path(path)], overwrite)
        bands = {f"band_{band}": matrix for band, matrix in enumerate(self)}
        storage.save_arrays(path, _KIND, _VERSION, {"n": self.n, "ell_max": len(self) - 1, **bands})

    def __len__(self) -> int:
        return len(self._coefficients)

    def __getitem__(self, band: Any) -> Any:
        return self._coefficients[band]

    def density(self, rotations: Rotation | np.ndarray) -> np.ndarray:
        """`(n,)` the density relative to the uniform one. It is band-limited, so it can be < 0."""
        matrices = matrices_of(rotations)
        batches = np.array_split(matrices, -(-len(matrices) // 1024))
        return np.concatenate([distributions.density(self, batch) for batch in batches])

    @property
    def non_uniformity(self) -> float:
        """Σ ‖P_l‖² over bands 1 to 6, over the Σ (2 l + 1) / n of a uniform sample."""
        return distributions.low_power(self) / distributions.chance_power(self, self.n)

    @property
    def is_in_plane_uniform(self) -> bool:
        """Whether a spin about the box's z axis leaves it as it is."""
        return distributions.spins_about_box_axis(self, self.n)
