"""The mixture model of the picks: K maps in poses drawn from priors, and a junk class."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.priors import FEATURE_BANDS
from aspire_orbit.likelihood.symmetry import C1, Symmetry

_CLASS_ARRAYS = "maps", "fractions", "rotation_means", "rotation_counts", "normal_fractions"


@dataclass(frozen=True)
class Model:
    """All that the M step estimates. Arrays have a first axis of K classes."""

    basis: MapBasis
    maps: np.ndarray
    """`(K, count)` coefficients in `basis`."""
    fractions: np.ndarray
    """`(K,)` class fractions; one minus their sum is the junk fraction."""
    rotation_means: np.ndarray
    """The orientation distribution of each class, as the mean of the `rotation_features`."""
    rotation_counts: np.ndarray
    """`(K,)` the number of particles behind those means."""
    normal_fractions: np.ndarray
    """`(K, 7)` the mixing weights of the `normal_components`."""
    symmetries: tuple[Symmetry, ...]
    shift_sigma: float
    """The standard deviation of the shifts along each axis, in box lengths."""

    @classmethod
    def initial(cls, basis: MapBasis, coefficients: np.ndarray, symmetry: Symmetry = C1) -> "Model":
        """One class with this map, and the priors that hold before any particle is seen."""
        return cls(
            basis,
            coefficients[None],
            np.array([tuning.INITIAL_FRACTION]),
            np.zeros((1, len(FEATURE_BANDS))),
            np.ones(1),
            tuning.INITIAL_NORMAL_FRACTIONS[None],
            (symmetry,),
            tuning.INITIAL_SHIFT_SIGMA * basis.fill,
        )

    def __len__(self) -> int:
        return len(self.maps)

    def __getitem__(self, classes: list[int] | np.ndarray) -> "Model":
        arrays: dict[str, Any] = {name: getattr(self, name)[classes] for name in _CLASS_ARRAYS}
        return replace(self, symmetries=tuple(self.symmetries[k] for k in classes), **arrays)

    def joined(self, other: "Model") -> "Model":
        """This model's classes, and then those of another in the same basis."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in _CLASS_ARRAYS
        }
        return replace(self, symmetries=self.symmetries + other.symmetries, **arrays)

    def at(self, resolution: int) -> "Model":
        """With the maps cut, or padded with zeros, to end at this Fourier shell."""
        basis = self.basis.at(resolution)
        return replace(self, basis=basis, maps=self.basis.converted(self.maps, basis))

    def reoriented(self, maps: np.ndarray) -> "Model":
        """With maps that were turned or mirrored, so that their orientation priors are void."""
        return replace(self, maps=maps, rotation_means=np.zeros_like(self.rotation_means))

    def with_class(self, k: int, coefficients: np.ndarray, symmetry: Symmetry) -> "Model":
        """With another map and group for one class, whose orientation priors are then void."""
        maps, means, normals = (
            self.maps.copy(),
            self.rotation_means.copy(),
            self.normal_fractions.copy(),
        )
        maps[k], means[k], normals[k] = coefficients, 0, (normals[k] + 1 / len(normals[k])) / 2
        groups = (*self.symmetries[:k], symmetry, *self.symmetries[k + 1 :])
        return replace(
            self, maps=maps, rotation_means=means, normal_fractions=normals, symmetries=groups
        )

    def class_probabilities(self, log_likelihoods: np.ndarray, junk: np.ndarray) -> np.ndarray:
        """`(n, K)`, from the `(n, K)` log-likelihoods of the classes and the `(n,)` of junk."""
        total = self.marginal(log_likelihoods, junk)
        return np.exp(log_likelihoods + np.log(self.fractions) - total[:, None])

    def marginal(self, log_likelihoods: np.ndarray, junk: np.ndarray) -> np.ndarray:
        """`(n,)` each pick's log-likelihood under the whole mixture."""
        classes = np.logaddexp.reduce(log_likelihoods + np.log(self.fractions), axis=1)
        return np.logaddexp(classes, junk + np.log1p(-self.fractions.sum()))

    def to_arrays(self) -> dict[str, Any]:
        """For a checkpoint, which holds the basis in another way."""
        return {name: getattr(self, name) for name in _CLASS_ARRAYS} | {
            "resolution": self.basis.resolution,
            "symmetries": [symmetry.name for symmetry in self.symmetries],
            "shift_sigma": self.shift_sigma,
        }

    @classmethod
    def from_arrays(cls, basis: MapBasis, arrays: Mapping[str, np.ndarray]) -> "Model":
        return cls(
            basis.at(int(arrays["resolution"])),
            symmetries=tuple(map(Symmetry, arrays["symmetries"].tolist())),
            shift_sigma=float(arrays["shift_sigma"]),
            **{name: arrays[name] for name in _CLASS_ARRAYS},
        )
