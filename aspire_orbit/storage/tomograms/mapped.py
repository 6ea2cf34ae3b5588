"""Cutting boxes from tomograms that are mapped into memory."""

import os
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aspire_orbit.storage.files.streams import FileFault, open_decompressed
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import TRUNCATED, VolumeFile

_OPEN_MAPS = 4  # Picks are read tomogram by tomogram, so few need to be open.


@dataclass(frozen=True, eq=False)
class TomogramFiles:
    """One tomogram: a file, or two halves that are added."""

    paths: tuple[str, ...]
    stamps: tuple[tuple[int, int], ...]  # the length and modification time of each
    shape: tuple[int, ...]  # z, y, x
    pixel_size: float | None  # by the header

    def cut(self, centre: np.ndarray, out: np.ndarray) -> None:
        """Fill the cube `out`, with the voxel `centre` (x, y, z) at its side // 2.

        What lies outside the tomogram gets the mean of the rest.
        """
        size = len(out)
        corner = [at - size // 2 for at in centre.tolist()[::-1]]
        inside = tuple(
            slice(max(c, 0), min(c + size, n)) for c, n in zip(corner, self.shape, strict=True)
        )
        part = out[
            tuple(slice(s.start - c, s.stop - c) for s, c in zip(inside, corner, strict=True))
        ]
        with np.errstate(all="ignore"):
            values = self._voxels(self.paths[0])[inside]
            for path in self.paths[1:]:
                values = np.add(values, self._voxels(path)[inside], dtype=np.float32)
            if part.size < out.size:
                out[:] = values.mean(dtype=float)
            np.copyto(part, values, casting="unsafe")

    def values_at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A new float64 array of those voxels, which must be inside."""
        return np.sum([self._voxels(path)[z, y, x] for path in self.paths], axis=0, dtype=float)

    def _voxels(self, path: str) -> np.ndarray:
        # Touching a map of a file that has since been cut short would kill the process.
        voxels = _mapped(path, _stamp(path))
        if voxels.shape != self.shape:
            raise FileFault("has changed its size since the list was opened. Run again")
        return voxels


def open_tomogram(paths: tuple[str, ...]) -> TomogramFiles:
    """Check the headers of a tomogram's files. Failures are among `streams.FAULTS`."""
    headers = [_header(path) for path in paths]
    if len({header.zyx_shape for header in headers}) > 1:
        raise FileFault("has halves of two sizes. Reconstruct them again")
    stamps = tuple(map(_stamp, paths))
    return TomogramFiles(paths, stamps, headers[0].zyx_shape, headers[0].pixel_size)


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
            raise FileFault("is a single image, not a tomogram. Give 3-D tomograms")
        return file.header


@lru_cache(maxsize=_OPEN_MAPS)
def _mapped(path: str, size_and_time: tuple[int, int]) -> np.ndarray:
    header = _header(path)
    voxels = np.memmap(path, header.dtype, "r", header.offset, header.shape)
    return np.asarray(voxels).transpose(header.to_zyx)
