"""The voxel size of the tomograms, and the voxel that each program's coordinates mean."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.pixel_size import OPTION, agree
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.tomograms.choosing import Tomogram

_UNSET_HEADER_VALUE = 1.0  # What programs write when they do not know the pixel size.
_SAME_EXTENT = 0.05  # Reconstruction pads or trims a tomogram by up to this share.
_DETECTOR = "rlnDetectorPixelSize"


class Places(NamedTuple):
    """Where the coordinates point, without the origins."""

    voxels: np.ndarray  # (rows, 3) x, y, z from 0
    middles: np.ndarray  # (rows, 3) the voxel of each tomogram's centre
    scales: np.ndarray  # (rows,) Å a voxel, on the scale of the list's own lengths
    pixels: np.ndarray  # (rows,) Å a pixel of the list
    unit: str  # for messages
    steps: np.ndarray | None = None  # (rows,) or (rows, 3) `rlnCoordinateX` a voxel, if it was read


def voxel_size(
    tomograms: Sequence[Tomogram], rows: Rows, given: float | None, warnings: list[str]
) -> float:
    """The one voxel size in Å: as `given`, or by the table, the headers or the list."""
    stated = {one.name: size for one in tomograms if (size := _stated(one))}
    if given:
        if others := [(name, size) for name, size in stated.items() if not agree(size, given)]:
            warnings.append(
                f"The voxel size is taken as {given:g} Å, from {OPTION}, but it is "
                f"{others[0][1]:g} Å for the tomogram {others[0][0]}."
            )
        return float(given)
    if len(stated) < len(tomograms):
        return _from_list(next(one for one in tomograms if one.name not in stated), rows, warnings)
    low, high = (pick(stated, key=stated.__getitem__) for pick in (min, max))
    if not agree(stated[low], stated[high]):
        raise FileFault(
            f"has picks in tomograms of {stated[low]:g} Å ({low}) and of {stated[high]:g} Å "
            f"({high}) a voxel. Make a list for each, or give {OPTION} if the headers are wrong"
        )
    for one in tomograms:
        header, size = _by_header(one), stated[one.name]
        width = one.files.shape[2] * size
        if header and not agree(header, size):
            doubt = f"its header says {header:g} Å"
        elif abs(width / one.extent[0] - 1) > _SAME_EXTENT:
            doubt = f"it is then {width:.0f} Å wide, not the {one.extent[0]:.0f} Å that are listed"
        else:
            continue
        warnings.append(
            f"The voxel size of {one.files.paths[0]} is taken as {size:g} Å, but {doubt}. "
            "Check that the picks and the tomograms belong together."
        )
        break
    return stated[tomograms[0].name]


def read_places(
    rows: Rows, tomograms: Sequence[Tomogram], of_row: np.ndarray, voxel: float, are_voxels: bool
) -> Places:
    """Each row's place in `tomograms[of_row]`, whose voxels are `voxel` Å."""

    def each(values: Sequence[object]) -> np.ndarray:
        return np.array(values, float)[of_row]

    sizes = each([one.files.shape[::-1] for one in tomograms])
    # A calibrated --pixel-size does not move picks that were made on the table's scale.
    scales = np.nan_to_num(each([one.voxel for one in tomograms]), nan=voxel)
    middles = each([one.extent for one in tomograms]) / scales[:, None] / 2
    middles = np.where(np.isnan(middles), sizes / 2, middles)
    if rows.has(labels.CENTRED):
        voxels = rows.vectors(labels.CENTRED) / scales[:, None] + middles
        return Places(voxels, middles, scales, scales, "Å from the centre")
    if labels.COORDINATES[2] not in rows:
        raise FileFault(
            f"is a pick list with no {labels.COORDINATES[2]}. Extract picks in micrographs as "
            "images, and give the list that the extraction writes"
        )
    coordinates = rows.vectors(labels.COORDINATES)
    if not are_voxels and np.mean(((coordinates >= 0) & (coordinates <= 1)).all(1)) > 0.5:
        if not coordinates.any():
            raise FileFault("has only zeros for coordinates. Give a list with the picks' positions")
        unit = "shares of the tomogram"
        return Places(coordinates * sizes, middles, scales, scales, unit, 1 / sizes)
    label, pixels = (
        (None, scales) if are_voxels else _pixels(rows, each([t.series_pixel for t in tomograms]))
    )
    if label is None:
        return Places(coordinates, middles, scales, scales, "voxels")
    # Pixels that are the header's or the user's voxels, but for rounding, are those voxels.
    known = (scales, voxel, each([_by_header(one) or math.nan for one in tomograms]))
    are_same = np.any([np.isclose(pixels, size, rtol=2e-3) for size in known], axis=0)
    ratios, unit = np.where(are_same, 1, pixels / scales), f"pixels of {pixels[0]:g} Å ({label})"
    return Places(coordinates * ratios[:, None], middles, scales, pixels, unit, 1 / ratios)


def coordinate_columns(
    rows: Rows, places: Places, series_pixels: np.ndarray, are_voxels: bool
) -> dict[str, np.ndarray]:
    """The list's columns of coordinates, in its own units, that lead to `places`."""
    columns: dict[str, np.ndarray] = {}
    if rows.has(labels.CENTRED):
        centred = (places.voxels - places.middles) * places.scales[:, None]
        columns |= dict(zip(labels.CENTRED, centred.T, strict=True))
    if rows.has(labels.COORDINATES):
        label, pixels = (None, places.scales) if are_voxels else _pixels(rows, series_pixels)
        steps = places.scales / pixels if label and places.steps is None else places.steps
        coordinates = places.voxels * (1 if steps is None else steps.reshape(len(rows), -1))
        columns |= dict(zip(labels.COORDINATES, coordinates.T, strict=True))
    return columns


def _pixels(rows: Rows, of_series: np.ndarray) -> tuple[str | None, np.ndarray]:
    """The label that states the unit of the coordinates, and (rows,) that unit in Å."""
    if _DETECTOR in rows:
        has_lens = "rlnMagnification" in rows
        magnification = rows.positive("rlnMagnification") if has_lens else 10_000
        return _DETECTOR, rows.positive(_DETECTOR) * 10_000 / magnification
    names = rows.table.columns([labels.TOMOGRAM], range(1)).get(labels.TOMOGRAM)
    is_relion = names is not None and not (
        names[0].endswith(".tomostar") and "rlnImagePixelSize" in rows
    )
    if is_relion and not np.isnan(of_series).any():
        return labels.SERIES_PIXEL, of_series
    for label in (*[labels.SERIES_PIXEL] * is_relion, "rlnImagePixelSize", "rlnPixelSize"):
        if label in rows:
            return label, rows.positive(label)
    return None, of_series


def _by_header(one: Tomogram) -> float | None:
    return None if one.files.pixel_size == _UNSET_HEADER_VALUE else one.files.pixel_size


def _stated(one: Tomogram) -> float | None:
    sizes = (one.voxel, _by_header(one) or math.nan, one.extent[0] / one.files.shape[2])
    return next((float(f"{size:.6g}") for size in sizes if not math.isnan(size)), None)


def _from_list(one: Tomogram, rows: Rows, warnings: list[str]) -> float:
    """pytom-match-pick states the voxel size, under one of two labels."""
    is_pytom = "rlnLCCmax" in rows
    for label in (_DETECTOR, labels.SERIES_PIXEL) if is_pytom else ():
        if label in rows:
            size = float(rows.positive(label)[0])
            warnings.append(
                f"The header of {one.files.paths[0]} states no voxel size, so it is taken as "
                f"{size:g} Å, from {label}."
            )
            return size
    raise FileFault(
        f"has picks in {one.files.paths[0]}, whose header has no voxel size, or the 1 Å that "
        f"stands for none. Give {OPTION} in Å"
    )
