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
from aspire_orbit.basis.atoms import atom_density
from aspire_orbit.basis.crop import Crop, resample, rescale
from aspire_orbit.basis.fourier_ball import fourier_ball, lattice_values
from aspire_orbit.basis.grids import (
    filter_boxes,
    radial_function,
    shell_correlation,
    shell_means,
    to_fourier,
    voxel_radii,
    wave_numbers,
)
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.basis.registration import dense_centre, register
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate_bands
from aspire_orbit.storage.atomic_models import AtomicModel, is_model, read_model
from aspire_orbit.validation.distribution_comparison import DistributionComparison
from aspire_orbit.validation.hand import HandTest, judge_hand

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
_MODEL_WAVES, _MODEL_BANDS = 16, 24  # With a model, the pose must suit the detail that has a hand.
_MODEL_BOX = 1.1, 2.0  # The least and the most, in diameters of the model.
_MODEL_VOXELS = 128  # At most. Larger maps are cropped in Fourier space.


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


@dataclass(frozen=True, repr=False, kw_only=True)
class ModelComparison(Comparison):
    """With an atomic model, whose density is the `reference`, with its centre of mass mid-box."""

    model: AtomicModel
    hand: HandTest
    shift: np.ndarray
    """`(3,)` in Å, with `aligned(r) = map(matrixᵀ (r + shift))` about the centres of the boxes."""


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

    The reference may be the path of a PDB or mmCIF model. The result then has a `hand` too.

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
    if isinstance(reference, str | PathLike) and is_model(reference):
        values = _checked("volume", volume.evaluate() if is_coef(volume) else volume)
        pixel_size = getattr(volume, "pixel_size", None)
        return _compare_with_model(values, pixel_size, "`volume`", Path(reference))[0]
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

    def scored(volume: np.ndarray) -> Comparison:
        return _scored(volume, fixed, *_pose(volume, fixed, _ALIGNMENT_WAVES, _ALIGNMENT_BANDS))

    return _with_mirror(scored(moving), lambda: scored(_mirrored(moving)))


def _mirrored(volume: np.ndarray) -> np.ndarray:
    return np.roll(volume[::-1], 1 - len(volume) % 2, axis=0)


def _compare_with_model(
    volume: np.ndarray, pixel_size: float | None, name: str, path: Path
) -> tuple[ModelComparison, float]:
    """Also gives the side in Å of the box that they were compared in."""
    model = read_model(path)
    if not pixel_size:
        raise InputError(f"{name} states no pixel size, which a comparison with a model needs.")
    span = len(volume) * pixel_size
    if not 1 / 10 < model.diameter / span < 2:
        raise InputError(
            f"{name} spans {span:g} Å, and the model {path} is {model.diameter:.0f} Å wide. "
            "Correct the map's pixel size, or give the model of what the map shows."
        )
    voxels = max(
        8, round(np.clip(span / model.diameter, *_MODEL_BOX) * model.diameter / pixel_size)
    )
    size, side = min(voxels, _MODEL_VOXELS), voxels * pixel_size
    # The molecule may lie anywhere in a box that is about to be cut.
    volume = volume.astype(np.float32, copy=False)
    coarse = rescale(volume, 32, len(volume) / 32) if len(volume) > 32 else volume
    offset = np.rint(dense_centre(coarse) * len(volume)).astype(int)
    volume = np.roll(volume, -offset[::-1], (0, 1, 2))
    volume -= np.median(volume[::2, ::2, ::2])
    moving = rescale(volume, size, voxels / size)
    fixed = atom_density(model.positions - model.centre, model.weights, size, side / size)

    (found, shift), (mirrored, _) = (_on_model(each, fixed) for each in (moving, _mirrored(moving)))
    hand = judge_hand(found.fsc, mirrored.fsc)
    if hand.verdict == "mirror":
        found = replace(found, mirror_correlation=mirrored.correlation)
    shift = shift * side + found.matrix @ offset * pixel_size
    return ModelComparison(**vars(found), model=model, hand=hand, shift=shift), side


def _on_model(moving: np.ndarray, fixed: np.ndarray) -> tuple[Comparison, np.ndarray]:
    """The better of the poses that suit the outline and the detail, and its shift."""
    trials = []
    for pair in ((moving, fixed), (_whitened(moving), _whitened(fixed))):
        rotation, shift = _pose(*pair, _MODEL_WAVES, _MODEL_BANDS)
        trials.append((_scored(moving, fixed, rotation, shift), shift))
    return max(trials, key=lambda trial: np.sum(trial[0].fsc.clip(0) ** 2))


def _whitened(volume: np.ndarray) -> np.ndarray:
    """With one power in every shell, so that each counts as it does in an FSC."""
    power = shell_means(abs(to_fourier(volume)) ** 2)
    weights = (power + 1e-6 * power.max()) ** -0.5
    return filter_boxes(volume, radial_function(weights, wave_numbers(len(volume))))


def _with_mirror(found: Comparison, score_mirror: Callable[[], Comparison]) -> Comparison:
    """Notes the correlation of the mirror image, if that clearly fits better."""
    (share, gain), misfit = _CLEARLY_BETTER, 1 - found.correlation
    if misfit > gain:
        mirrored = score_mirror().correlation
        if 1 - mirrored < min(share * misfit, misfit - gain):
            return replace(found, mirror_correlation=mirrored)
    return found


def _pose(
    moving: np.ndarray, fixed: np.ndarray, waves: int, bands: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rotation, and the shift in box lengths, that align one `(L, L, L)` map to another."""
    ball = fourier_ball(min(waves, (len(fixed) - 1) // 2), bands, 1.0)
    spectra = (lattice_values(each / each.std(), ball.radius) for each in (moving, fixed))
    return register(ball, next(spectra), next(spectra))


def _scored(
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
    if is_model(path):
        raise InputError(f"{path} is a model. Give the map first, and the model second.")
    volume, pixel = storage.read_map(path)
    if is_model(reference_path):
        if len(volume) < 8 or not np.ptp(volume):
            raise InputError(f"{path} must be a cube of side 8 or more, and not flat.")
        return _compare_with_model(volume, pixel, str(path), reference_path)
    reference, reference_pixel = storage.read_map(reference_path)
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
