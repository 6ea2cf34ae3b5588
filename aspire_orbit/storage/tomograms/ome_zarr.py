"""OME-Zarr tomograms, which are read chunk by chunk."""

import math
import os
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from aspire_orbit.storage.files.libraries import from_extra, parsed_as, read_json_object
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists.facts import rows_of_each
from aspire_orbit.storage.tomograms.chunk_cache import ChunkCache
from aspire_orbit.storage.tomograms.files import RESIZED, SINGLE_IMAGE, TomogramFiles

_KIND = "OME-Zarr tomogram"
_ANGSTROMS = {"angstrom": 1.0, "nanometer": 10.0, "micrometer": 1e4, "picometer": 0.01}
# A file chooses its own codecs, and one of zarr's would unpickle it.
_CODECS = frozenset(
    {"blosc", "zstd", "zlib", "gzip", "bz2", "lzma", "lz4", "shuffle", "delta", "bitround"}
    | {"quantize", "fixedscaleoffset", "crc32", "adler32", "fletcher32"}
)
_LARGEST_CHUNK_BYTES = 8 << 30
_CACHE = ChunkCache()


@dataclass(frozen=True, eq=False, kw_only=True)
class ZarrTomogram(TomogramFiles):
    """The finest level of a multiscale image."""

    level: str  # its folder
    chunks: tuple[int, ...]  # z, y, x

    def region(self, inside: tuple[slice, ...]) -> np.ndarray:
        starts, stops = np.array([(each.start, each.stop) for each in inside]).T
        out = np.empty(stops - starts, np.float32)
        for index in product(*map(range, starts // self.chunks, (stops - 1) // self.chunks + 1)):
            corner = np.multiply(index, self.chunks)
            low, high = np.maximum(starts, corner), np.minimum(stops, corner + self.chunks)
            part = self._chunk(index)[_between(low - corner, high - corner)]
            out[_between(low - starts, high - starts)] = part
        return out

    def values_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        out = np.empty(x.size)
        indices, within = np.divmod([z.ravel(), y.ravel(), x.ravel()], np.c_[list(self.chunks)])
        numbers = np.ravel_multi_index(tuple(indices), self.shape)
        for alike in rows_of_each(np.unique(numbers, return_inverse=True)[1]) if x.size else ():
            out[alike] = self._chunk(tuple(indices[:, alike[0]]))[tuple(within[:, alike])]
        return out.reshape(x.shape)

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        def read() -> np.ndarray:
            array, corner = _open_array(self.level), np.multiply(index, self.chunks)
            if array.shape[-3:] != self.shape:
                raise FileFault(RESIZED)
            with parsed_as(f"{_KIND} in chunk {'/'.join(map(str, index))}"):
                return array[(0,) * (array.ndim - 3) + _between(corner, corner + self.chunks)]

        return _CACHE.get((self.level, self.stamps, index), read)


def is_zarr(path: str) -> bool:
    """Whether the name is that of a Zarr store, which is a folder."""
    return path.rstrip("/").lower().endswith(".zarr")


def open_zarr(path: str) -> ZarrTomogram:
    """Checks the metadata, and counts the chunks. Failures are among `streams.FAULTS`."""
    names = os.listdir(path)
    if "zarr.json" in names and ".zattrs" not in names:
        raise FileFault("is in version 3 of Zarr, which is not read. Write it in version 2")
    if ".zattrs" not in names:
        raise FileFault(
            f"has no .zattrs, so it is not a valid {_KIND}. Copy it with its hidden files"
        )
    with parsed_as(_KIND):
        image = read_json_object(os.path.join(path, ".zattrs"))["multiscales"][0]
        level = os.path.join(path, image["datasets"][0]["path"])
        pixel_size = _pixel_size(image)
        files = [
            (name, os.stat(os.path.join(folder, name)))
            for folder, _, inside in os.walk(level, followlinks=True)
            for name in inside
        ]
    if not (count := sum(not name.startswith(".") for name, _ in files)):
        raise FileFault("holds no chunks at its finest level. Copy or download it again")
    stamps = ((sum(each.st_size for _, each in files), max(each.st_mtime_ns for _, each in files)),)
    array = _open_array(level)
    doubt = (
        f"has only {count:,} of its {array.nchunks:,} chunks, and the rest is read as blank. "
        "Unless it is blank there, copy it again"
    )
    doubts = (doubt,) * (count < array.nchunks)
    return ZarrTomogram(
        (path,), stamps, array.shape[-3:], pixel_size, doubts, level=level, chunks=array.chunks[-3:]
    )


def _pixel_size(image: dict[str, Any]) -> float | None:
    """The voxel's side in Å, or None if it is unset or differs between the axes."""
    axes = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "zyx")][-3:]
    if (order := [axis["name"].lower() for axis in axes]) != list("zyx"):
        raise FileFault(f"has the axes {', '.join(order)}. Write it with z, y, x")
    steps = [
        step["scale"][-3:]
        for holder in (image["datasets"][0], image)
        for step in holder.get("coordinateTransformations", ())
        if step["type"] == "scale"
    ]
    units = [_ANGSTROMS.get(axis.get("unit", "angstrom"), math.nan) for axis in axes]
    sides = np.prod([*steps, units], axis=0, dtype=float)
    is_stated = steps and 0 < sides[0] < math.inf and np.allclose(sides, sides[0], rtol=1e-3)
    return float(f"{sides[0]:.6g}") if is_stated else None


def _open_array(level: str) -> Any:
    """One level as a read-only `zarr.Array`, by a store that knows only the local disk."""
    zarr = from_extra("zarr", "copick")
    if not os.path.isfile(description := os.path.join(level, ".zarray")):
        raise FileFault(f"lacks {description}. Copy it with its hidden files")
    with parsed_as(_KIND):
        stated = read_json_object(description)
        for codec in filter(None, [stated["compressor"], *(stated["filters"] or ())]):
            if codec["id"] not in _CODECS:
                raise FileFault(f"has the codec {codec['id']}, which is not read. Use blosc")
        is_nested = os.path.isdir(os.path.join(level, "0"))
        store = zarr.DirectoryStore(level, dimension_separator="/" if is_nested else None)
        array = zarr.Array(store, read_only=True)
        if array.dtype.kind not in "iuf":
            raise FileFault(f"holds values of type {array.dtype}. Give real-valued tomograms")
        if array.ndim < 3 or min(array.shape[-3:]) <= 1:
            raise FileFault(SINGLE_IMAGE)
        if math.prod(array.shape[:-3]) != 1:
            raise FileFault("has several channels or times. Give one tomogram")
        chunk_bytes = math.prod(array.chunks) * array.itemsize
        is_whole = all(isinstance(n, int) and 0 < n < 1 << 20 for n in array.shape + array.chunks)
        if not is_whole or len(array.chunks) != array.ndim or chunk_bytes > _LARGEST_CHUNK_BYTES:
            raise FileFault(
                f"has chunks of {array.chunks} in a shape of {array.shape}. Write it again, "
                "with chunks of 256 voxels a side"
            )
    return array


def _between(low: np.ndarray, high: np.ndarray) -> tuple[slice, ...]:
    return tuple(map(slice, low.tolist(), high.tolist()))
