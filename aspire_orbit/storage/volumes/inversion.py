"""A map file in the other hand."""

import os

import numpy as np

from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named
from aspire_orbit.storage.volumes.volume_file import VolumeFile


def write_inverted_map(path: PathLike, original: PathLike) -> None:
    """Write `r ↦ map(-r)` about the voxel `size // 2`, a section at a time.

    Voxels only change places, so the header holds and a second inversion gives the same bytes.
    """
    with faults_named(original), VolumeFile(os.fspath(original)) as file:
        header, (count, size) = file.header, file.header.cubes
        if count != 1 or file.is_compressed:
            raise FileFault("is not one plain map, as a run writes it")
        file.require(size)
    # In an even box the first voxel has no opposite. It is its own, as in a Fourier transform.
    opposite = (2 * (size // 2) - np.arange(size)) % size
    section_bytes = size * size * header.dtype.itemsize
    with open(original, "rb") as old, atomic_write(path) as new:
        new.write(old.read(header.offset))
        for z in opposite.tolist():
            old.seek(header.offset + z * section_bytes)
            section = np.frombuffer(old.read(section_bytes), header.dtype).reshape(size, size)
            new.write(section[np.ix_(opposite, opposite)].tobytes())
