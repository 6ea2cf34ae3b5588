"""Whole maps in, and float32 MRC files out."""

import math
import os
from collections.abc import Iterable, Iterator

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named, open_decompressed
from aspire_orbit.storage.volumes.headers import (
    MRC_HEADER_BYTES,
    VOLUME_STACK_GROUP,
    byte_order,
    is_em,
)
from aspire_orbit.storage.volumes.resampling import Grid, axis_matrix, resampled
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_IMAGE_GROUP, _VOLUME_GROUP = 0, 1
_SLAB = 32  # Sections computed at a time.


def read_map(path: PathLike) -> tuple[np.ndarray, float | None]:
    """One cubic map as float32 [z, y, x], and its voxel size in Å if the header has one."""
    with faults_named(path), VolumeFile(os.fspath(path)) as file:
        count, size = file.header.cubes
        if count != 1:
            raise FileFault(f"is not one cube but a stack of {count}. Give a single map")
        file.require(size)
        volume = np.empty((size,) * 3, np.float32)
        file.read_into(volume)
        if not np.isfinite(volume).all():
            raise FileFault("holds NaN or infinite voxels. Give a map with finite values")
        return volume, file.header.pixel_size


def write_map(path: PathLike, array: np.ndarray, pixel_size: float | None) -> None:
    """Write [z, y, x] as a plain map."""
    _write(path, [array[None]], (1, *array.shape), pixel_size, _VOLUME_GROUP)


def write_placed_map(
    path: PathLike,
    sections: Iterable[np.ndarray],
    size: int,
    pixel_size: float | None,
    origin: np.ndarray,
) -> None:
    """Write a cube a section at a time, with its first voxel at `origin`: x, y, z in Å."""
    header = _header((1, *(size,) * 3), pixel_size or 0.0, _VOLUME_GROUP)
    header["origin"] = tuple(origin)
    _write_parts(path, header, sections, size)


def read_origin(path: PathLike) -> np.ndarray:
    """x, y, z in Å of a map's first voxel, as ChimeraX takes it: the origin, or else the starts."""
    if is_em(os.fspath(path)):
        return np.zeros(3)
    with faults_named(path), VolumeFile(os.fspath(path)) as file, open_decompressed(path) as stream:
        layout = HEADER_DTYPE.newbyteorder(byte_order(head := stream.read(MRC_HEADER_BYTES)))
    fields = np.frombuffer(head, layout)[0]
    origin = np.array(fields["origin"].tolist())
    if origin.any() and np.isfinite(origin).all():
        return origin
    starts = np.array([fields[f"n{axis}start"] for axis in "zyx"])
    return starts[list(file.header.to_zyx)][::-1] * (file.header.pixel_size or 1.0)


def write_resampled_map(
    path: PathLike,
    array: np.ndarray,
    old: Grid,
    new: Grid,
    limits: tuple[float, float] | None = None,
) -> None:
    """Write a map that is on the grid `old` on the grid `new`, a section at a time.

    Interpolation overshoots, so a mask needs `limits`.
    """
    flat = resampled(array.astype(np.float32), old, new, 2).reshape(old.size, -1)
    slabs = np.array_split(axis_matrix(old, new), -(-new.size // _SLAB))
    sections = (
        section.clip(*limits) if limits else section for slab in slabs for section in slab @ flat
    )
    header = _header((1, *(new.size,) * 3), new.pixel_size, _VOLUME_GROUP)
    _write_parts(path, header, sections, new.size)


def write_stack(
    path: PathLike, batches: Iterable[np.ndarray], count: int, size: int, pixel_size: float | None
) -> None:
    """Write `count` cubes, which come in batches of shape (m, size, size, size), as one stack."""
    _write(path, batches, (count, size, size, size), pixel_size, VOLUME_STACK_GROUP)


def write_images(path: PathLike, images: np.ndarray, pixel_size: float) -> None:
    """Write (T, N, N) as a stack of 2-D images."""
    _write(path, [images[:, None]], (len(images), 1, *images.shape[1:]), pixel_size, _IMAGE_GROUP)


def _write(
    path: PathLike,
    batches: Iterable[np.ndarray],
    shape: tuple[int, ...],
    pixel_size: float | None,
    space_group: int,
) -> None:
    """Writes batches of volumes as one MRC file of `shape`."""

    def volumes() -> Iterator[np.ndarray]:
        for batch in batches:
            if batch.shape[1:] != shape[1:]:
                raise ValueError(f"A batch of shape {batch.shape} does not fit a stack of {shape}.")
            yield from batch

    _write_parts(path, _header(shape, pixel_size or 0.0, space_group), volumes(), shape[0])


def _write_parts(
    path: PathLike, header: np.ndarray, parts: Iterable[np.ndarray], count: int
) -> None:
    """Writes `count` parts of one size atomically, and gives `header` their true statistics."""
    summaries = []
    with atomic_write(path) as file:
        file.seek(MRC_HEADER_BYTES)
        for part in (np.ascontiguousarray(each, "<f4") for each in parts):
            file.write(part.data)
            with np.errstate(invalid="ignore"):
                moments = part.mean(dtype=float), part.var(dtype=float)
            summaries.append((part.min(), part.max(), *moments))
        if len(summaries) != count or not summaries:
            raise ValueError(f"Got {len(summaries)} volumes for a stack of {count}.")
        minima, maxima, means, variances = np.transpose(summaries)
        if np.isfinite(variances).all():
            header["dmin"], header["dmax"] = minima.min(), maxima.max()
            header["dmean"], header["rms"] = means.mean(), math.sqrt(variances.mean() + means.var())
        file.seek(0)
        file.write(header.tobytes())


def _header(shape: tuple[int, ...], pixel_size: float, space_group: int) -> np.ndarray:
    """The MRC2014 header of `(count, depth, height, width)` float32 values."""
    count, depth, height, width = shape
    header = np.zeros((), HEADER_DTYPE.newbyteorder("<"))
    header["nx"], header["ny"], header["nz"] = width, height, count * depth
    header["mx"], header["my"], header["mz"] = width, height, depth
    header["mapc"], header["mapr"], header["maps"] = 1, 2, 3
    header["cella"] = (width * pixel_size, height * pixel_size, depth * pixel_size)
    header["cellb"] = (90, 90, 90)
    header["mode"], header["ispg"], header["nversion"] = 2, space_group, 20141
    header["map"], header["machst"] = b"MAP ", (0x44, 0x44, 0, 0)
    return header
