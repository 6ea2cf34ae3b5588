"""The parts of a box or an image that hold no data, as where it stuck out of its tomogram."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy import ndimage

_ABRUPT = 0.6  # Of a side: data begin at least this wide at a cut, and narrower at a round mask.


def fill_padding(stack: np.ndarray) -> np.ndarray:
    """Set the padding of each box or image to the level of the rest, in place.

    Gives `(n,)` the share of each that holds data. Padding is a slab at a face that is constant or
    repeats its neighbour, or a constant region at some of the corners. A round mask is not, and
    what is flat all over is left as it is, with a share of one.
    """
    shares = np.ones(len(stack))
    for index in _suspects(stack).tolist():
        shares[index] = _fill(stack[index])
    return shares


def _suspects(stack: np.ndarray) -> np.ndarray:
    """A few pairs of neighbours tell at once that most boxes have no padding."""
    faces, corners, inner_faces, inner_corners = (
        stack[(slice(None), *probes)] for probes in _probes(stack.shape[-1], stack.ndim - 1)
    )

    def has_equal(pairs: np.ndarray) -> np.ndarray:
        return (pairs[..., 0] == pairs[..., 1]).any(1)

    is_masked = (inner_corners == inner_corners[:, :1, :1]).all((1, 2))
    at_rim = has_equal(faces) | has_equal(corners)
    return np.flatnonzero(np.where(is_masked, has_equal(inner_faces), at_rim))


@lru_cache(4)
def _probes(size: int, dimensions: int) -> list[np.ndarray]:
    """`(dimensions, count, 2)` pairs at the faces and at the corners, then both a little deeper."""
    unit, found = np.eye(dimensions, dtype=int), []
    for depth in (0, size // 8):
        ends = (depth, 1), (min(size - depth, size - 1), -1)
        faces = [
            (point := np.where(unit[axis], end, size // 2), point + step)
            for axis, (end, inward) in product(range(dimensions), ends)
            for step in (inward * unit[axis], unit[axis - 1])
        ]
        corners = [
            (point, point + inward * unit[-1])
            for point, inward in (np.transpose(each) for each in product(ends, repeat=dimensions))
        ]
        found += [np.moveaxis(np.clip(pairs, 0, size - 1), -1, 0) for pairs in (faces, corners)]
    return found


def _fill(box: np.ndarray) -> float:
    """Sets the padded part of a box to the level of the rest, in place. Gives the rest's share."""
    if box.min() == box.max():
        return 1.0
    kept = tuple(_varying(np.moveaxis(box, axis, 0)) for axis in range(box.ndim))
    inner = box[kept]
    if min(inner.shape) < 2:
        return 1.0
    corners = [inner[each] for each in product((slice(2), slice(-2, None)), repeat=box.ndim)]
    is_flat = np.reshape([corner.min() == corner.max() for corner in corners], (2,) * box.ndim)
    levels = [corners[index].flat[0] for index in np.flatnonzero(is_flat)]
    has_data = np.zeros(box.shape, bool)
    # Only a round mask empties all corners of a face and leaves its middle. It sets the level.
    if any(is_flat.take(end, axis).all() for end, axis in product((0, 1), range(box.ndim))):
        level = levels[0]
        has_data[_abrupt(inner != level, kept)] = True
    else:
        has_data[kept] = True
        for value in set(levels):  # An oblique edge. Lone voxels have its value by chance.
            has_data &= ~ndimage.binary_opening(box == value, np.ones((2,) * box.ndim))
        if not has_data.any():
            return 1.0
        level = box[has_data].mean()
    box[~has_data] = level
    return float(has_data.mean())


def _varying(slabs: np.ndarray) -> slice:
    """The slabs along the first axis that are left once the flat ones at both ends are cut."""
    flat = slabs.reshape(len(slabs), -1)
    is_constant = (flat == flat[:, :1]).all(1)
    repeats = (flat[1:] == flat[:-1]).all(1)
    low, high = is_constant | np.r_[repeats, False], is_constant | np.r_[False, repeats]
    if low.all() or high.all():
        return slice(0, 0)
    return slice(int(low.argmin()), len(slabs) - int(high[::-1].argmin()))


def _abrupt(is_inside: np.ndarray, kept: tuple[slice, ...]) -> tuple[slice, ...]:
    """The ends of `kept` at which a mask was cut off, and did not just end."""
    least = _ABRUPT ** (is_inside.ndim - 1)
    return tuple(
        slice(
            span.start if is_inside.take(0, axis).mean() > least else None,
            span.stop if is_inside.take(-1, axis).mean() > least else None,
        )
        for axis, span in enumerate(kept)
    )
