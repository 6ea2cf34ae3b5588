"""What the header of an MRC or EM file says about its voxels."""

import math
import struct
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from aspire_orbit.storage.files.limits import MAX_BOX_SIZE
from aspire_orbit.storage.files.streams import FileFault, uncompressed_name

MRC_HEADER_BYTES = 1024
EM_HEADER_BYTES = 512
VOLUME_STACK_GROUP = 401

_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_MRC_COMPLEX_MODES = (3, 4)
_EM_TYPES = {1: "i1", 2: "i2", 4: "i4", 5: "f4", 9: "f8"}
_EM_COMPLEX_TYPE = 8
_EM_BIG_ENDIAN_MACHINES = (0, 3, 5)
_IMOD_STAMP = 1146047817
_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # as MRC, millions of voxels wide
_COMPLEX = "holds complex numbers. Give real-valued volumes"
_SHORT = "is truncated: it is shorter than a header. Copy or extract it again"


@dataclass(frozen=True)
class Header:
    """The layout of a volume file."""

    shape: tuple[int, int, int]  # as stored: sections, rows, columns
    dtype: np.dtype
    offset: int
    to_zyx: tuple[int, ...] = (0, 1, 2)
    pixel_size: float | None = None
    stacked_sections: int | None = None  # of one volume, if the file calls itself a volume stack

    @cached_property
    def cubes(self) -> tuple[int, int]:
        """How many cubes the file holds, and their side."""
        sections, rows, side = self.shape
        if rows != side or sections % side or self.stacked_sections not in (None, side, sections):
            depth = self.stacked_sections or sections
            remedy = "Crop or pad it to one"
            if rows == side:
                remedy += ", unless it holds 2-D images, which need a list that says so"
            raise FileFault(f"is not a cube but {side} × {rows} × {depth}. {remedy}")
        if side > MAX_BOX_SIZE:
            raise FileFault(f"is {side} voxels wide, past the limit of {MAX_BOX_SIZE}. Bin it")
        return sections // side, side

    @property
    def zyx_shape(self) -> tuple[int, ...]:
        """The shape once the axes are in the order z, y, x."""
        return tuple(self.shape[axis] for axis in self.to_zyx)

    @property
    def file_bytes(self) -> int:
        """The length that the header claims for its file."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def is_em(path: str) -> bool:
    """EM files have no signature, so the name decides."""
    return uncompressed_name(path).endswith(".em")


def parse_header(head: bytes, path: str) -> Header:
    """The header in `head`, the first bytes of the file `path`."""
    if head.startswith(_TIFF_MAGICS):
        raise FileFault("is a TIFF file, and MRC is needed. Convert it, as with IMOD's tif2mrc")
    if is_em(path):
        if len(head) < EM_HEADER_BYTES:
            raise FileFault(_SHORT)
        return _parse_em(head[:16])
    if len(head) < MRC_HEADER_BYTES:
        raise FileFault(_SHORT)
    # Without the statistics, origin and labels, the boxes of a data set share one cache entry.
    header = _parse_mrc(head[:16] + head[28:52] + head[64:76] + head[88:96] + head[152:160])
    if header.dtype.itemsize == 1 and _states_unsigned_range(head):
        return replace(header, dtype=np.dtype("u1"))
    return header


def _states_unsigned_range(head: bytes) -> bool:
    """Whether the least and greatest value of a file of bytes are ones that need no sign.

    IMOD's stamp comes with a flag for the sign, which overrules that.
    """
    order = byte_order(head)
    least, greatest = struct.unpack_from(f"{order}2f", head, 76)
    is_imod = struct.unpack_from(f"{order}i", head, 152)[0] == _IMOD_STAMP
    return not is_imod and least >= 0 and 127 < greatest <= 255


def byte_order(head: bytes) -> str:
    """Machine stamps are often wrong. Read in the wrong byte order, a real width is huge."""
    return min("<>", key=lambda order: sum(struct.unpack_from(f"{order}2I", head)))


@lru_cache(maxsize=64)
def _parse_em(fields: bytes) -> Header:
    order = ">" if fields[0] in _EM_BIG_ENDIAN_MACHINES else "<"
    code, columns, rows, sections = struct.unpack(f"{order}3xB3i", fields)
    if code == _EM_COMPLEX_TYPE:
        raise FileFault(_COMPLEX)
    if code not in _EM_TYPES or min(columns, rows, sections) < 1:
        raise FileFault("has no valid EM header. Give an MRC or EM volume")
    return Header((sections, rows, columns), np.dtype(order + _EM_TYPES[code]), EM_HEADER_BYTES)


@lru_cache(maxsize=64)
def _parse_mrc(fields: bytes) -> Header:
    """The header from its packed fields, in whichever byte order they are."""
    order = byte_order(fields)
    values = struct.unpack(f"{order}7i3f7i", fields)
    columns, rows, sections, mode = values[:4]
    samples, cell, axes = values[4:7], values[7:10], values[10:13]
    space_group, extended_bytes, imod_stamp, imod_flags = values[13:]
    if not any(axes):
        axes = (1, 2, 3)
    if min(columns, rows, sections) < 1 or extended_bytes < 0 or sorted(axes) != [1, 2, 3]:
        raise FileFault("has no valid MRC header. Give an MRC or EM volume")
    if mode in _MRC_COMPLEX_MODES:
        raise FileFault(_COMPLEX)
    if mode not in _MRC_TYPES:
        raise FileFault(f"has MRC mode {mode}, which is not read. Convert it to float32 (mode 2)")
    has_unsigned_bytes = mode == 0 and imod_stamp == _IMOD_STAMP and not imod_flags & 1
    is_stack = space_group >= VOLUME_STACK_GROUP and samples[2] > 1
    return Header(
        shape=(sections, rows, columns),
        dtype=np.dtype(order + ("u1" if has_unsigned_bytes else _MRC_TYPES[mode])),
        offset=MRC_HEADER_BYTES + extended_bytes,
        to_zyx=tuple(axes[::-1].index(axis) for axis in (3, 2, 1)),
        # Writers of stacks disagree on what the cell's depth means.
        pixel_size=_pixel_size(cell[: 3 if sections == columns else 2], samples),
        stacked_sections=samples[2] if is_stack else None,
    )


def _pixel_size(cell: tuple[float, ...], samples: tuple[int, ...]) -> float | None:
    """The voxel's side, or None if it is unset or differs between the axes."""
    sides = [length / n if n > 0 else 0.0 for length, n in zip(cell, samples, strict=False)]
    if all(0 < side < math.inf and math.isclose(side, sides[0], rel_tol=1e-3) for side in sides):
        return float(f"{sides[0]:.6g}")
    return None
