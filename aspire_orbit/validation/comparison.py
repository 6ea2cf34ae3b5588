"""Two maps, coefficient vectors or distributions, aligned and scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.basis.aspire_types import (
    array_of,
    as_coef,
    as_rotation,
    fourier_bessel_of,
    is_coef,
    real_array,
)
from aspire_orbit.basis.crop import Crop, resample
from aspire_orbit.basis.fourier_ball import fourier_ball, lattice_values
from aspire_orbit.basis.grids import filter_boxes, shell_correlation, voxel_radii, wave_numbers
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.basis.registration import register
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate_bands
from aspire_orbit.validation.distribution_comparison import DistributionComparison

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.utils import Rotation
    from aspire.volume import Volume
    from matplotlib.figure import Figure

    MapLike: TypeAlias = str | PathLike[str] | np.ndarray | Volume | Coef

FSC_THRESHOLD = 0.143
"""Where the FSC of independent half maps gives the resolution."""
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


@overload
def compare(volume: MapLike, reference: MapLike) -> Comparison: ...
@overload
def compare(
    volume: OrientationDistribution, reference: OrientationDistribution
) -> DistributionComparison: ...
def compare(volume: Any, reference: Any) -> Comparison | DistributionComparison:
    """Align a map to a reference, never by a mirror, and score it.

    Each is a path, a `Volume`, an array or a `Coef`; their box sizes may differ. Two files are
    matched by their pixel sizes, and anything else must have the same field of view.

    Coefficients are rotated exactly, and no shift or scale is fitted. A map beside a `Coef` is
    expanded in its basis first. If their boxes or balls differ, both are compared as maps.

    Two `OrientationDistribution`s are aligned and scored too.
    """
    if isinstance(volume, OrientationDistribution):
        check_type(
            "reference", reference, OrientationDistribution, "a distribution, like the first"
        )
        return DistributionComparison.of(volume, reference)
    if all(isinstance(each, str | PathLike) for each in (volume, reference)):
        return compare_files(Path(volume), Path(reference))[0]
    volume, reference = (
        storage.read_map(each)[0] if isinstance(each, str | PathLike) else each
        for each in (volume, reference)
    )
    moving, fixed = _checked("volume", volume), _checked("reference", reference)
    if is_coef(volume) and not is_coef(reference) and len(fixed) == volume.basis.nres:
        reference = volume.basis.expand(fixed.astype(volume.basis.dtype))
    if is_coef(reference) and not is_coef(volume) and len(moving) == reference.basis.nres:
        volume = reference.basis.expand(moving.astype(reference.basis.dtype))
    if is_coef(volume) and is_coef(reference) and _ball(volume) == _ball(reference):
        return _compare_coefs(volume, reference)
    moving, fixed = (
        np.squeeze(array_of(each.evaluate() if is_coef(each) else each)).astype(np.float32)
        for each in (volume, reference)
    )
    return _compare_maps(moving, fixed)


def _ball(coef: Any) -> tuple[int, float]:
    """Bases of one box and diameter share their functions, as Bessel zeros nest."""
    return coef.basis.nres, getattr(coef.basis, "diameter", coef.basis.nres)


def _checked(name: str, value: Any) -> np.ndarray:
    """The data of one map or one `Coef`."""
    values = np.squeeze(real_array(name, value, "a path, a Volume, a Coef or an array"))
    if is_coef(value):
        fourier_bessel_of(value, name)
        if values.size != value.basis.count or not 0 < abs(values).max() < np.inf:
            raise InputError(f"`{name}` must be the finite coefficients of one map, not all zero")
        return values
    is_cube = values.ndim == 3 and len(set(values.shape)) == 1 and len(values) >= 8
    if not (is_cube and 0 < np.ptp(values.astype(np.float32)) < np.inf):
        raise InputError(f"`{name}` must be one finite cube of side 8 or more, and not flat")
    return values


def _bands(coef: Any, ell_max: int, shells: int) -> list[np.ndarray]:
    """`(2 band + 1, shells)` arrays in float64, with zeros for what the basis lacks."""
    bands = [np.zeros((2 * band + 1, shells)) for band in range(ell_max + 1)]
    values = array_of(coef).ravel()
    for band, count in zip(bands, coef.basis.k_max, strict=False):
        own, values = np.split(values, [len(band) * count])
        band[:, :count] = own.reshape(len(band), count)
    return bands


def _compare_coefs(coef: Any, reference: Any) -> Comparison:
    basis, counts = reference.basis, [each.basis.k_max for each in (coef, reference)]
    ell_max, shells = max(map(len, counts)) - 1, int(max(map(max, counts)))
    moving, fixed = (_bands(each, ell_max, shells) for each in (coef, reference))
    fixed_map = np.squeeze(array_of(basis.evaluate(reference)))
    norms = np.array([np.linalg.norm(band) for band in fixed])

    def scored(bands: Bands) -> Comparison:
        rotation = best_rotation(bands, fixed)
        turned = [b[..., 0] for b in rotate_bands([b[..., None] for b in bands], rotation[None])]
        errors = np.array([np.linalg.norm(a - b) for a, b in zip(turned, fixed, strict=True)])
        own = [band[:, :count].ravel() for band, count in zip(turned, counts[0], strict=False)]
        aligned = as_coef(coef.basis, np.concatenate(own), None).evaluate().asnumpy()[0]
        return Comparison(
            aligned,
            float(np.linalg.norm(errors) / np.linalg.norm(norms)),
            *_correlations(aligned, fixed_map),
            rotation,
            fixed_map,
            band_errors=errors / np.where(norms > 0, norms, np.nan),
        )

    mirrored = [-band if index % 2 else band for index, band in enumerate(moving)]
    return _with_mirror(scored(moving), lambda: scored(mirrored))


def _compare_maps(moving: np.ndarray, fixed: np.ndarray) -> Comparison:
    size = len(fixed)
    moving = moving if len(moving) == size else resample(moving[None], size)[0]
    moving = moving - np.median(moving)
    mirrored = np.roll(moving[::-1], 1 - size % 2, axis=0)
    return _with_mirror(_scored(moving, fixed), lambda: _scored(mirrored, fixed))


def _with_mirror(found: Comparison, score_mirror: Callable[[], Comparison]) -> Comparison:
    """Notes the correlation of the mirror image, if that clearly fits better."""
    (share, gain), misfit = _CLEARLY_BETTER, 1 - found.correlation
    if misfit > gain:
        mirrored = score_mirror().correlation
        if 1 - mirrored < min(share * misfit, misfit - gain):
            return replace(found, mirror_correlation=mirrored)
    return found


def _scored(moving: np.ndarray, fixed: np.ndarray) -> Comparison:
    """Aligns one `(L, L, L)` map to another of the same hand, and scores it."""
    size = len(fixed)
    ball = fourier_ball(min(_ALIGNMENT_WAVES, (size - 1) // 2), _ALIGNMENT_BANDS, 1.0)
    spectra = (lattice_values(each / each.std(), ball.radius) for each in (moving, fixed))
    rotation, shift = register(ball, next(spectra), next(spectra))
    aligned = pose_volume(moving, rotation, shift * size)
    fixed = filter_boxes(fixed, wave_numbers(size) < size / 2)  # No turned map has the corners.

    inside = voxel_radii(size) <= size / 2 - 1
    a, b = (each[inside].astype(float) for each in (aligned, fixed))
    residual = b.std() * np.sqrt(1 - max(np.corrcoef(a, b)[0, 1], 0) ** 2)
    return Comparison(
        aligned,
        float(residual / np.sqrt(np.mean(b**2))),
        *_correlations(aligned, fixed),
        rotation,
        fixed,
    )


def _correlations(aligned: np.ndarray, fixed: np.ndarray) -> tuple[float, np.ndarray]:
    """The `correlation` and the `fsc` of two maps in one frame."""
    size = len(fixed)
    inside = voxel_radii(size) <= size / 2 - 1
    smooth = filter_boxes(np.array([aligned, fixed]), wave_numbers(size) <= size / 4)
    correlation = float(np.corrcoef(smooth[:, inside])[0, 1])
    return correlation, shell_correlation(aligned * inside, fixed * inside)


def compare_files(path: Path, reference_path: Path) -> tuple[Comparison, float | None]:
    """Also gives the side of the reference in Å. Maps of other fields of view are cut or padded."""
    (volume, pixel), (reference, reference_pixel) = map(storage.read_map, (path, reference_path))
    side = reference_pixel and reference_pixel * len(reference)
    if pixel and side:
        size = round(side / pixel)
        if not 1 / 3 < size / len(volume) < 3:
            raise InputError(
                f"{path} spans {pixel * len(volume):g} Å and {reference_path} {side:g} Å. "
                "Correct the pixel size in the header that is wrong."
            )
        larger, smaller = max(size, len(volume)), min(size, len(volume))
        window = Crop(larger, smaller, smaller)
        volume = (window.apply if size < len(volume) else window.adjoint)(volume[None])[0]
    try:
        return compare(volume, reference), side
    except InputError as error:
        raise InputError(f"{path} and {reference_path}: {error}") from None


def last_shell(fsc: np.ndarray, threshold: float) -> float:
    """Where an FSC first falls below a threshold, in cycles a box, and at least 1."""
    below = np.flatnonzero(fsc < threshold)
    if not len(below):
        return len(fsc) - 1
    shell = below[0]
    return max(1.0, float(shell - (threshold - fsc[shell]) / (fsc[shell - 1] - fsc[shell])))
