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
from aspire_orbit.so3.bands import band_slice
from aspire_orbit.so3.harmonics import real_harmonics
from aspire_orbit.so3.wigner import generators, mean_wigner_matrices, wigner_matrices

if TYPE_CHECKING:
    from aspire.utils import Rotation

_KIND, _VERSION = "aspire-orbit distribution", 1
_TELLING_BANDS = 6
_LARGEST_SAMPLE = 50_000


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
        return np.concatenate([self._density(batch) for batch in batches])

    @property
    def non_uniformity(self) -> float:
        """Σ ‖P_l‖² over bands 1 to 6, over the Σ (2 l + 1) / n of a uniform sample."""
        bands = self[1 : _TELLING_BANDS + 1]
        return float(self.n * sum(np.sum(p**2) for p in bands) / sum(map(len, bands)))

    @property
    def is_in_plane_uniform(self) -> bool:
        """Whether a spin about the box's z axis leaves it as it is: only the rows m = 0 remain."""
        return self._is_negligible(
            sum(np.sum(p**2) - np.sum(p[len(p) // 2] ** 2) for p in self._low)
        )

    @property
    def _is_axial(self) -> bool:
        """Whether a spin about some axis of the molecule leaves it as it is."""
        turns = [np.einsum("ij,ajk->aik", p, generators(len(p) // 2)) / len(p) for p in self._low]
        axis = np.linalg.eigh(sum(np.einsum("aik,bik->ab", t, t) for t in turns))[1][:, 0]
        zonal = real_harmonics(len(self._low), axis[:, None])[:, 0]
        kept = [p @ zonal[band_slice(len(p) // 2)] * np.sqrt(4 * np.pi / len(p)) for p in self._low]
        return self._is_negligible(sum(np.sum(p**2) for p in self._low) - sum(v @ v for v in kept))

    @property
    def _excess_power(self) -> float:
        return (self.non_uniformity - 1) * sum(map(len, self._low)) / self.n

    @property
    def _low(self) -> list[np.ndarray]:
        return list(self[1 : _TELLING_BANDS + 1])

    def _is_negligible(self, power: float) -> bool:
        chance = sum(map(len, self._low)) / self.n
        return bool(power < 2 * chance + 0.05 * sum(np.sum(p**2) for p in self._low))

    def _density(self, matrices: np.ndarray) -> np.ndarray:
        pairs = zip(self, wigner_matrices(len(self) - 1, matrices), strict=True)
        return np.sum([len(p) * np.tensordot(d, p, 2) for p, d in pairs], axis=0)

    def _turned(self, rotation: np.ndarray) -> OrientationDistribution:
        """For the map turned by `rotation`."""
        turns = wigner_matrices(len(self) - 1, rotation[None])
        return OrientationDistribution(
            [p @ d[0].T for p, d in zip(self, turns, strict=True)], self.n
        )

    def _view_density(self, directions: np.ndarray) -> np.ndarray:
        """How often the box's z axis lies along `(3, P)` directions in the map, smoothed."""
        harmonics, taper = real_harmonics(len(self) - 1, directions), 2 / len(self) ** 2
        return np.sum(
            [
                np.sqrt(4 * np.pi * len(p))
                * np.exp(-taper * b * (b + 1))
                * p[b]
                @ harmonics[band_slice(b)]
                for b, p in enumerate(self)
            ],
            axis=0,
        )
