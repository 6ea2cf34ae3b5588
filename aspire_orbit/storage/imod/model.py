"""The objects and points of one IMOD model."""

import io
import struct
from dataclasses import dataclass

import numpy as np

from aspire_orbit.storage.files.libraries import parsed_as
from aspire_orbit.storage.files.streams import FileFault, open_decompressed

SCATTERED, OPEN, CLOSED = "scattered points", "open contours", "closed contours"
_MAGIC, _END = b"IMODV1.2", b"IEOF"
_MODEL_BYTES, _MODEL_NAME_BYTES = 232, 128
_OBJECT_BYTES, _OBJECT_NAME_BYTES = 176, 64
_MISSTATED = {(b"IMAT", 48): 16, (b"SLAN", 48): 60}  # The lengths that imodmodel writes wrongly.
_DAMAGED = "is truncated or damaged: {}. Save or copy it again"


@dataclass(frozen=True, eq=False)
class ModelObject:
    """An object that has points."""

    number: int  # from 1, as 3dmod shows it
    name: str
    kind: str
    points: np.ndarray  # (n, 3) x, y, z of all its contours, as stored

    def __str__(self) -> str:
        return f"{self.number} ({self.name + ', ' if self.name else ''}{self.kind})"


@dataclass(frozen=True, eq=False)
class Model:
    """What picks need of a model."""

    path: str
    size: np.ndarray  # (3,) x, y, z of the image that was open; 0 if unknown
    was_flipped: bool  # whether it was last seen with y and z swapped
    objects: list[ModelObject]


def read_model(path: str) -> Model:
    """Failures are among `streams.FAULTS`."""
    from imodmodel.parsers import parse_model

    with open_decompressed(path) as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise FileFault(
                "is not a binary IMOD model. Save it with 3dmod, or make one with point2model"
            )
        contours, stated = _only_contours(file.read())
    with parsed_as("IMOD model"):
        model = parse_model(io.BytesIO(contours))
    header, objects = model.header, []
    if len(model.objects) < header.objsize or sum(len(o.contours) for o in model.objects) < stated:
        raise FileFault(_DAMAGED.format("it lacks objects or contours that its header lists"))
    for number, each in enumerate(model.objects, 1):
        points = np.concatenate([np.empty((0, 3)), *(one.points for one in each.contours)])
        if not np.isfinite(points).all():
            raise FileFault(_DAMAGED.format(f"a point of object {number} is not a number"))
        flags = each.header.flags
        kind = SCATTERED if flags.scattered else OPEN if flags.open else CLOSED
        if len(points):
            objects.append(ModelObject(number, each.header.name.strip(), kind, points))
    size = np.array([header.xmax, header.ymax, header.zmax])
    return Model(path, size, header.flags.model_last_viewed_onYZ_flipped_or_rotated, objects)


def _only_contours(content: bytes) -> tuple[bytes, int]:
    """The model with nothing but its objects and contours, and how many contours it announces.

    imodmodel never returns from a file that is cut short, believes any count, and refuses some
    meshes and all names that are not UTF-8.
    """
    stream, stated = io.BytesIO(content), 0

    def take(count: int) -> bytes:
        if not 0 <= count <= len(content) - stream.tell():
            raise FileFault(_DAMAGED.format("it ends before its last part does"))
        return stream.read(count)

    kept = [_MAGIC, _in_utf8(take(_MODEL_BYTES), _MODEL_NAME_BYTES)]
    while (tag := take(4)) != _END:
        if tag == b"OBJT":
            kept += [tag, _in_utf8(head := take(_OBJECT_BYTES), _OBJECT_NAME_BYTES)]
            stated += struct.unpack_from(">i", head, 128)[0]
        elif tag == b"CONT":
            kept += [tag, head := take(16), take(12 * struct.unpack_from(">i", head)[0])]
        elif tag == b"MESH":
            vertices, indices = struct.unpack_from(">2i", take(16))
            take(12 * vertices + 4 * indices)
        else:
            (length,) = struct.unpack(">i", take(4))
            take(_MISSTATED.get((tag, length), length))
    return b"".join([*kept, _END]), stated


def _in_utf8(head: bytes, length: int) -> bytes:
    """A header whose name, in its first `length` bytes, is UTF-8."""
    name = head[:length].partition(b"\0")[0]
    try:
        name.decode()
    except UnicodeDecodeError:
        name = name.decode("latin-1").encode()[:length].decode(errors="ignore").encode()
    return name.ljust(length, b"\0") + head[length:]
