"""Cutting boxes from tomograms that are mapped into memory."""

import os
from functools import lru_cache

import numpy as np

from aspire_orbit.storage.files.streams import FileFault, open_decompressed
from aspire_orbit.storage.tomograms.files import RESIZED, SINGLE_IMAGE, TomogramFiles
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import TRUNCATED, VolumeFile

_OPEN_MAPS = 4  # Picks are read tomogram by tomogram, so few need to be open.


class MappedTomogram(TomogramFiles):
    """An MRC or EM file, or two halves that are added."""

    def region(self, inside: tuple[slice, ...]) -> np.ndarray:
        values = self._voxels(self.paths[0])[inside]
        for path in self.paths[1:]:
            values = np.add(values, self._voxels(path)[inside], dtype=np.float32)
        return values

    def values_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.sum([self._voxels(path)[z, y, x] for path in self.paths], axis=0, dtype=float)

    def _voxels(self, path: str) -> np.ndarray:
        # Touching a map of a file that has since been cut short would kill the process.
        voxels = _mapped(path, _stamp(path))
        if voxels.shape != self.shape:
            raise FileFault(RESIZED)
        return voxels


def open_mapped(paths: tuple[str, ...]) -> MappedTomogram:
    """Check the headers of a tomogram's files. Failures are among `streams.FAULTS`."""
    headers = [_header(path) for path in paths]
    if len({header.zyx_shape for header in headers}) > 1:
        raise FileFault("has halves of two sizes. Reconstruct them again")
    stamps = tuple(map(_stamp, paths))
    return MappedTomogram(paths, stamps, headers[0].zyx_shape, headers[0].pixel_size)


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _header(path: str) -> Header:
    """The header of a file that can be mapped as a tomogram. Others are refused."""
    open_decompressed(path).close()  # refuses what is no regular file, before reading can block
    with VolumeFile(path) as file:
        if file.is_compressed:
            raise FileFault("is compressed, so boxes cannot be cut from it. Decompress it")
        if file.header.file_bytes > os.path.getsize(path):
            raise FileFault(TRUNCATED)
        if min(file.header.shape) == 1:
            raise FileFault(SINGLE_IMAGE)
        return file.header


@lru_cache(maxsize=_OPEN_MAPS)
def _mapped(path: str, size_and_time: tuple[int, int]) -> np.ndarray:
    header = _header(path)
    voxels = np.memmap(path, header.dtype, "r", header.offset, header.shape)
    return np.asarray(voxels).transpose(header.to_zyx)
