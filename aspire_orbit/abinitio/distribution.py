"""The distribution of the particles' rotations."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.aspire_types import as_rotation, matrices_of, real_array
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.so3 import distributions
from aspire_orbit.so3.drawing import draw_rotations
from aspire_orbit.so3.wigner import mean_wigner_matrices
from aspire_orbit.source.arguments import (
    check_count,
    check_flags,
    check_path,
    rotation_matrices,
)

if TYPE_CHECKING:
    from aspire.utils import Rotation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

    from aspire_orbit.source.arguments import Rotations

_KIND, _VERSION = "aspire-orbit distribution", 1
_LARGEST_SAMPLE = 50_000  # Rotations. They fix each entry of P_l to half a percent.


class OrientationDistribution(Sequence[np.ndarray]):
    """Fourier coefficients: `distribution[l]` is the mean of the real Wigner matrix D_l(g).

    `g` takes the map to a particle, and `n` is the number of particles behind the estimate.
    """

    def __init__(self, coefficients: Sequence[np.ndarray], n: float) -> None:
        description = "a list of one (2 l + 1, 2 l + 1) matrix for each band l from 0"
        check_type("coefficients", coefficients, (Sequence, np.ndarray), description)
        check_type("n", n, Real, "a number of particles")
        bands = [
            np.asarray(real_array("coefficients", p, description), float) for p in coefficients
        ]
        if not bands or any(p.shape != (2 * band + 1,) * 2 for band, p in enumerate(bands)):
            raise InputError(f"`coefficients` must be {description}")
        self._coefficients, self.n = bands, n

    @classmethod
    def from_rotations(cls, rotations: Rotations, ell_max: int) -> OrientationDistribution:
        """Bands 0 to `ell_max` of an ASPIRE or SciPy `Rotation`, or of `(n, 3, 3)` matrices."""
        check_count("ell_max", ell_max, 0)
        matrices = matrices_of(rotations)
        sample = matrices[:: -(-len(matrices) // _LARGEST_SAMPLE)]
        return cls(mean_wigner_matrices(ell_max, sample), len(sample))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> OrientationDistribution:
        check_path("path", path)
        arrays = storage.load_arrays(path, _KIND, _VERSION)
        bands = [arrays[f"band_{band}"] for band in range(int(arrays["ell_max"]) + 1)]
        if any(matrix.shape != (2 * band + 1,) * 2 for band, matrix in enumerate(bands)):
            raise InputError(f"{path}: the distribution file is damaged. Make it again.")
        return cls(bands, arrays["n"].item())

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a versioned `.npz` file."""
        check_path("path", path)
        check_flags(overwrite=overwrite)
        storage.refuse_existing([Path(path)], overwrite)
        bands = {f"band_{band}": matrix for band, matrix in enumerate(self)}
        storage.save_arrays(path, _KIND, _VERSION, {"n": self.n, "ell_max": len(self) - 1, **bands})

    def __len__(self) -> int:
        return len(self._coefficients)

    def __getitem__(self, band: Any) -> Any:
        check_type("band", band, (Integral, slice), "an integer or a slice")
        return self._coefficients[band]

    def __repr__(self) -> str:
        origin = f"from {self.n:,.0f} particles" if self.n < np.inf else "exact"
        return f"<OrientationDistribution: bands 0 to {len(self) - 1}, {origin}>"

    def rotate(self, rotation: Rotations) -> OrientationDistribution:
        """The distribution that goes with `volume.rotate(rotation)`: each g becomes g rotationᵀ.

        With `compare(estimate, reference).rotation` it is the one in the reference's frame.
        """
        matrices = rotation_matrices("rotation", rotation)
        if len(matrices) != 1:
            raise InputError(f"`rotation` must be one rotation, not {len(matrices)}")
        return OrientationDistribution(distributions.turned(self, matrices[0]), self.n)

    def sample(self, n: int, seed: int = 0) -> Rotation:
        """`n` random rotations, from the smoothest density ≥ 0 that has these coefficients.

        A noisy estimate may have no such density. The sample then follows one nearby.
        """
        check_count("n", n, 1)
        check_count("seed", seed, 0)
        return as_rotation(self.draw(n, np.random.default_rng([seed, 0])))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """The `(n, 3, 3)` matrices of a `sample`, without importing ASPIRE."""
        if not (all(np.isfinite(p).all() for p in self) and self[0].item() > 0):
            raise InputError("a distribution to sample must be finite, and its band 0 positive")
        return draw_rotations([p / self[0].item() for p in self], n, rng)

    def relative_error(self, reference: OrientationDistribution) -> float:
        """‖ρ - ρ'‖ / ‖ρ'‖ of the densities, over the bands that both have.

        The frames are taken as they are. `compare` searches for the best one.
        """
        check_type("reference", reference, OrientationDistribution, "an OrientationDistribution")
        return distributions.relative_error(self, reference)

    def show(self) -> Figure:
        """The density of the viewing directions, and the power of each band."""
        from matplotlib import pyplot

        figure, (views, power) = pyplot.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
        figure.colorbar(draw_views(views, self), label="density over uniform")
        views.set_title("The box's z axis in the map")
        bands = np.arange(1, len(self))
        power.plot(bands, [np.sum(p**2) for p in self[1:]], "o-", label="this distribution")
        if 0 < self.n < np.inf:
            power.plot(bands, (2 * bands + 1) / self.n, "--", label="a uniform sample")
        power.set(xlabel="band", ylabel="‖P‖²", xticks=bands, title="Power by band")
        power.legend()
        return figure

    def density(self, rotations: Rotations) -> np.ndarray:
        """`(n,)` the density relative to the uniform one. It is band-limited, so it can be < 0."""
        matrices = matrices_of(rotations)
        batches = np.array_split(matrices, -(-len(matrices) // 1024))
        return np.concatenate([distributions.density(self, batch) for batch in batches])

    @property
    def non_uniformity(self) -> float:
        """Σ ‖P_l‖² over bands 1 to 6, over the Σ (2 l + 1) / n of a uniform sample."""
        power, chance = distributions.low_power(self), distributions.chance_power(self, self.n)
        return power / chance if chance else (np.inf if power else 0.0)

    @property
    def is_in_plane_uniform(self) -> bool:
        """Whether a spin about the box's z axis leaves it as it is."""
        return distributions.spins_about_box_axis(self, self.n)


def draw_views(axes: Axes, distribution: Sequence[np.ndarray]) -> AxesImage:
    """Plots the smoothed density of the viewing directions over RELION's rot and tilt."""
    rot, tilt = np.radians(np.meshgrid(np.arange(-178, 180, 4), np.arange(2, 180, 4)))
    directions = np.array([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)])
    density = distributions.view_density(distribution, directions.reshape(3, -1))
    axes.set(xlabel="rot (°)", ylabel="tilt (°)")
    return axes.imshow(density.reshape(rot.shape), extent=(-180, 180, 180, 0), vmin=0)
