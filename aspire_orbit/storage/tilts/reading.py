"""Checking and reading 2-D images in MRC files."""

from collections.abc import Iterator
from contextlib import contextmanager

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.limits import MAX_BOX_SIZE
from aspire_orbit.storage.files.streams import FAULTS, FileFault, explain
from aspire_orbit.storage.lists.listing import WHOLE_FILE
from aspire_orbit.storage.lists.particle_list import SKIP_BAD, ParticleList
from aspire_orbit.storage.volumes.headers import Header


def image_side(header: Header) -> int:
    """The side of a file's images, which must be square."""
    _, rows, side = header.shape
    if rows != side or header.to_zyx[0] != 0:
        raise FileFault(
            f"holds images of {side} × {rows}, or across its sections. Extract square images"
        )
    if side > MAX_BOX_SIZE:
        raise FileFault(f"is {side} pixels wide, past the limit of {MAX_BOX_SIZE}. Bin it")
    return side


def check_side(header: Header, size: int) -> None:
    """Refuse a file whose images are not `size` pixels wide."""
    if (side := image_side(header)) != size:
        raise FileFault(
            f"holds images of {side}² among those of {size}². Extract an optics group at one size"
        )


def check_image(header: Header, slot: int, size: int) -> int:
    """Refuse a file that has no such image. Returns how many sections it needs to have."""
    check_side(header, size)
    count = header.shape[0]
    if slot == WHOLE_FILE and count > 1:
        raise FileFault(f"is not one image but {count}. Name them as 1@file, 2@file and so on")
    if slot >= count:
        raise FileFault(f"is past the end of a stack of {count} images. Correct the row")
    return max(slot, 0) + 1


@contextmanager
def naming(particles: ParticleList, index: int) -> Iterator[None]:
    """Turn a failure to read a particle into an `InputError` that names it."""
    try:
        yield
    except FAULTS as error:
        raise InputError(f"{particles.describe(index)} {explain(error)}. {SKIP_BAD}") from error
