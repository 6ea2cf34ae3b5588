"""The micrograph or tomogram that some picks lie in, binned, for a picture with the picks on it.

Nothing depends on these files, so one that is missing, damaged or too large just gives None.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FAULTS, open_decompressed
from aspire_orbit.storage.lists.neighbours import micrograph_pixels
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.tomograms.files import TomogramFiles
from aspire_orbit.storage.tomograms.ome_zarr import ZarrTomogram
from aspire_orbit.storage.tomograms.opening import open_tomogram
from aspire_orbit.storage.tomograms.table import TomogramTable
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_SIDE = 448  # Pixels, at most, after binning.
_MOST_READ = 2**24  # Voxels of a slab, or pixels of a micrograph.
_MOST_UNPACKED = 2**27  # Voxels in the chunks of OME-Zarr that a slab touches.
_LEAST_INSIDE = 0.9  # Of the picks. With fewer, the file is not the one that they were picked in.


@dataclass(frozen=True)
class Backdrop:
    """A micrograph, or the mean of a slab of a tomogram."""

    pixels: np.ndarray
    """[y, x]."""
    pixel_size: float
    """In Å."""
    places: np.ndarray
    """`(n, 2)` x and y of the picks, in pixels from the corner."""
    heights: np.ndarray | None = None
    """`(n,)` Å from the middle of the slab."""
    thickness: float | None = None
    """Of the slab, in Å."""


def read_backdrop(particles: ParticleList, indices: np.ndarray, slab: float) -> Backdrop | None:
    """For the particles `indices`, which share a micrograph or tomogram and have coordinates.

    A slab is at most `slab` Å thick, and lies where most of them do.
    """
    try:
        with np.errstate(all="ignore"):
            if particles.kind == "images":
                found = _micrograph(particles, indices)
            else:
                tomogram = _tomogram(particles, indices)
                found = tomogram and _slab(*tomogram, slab)
    except (*FAULTS, InputError):
        return None
    if found is None or not found.pixels.size or not np.isfinite(found.pixels).all():
        return None
    return found if found.pixels.max() > found.pixels.min() else None


def _micrograph(particles: ParticleList, indices: np.ndarray) -> Backdrop | None:
    star, facts = particles.source.star if particles.source else None, particles.facts
    if star is None or facts.micrograph_positions is None:
        return None
    pixel = micrograph_pixels(star.rows(), particles.input_grid().pixel_size)
    pixel_size = float(pixel[particles.rows[indices[0]]])
    name = facts.tomogram_names[facts.tomograms[indices[0]]]
    (path,) = Locator(star.name, None, []).locate([name])
    open_decompressed(path).close()  # Refuses what is no regular file, before reading can block.
    with VolumeFile(path) as file:
        header = file.header
        if file.is_compressed or header.shape[0] != 1 or header.to_zyx != (0, 1, 2):
            return None
        file.require(1)
    places, (rows, columns) = facts.micrograph_positions[indices] / pixel_size, header.shape[1:]
    if not _are_inside(places, (columns, rows)):
        return None
    # Of a huge one only some rows and columns are read, which costs contrast but little time.
    step = int(np.ceil(np.sqrt(rows * columns / _MOST_READ)))
    image = np.memmap(path, header.dtype, "r", header.offset, (1, rows, columns))
    pixels, binning = _binned(np.asarray(image)[:, ::step, ::step])
    return Backdrop(pixels, pixel_size * binning * step, (places + 0.5) / (binning * step))


def _tomogram(
    particles: ParticleList, indices: np.ndarray
) -> tuple[TomogramFiles, float, np.ndarray] | None:
    """Its files, its voxel in Å, and the `(n, 3)` voxels of the picks."""
    facts = particles.facts
    if isinstance(particles, PickList):
        voxels = particles.centres[indices] - facts.shifts[indices] / particles.pixel_size
        return particles.tomograms[indices[0]], particles.pixel_size, voxels
    table = particles.source.tomograms if particles.source else None
    if table is None or facts.positions is None:
        return None
    place = table.index.find(facts.tomogram_names[facts.tomograms[indices[0]]])
    if place is None or (files := _listed_files(table, place)) is None:
        return None
    pixel = table.optional(labels.SERIES_PIXEL)[place]
    stated = (
        pixel * table.optional("rlnTomoTomogramBinning")[place],
        pixel * table.optional(labels.TOMOGRAM_SIZE[0])[place] / files.shape[2],
        files.pixel_size or np.nan,
    )
    if (voxel := next((float(each) for each in stated if each > 0), None)) is None:
        return None
    return files, voxel, facts.positions[indices] / voxel + np.array(files.shape[::-1]) / 2


def _listed_files(table: TomogramTable, place: int) -> TomogramFiles | None:
    for names in ([labels.WHOLE_TOMOGRAM], labels.HALF_TOMOGRAMS):
        if paths := tuple(filter(None, (table.paths(name)[place] for name in names))):
            return open_tomogram(paths)
    return None


def _slab(files: TomogramFiles, voxel: float, voxels: np.ndarray, slab: float) -> Backdrop | None:
    depth, rows, columns = files.shape
    sections = min(max(round(slab / voxel), 1), _MOST_READ // (rows * columns), depth)
    if not sections or not _are_inside(voxels, (columns, rows, depth)):
        return None
    counts = np.bincount(voxels[:, 2].clip(0, depth - 1).round().astype(int), minlength=depth)
    window = np.hanning(max(2 * slab / voxel, 3) // 2 * 2 + 1)
    middle = np.convolve(counts, window)[len(window) // 2 :][:depth].argmax()
    start = int(np.clip(middle - sections // 2, 0, depth - sections))
    if isinstance(files, ZarrTomogram):
        layers = (start + sections - 1) // files.chunks[0] - start // files.chunks[0] + 1
        if min(layers * files.chunks[0], depth) * rows * columns > _MOST_UNPACKED:
            return None
    pixels, binning = _binned(
        files.region((slice(start, start + sections), slice(0, rows), slice(0, columns)))
    )
    heights = (voxels[:, 2] - start - (sections - 1) / 2) * voxel
    places = (voxels[:, :2] + 0.5) / binning
    return Backdrop(pixels, voxel * binning, places, heights, sections * voxel)


def _are_inside(places: np.ndarray, sizes: tuple[int, ...]) -> bool:
    return bool(((places > -1) & (places < sizes)).all(1).mean() >= _LEAST_INSIDE)


def _binned(sections: np.ndarray) -> tuple[np.ndarray, int]:
    """The sum of [z, y, x] sections in square bins, and the side of a bin."""
    binning = -(-max(sections.shape[1:]) // _SIDE)
    rows, columns = (side // binning for side in sections.shape[1:])
    whole = sections[:, : rows * binning, : columns * binning]
    strips = whole.reshape(len(whole), rows, binning, columns * binning).sum((0, 2), np.float32)
    return strips.reshape(rows, columns, binning).sum(2), binning
