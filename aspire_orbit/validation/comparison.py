"""`compare`: from maps, files, coefficients or distributions to their scores."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.basis.aspire_types import (
    array_of,
    as_coef,
    fourier_bessel_of,
    is_coef,
    real_array,
)
from aspire_orbit.basis.crop import Crop
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.matching import best_rotation
from aspire_orbit.so3.wigner import rotate_bands
from aspire_orbit.storage.atomic_models import is_model
from aspire_orbit.validation.distribution_comparison import DistributionComparison
from aspire_orbit.validation.map_comparison import (
    Comparison,
    compare_maps,
    correlations,
    with_mirror,
)
from aspire_orbit.validation.model_comparison import compare_with_model

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.volume import Volume

    MapLike: TypeAlias = str | PathLike[str] | np.ndarray | Volume | Coef

FSC_THRESHOLD = 0.143
"""Where the FSC of independent half maps gives the resolution."""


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
        return compare_with_model(values, pixel_size, "`volume`", Path(reference))[0]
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
    return compare_maps(moving, fixed)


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
            *correlations(aligned, fixed_map),
            rotation,
            fixed_map,
            band_errors=errors / np.where(norms > 0, norms, np.nan),
        )

    mirrored = [-band if index % 2 else band for index, band in enumerate(moving)]
    return with_mirror(scored(moving), lambda: scored(mirrored))


def compare_files(path: Path, reference_path: Path) -> tuple[Comparison, float | None]:
    """Also gives the side of the reference in Å. Maps of other fields of view are cut or padded."""
    if is_model(path):
        raise InputError(f"{path} is a model. Give the map first, and the model second.")
    volume, pixel = storage.read_map(path)
    if is_model(reference_path):
        if len(volume) < 8 or not np.ptp(volume):
            raise InputError(f"{path} must be a cube of side 8 or more, and not flat.")
        return compare_with_model(volume, pixel, str(path), reference_path)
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
