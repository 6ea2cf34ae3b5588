"""Whether a file holds the box or the CTF that a row needs, and reading that CTF."""

from functools import lru_cache
from typing import Literal

import numpy as np

from aspire_orbit.storage.files.limits import MAX_BOX_SIZE
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists.listing import WHOLE_FILE
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.resampling import Grid
from aspire_orbit.storage.volumes.volume_file import VolumeFile


def check_box(header: Header, slot: int, size: int) -> int:
    """Refuse a file that has no such box. Returns how many sections it needs to have."""
    count, side = header.cubes
    if side != size:
        raise FileFault(
            f"is a box of {side}³ among boxes of {size}³. Extract an optics group at one size"
        )
    if slot == WHOLE_FILE and count > 1:
        raise FileFault(
            f"is not one cube but a stack of {count}. Give the stack itself as the input, "
            "or name its volumes as 1@file, 2@file and so on"
        )
    if slot >= count:
        raise FileFault(
            f"is past the end of a stack of {count} volumes. Correct the row; "
            "a list of 2-D images needs rlnImageDimensionality 2"
        )
    return (max(slot, 0) + 1) * size


def check_transfer(header: Header, slot: int, size: int) -> int:
    """As `check_box`, for a CTF volume. One in a file of its own may be larger than the box."""
    if slot != WHOLE_FILE:
        return check_box(header, slot, size)
    shape = header.zyx_shape
    if not size <= shape[1] <= 2 * MAX_BOX_SIZE or shape not in _transfer_shapes(shape[1]):
        cube, half, weights = _transfer_shapes(size)
        raise FileFault(
            f"has shape {shape}, but a CTF for boxes of {size}³ has {cube}, {half} or {weights}, "
            "or is that of a larger box. Extract boxes and CTFs together"
        )
    return header.shape[0]


def transfer_layout(header: Header) -> str:
    """What a valid CTF file holds: a centred "cube", a "half" transform, or RELION's "weights"."""
    depth, height, width = header.zyx_shape
    return "cube" if width == height else "weights" if depth == 2 * height else "half"


@lru_cache(maxsize=2)
def read_transfer(
    path: str, slot: int, box: Grid, grid: Grid, size_and_time: tuple[int, ...]
) -> np.ndarray:
    """The CTF of a stored `box`, as read-only float32 in the `numpy.fft.rfftn` layout of `grid`.

    The last argument keys the cache.
    """
    size = box.size
    with VolumeFile(path) as file:
        file.require(check_transfer(file.header, slot, size))
        shape = file.header.zyx_shape if slot == WHOLE_FILE else (size,) * 3
        stored = np.empty(shape, np.float32)
        file.read_into(stored, max(slot, 0))
    side = shape[1]
    if shape[2] == side:
        stored = np.fft.ifftshift(stored)
    transfer = stored[:side, :, : side // 2 + 1]
    if not np.isfinite(transfer).all():
        raise FileFault("holds NaN or infinite values. Make the CTF volume again")
    if not (own := Grid(side, box.pixel_size)).matches(grid):
        transfer = _sampled(transfer, grid.size, grid.pixel_size / own.pixel_size)
    transfer = np.ascontiguousarray(transfer, "f4")
    transfer.flags.writeable = False
    return transfer


def _transfer_shapes(side: int) -> tuple[tuple[int, ...], ...]:
    return (side, side, side), (side, side, side // 2 + 1), (2 * side, side, side // 2 + 1)


def _sampled(transfer: np.ndarray, size: int, step: float) -> np.ndarray:
    """At the frequencies of a box of `size` voxels that are `step` of its own apart."""
    side = len(transfer)
    for axis, frequencies in enumerate([np.fft.fftfreq(size)] * 2 + [np.fft.rfftfreq(size)]):
        places = frequencies * side / step
        below = np.floor(places).astype(int)
        share = (places - below).reshape(-1, *(1,) * (2 - axis))
        mode: Literal["wrap", "clip"] = "wrap" if axis < 2 else "clip"
        low, high = (transfer.take(at, axis, mode=mode) for at in (below, below + 1))
        transfer = low + share * (high - low)
    return transfer
