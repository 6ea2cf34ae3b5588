"""Two maps on one grid, aligned and scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.basis.aspire_types import (
    as_rotation,
)
from aspire_orbit.basis.crop import resample
from aspire_orbit.basis.fourier_ball import fourier_ball, lattice_values
from aspire_orbit.basis.grids import (
    filter_boxes,
    shell_correlation,
    voxel_radii,
    wave_numbers,
)
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.basis.registration import register

if TYPE_CHECKING:
    from aspire.utils import Rotation
    from matplotlib.figure import Figure

_CLEARLY_BETTER = 0.8, 0.005  # The share of the misfit that is left, and the least gain.
# Cycles a box, and bands. Finer detail hardly moves the best pose.
_ALIGNMENT_WAVES, _ALIGNMENT_BANDS = 12, 16


@dataclass(frozen=True, repr=False)
class Comparison:
    """How a map matches a reference, inside the box's ball, after the best rotation and shift."""

    aligned: np.ndarray
    """The map on the reference's grid and in its pose."""
    relative_error: float
    """After the best positive scale and offset, as the grey scales of two maps rarely agree.
    For a `Coef` it is the paper's error: of the coefficients, after the best rotation alone."""
    correlation: float
    """With both maps cut at a quarter cycle a voxel."""
    fsc: np.ndarray
    """By shell, in cycles a box."""
    matrix: np.ndarray
    """`(3, 3)` the `rotation`."""
    reference: np.ndarray
    """The map that `aligned` was scored against."""
    mirror_correlation: float | None = None
    """The `correlation` of the map's mirror image, if that clearly fits better."""
    band_errors: np.ndarray | None = None
    """For a `Coef`: the relative error of each band, and NaN where the reference has none."""

    @property
    def rotation(self) -> Rotation:
        """Takes the map to the reference's frame, in `Volume.rotate` and `distribution.rotate`."""
        return as_rotation(self.matrix[None])

    def __repr__(self) -> str:
        scores = f"relative error {self.relative_error:.3g}, correlation {self.correlation:.4f}"
        if self.mirror_correlation is not None:
            scores += f"; the mirror image has {self.mirror_correlation:.4f}"
        return f"<Comparison: {scores}>"

    def show(self) -> Figure:
        """Central slices of both maps, the FSC and, for a `Coef`, the error by band."""
        from matplotlib import pyplot

        figure, grid = pyplot.subplots(2, 4, figsize=(11, 5.5), layout="constrained")
        for row, name in zip(grid, ("aligned", "reference"), strict=True):
            values = getattr(self, name)
            for axis, (axes, normal) in enumerate(zip(row, "zyx", strict=False)):
                section = values.take(len(values) // 2, axis)
                axes.imshow(section, "gray", vmin=values.min(), vmax=values.max(), origin="lower")
                axes.set(title=f"{name.capitalize()}, {normal} = 0", xticks=[], yticks=[])
        fsc, errors = grid[:, 3]
        fsc.plot(self.fsc)
        fsc.set(xlabel="cycles a box", ylabel="FSC", ylim=(min(0, self.fsc.min()), 1.05))
        if self.band_errors is None:
            errors.remove()
        else:
            errors.plot(self.band_errors, "o-")
            errors.set(xlabel="band", ylabel="relative error", xticks=range(len(self.band_errors)))
        figure.suptitle(
            f"Relative error {self.relative_error:.3g}, correlation {self.correlation:.4f}"
        )
        return figure


def compare_maps(moving: np.ndarray, fixed: np.ndarray) -> Comparison:
    size = len(fixed)
    moving = moving if len(moving) == size else resample(moving[None], size)[0]
    moving = moving - np.median(moving)

    def scored(volume: np.ndarray) -> Comparison:
        return scored_at(
            volume, fixed, *best_pose(volume, fixed, _ALIGNMENT_WAVES, _ALIGNMENT_BANDS)
        )

    return with_mirror(scored(moving), lambda: scored(mirror_image(moving)))


def mirror_image(volume: np.ndarray) -> np.ndarray:
    return np.roll(volume[::-1], 1 - len(volume) % 2, axis=0)


def with_mirror(found: Comparison, score_mirror: Callable[[], Comparison]) -> Comparison:
    """Notes the correlation of the mirror image, if that clearly fits better."""
    (share, gain), misfit = _CLEARLY_BETTER, 1 - found.correlation
    if misfit > gain:
        mirrored = score_mirror().correlation
        if 1 - mirrored < min(share * misfit, misfit - gain):
            return replace(found, mirror_correlation=mirrored)
    return found


def best_pose(
    moving: np.ndarray, fixed: np.ndarray, waves: int, bands: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rotation, and the shift in box lengths, that align one `(L, L, L)` map to another."""
    ball = fourier_ball(min(waves, (len(fixed) - 1) // 2), bands, 1.0)
    spectra = (lattice_values(each / each.std(), ball.radius) for each in (moving, fixed))
    return register(ball, next(spectra), next(spectra))


def scored_at(
    moving: np.ndarray, fixed: np.ndarray, rotation: np.ndarray, shift: np.ndarray
) -> Comparison:
    size = len(fixed)
    aligned = pose_volume(moving, rotation, shift * size)
    fixed = filter_boxes(fixed, wave_numbers(size) < size / 2)  # No turned map has the corners.

    inside = voxel_radii(size) <= size / 2 - 1
    a, b = (each[inside].astype(float) for each in (aligned, fixed))
    residual = b.std() * np.sqrt(1 - max(np.corrcoef(a, b)[0, 1], 0) ** 2)
    return Comparison(
        aligned,
        float(residual / np.sqrt(np.mean(b**2))),
        *correlations(aligned, fixed),
        rotation,
        fixed,
    )


def correlations(aligned: np.ndarray, fixed: np.ndarray) -> tuple[float, np.ndarray]:
    """The `correlation` and the `fsc` of two maps in one frame."""
    size = len(fixed)
    inside = voxel_radii(size) <= size / 2 - 1
    smooth = filter_boxes(np.array([aligned, fixed]), wave_numbers(size) <= size / 4)
    correlation = float(np.corrcoef(smooth[:, inside])[0, 1])
    return correlation, shell_correlation(aligned * inside, fixed * inside)
