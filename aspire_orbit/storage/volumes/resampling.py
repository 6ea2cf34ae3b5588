"""Images and boxes moved between grids with one centre, by Fourier interpolation."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aspire_orbit.storage.star.pixel_size import agree

_FLAT_RIM = 0.05  # Of a box's faces. With less of one value there, nothing is masked or padded.


class Grid(NamedTuple):
    """`size` pixels of `pixel_size` Å a side, with the centre at `size // 2`."""

    size: int
    pixel_size: float

    @property
    def side(self) -> float:
        """In Å."""
        return self.size * self.pixel_size

    def matches(self, other: "Grid") -> bool:
        return self.size == other.size and agree(self.pixel_size, other.pixel_size)

    def __str__(self) -> str:
        return f"{self.size} pixels of {self.pixel_size:.4g} Å"


@lru_cache(16)
def axis_matrix(old: Grid, new: Grid) -> np.ndarray:
    """`(new.size, old.size)`. It keeps the waves that both grids hold, and the density's scale.

    What lies outside the old box is zero.
    """
    step = 1.0 if agree(old.pixel_size, new.pixel_size) else new.pixel_size / old.pixel_size
    places = step * (np.arange(new.size) - new.size // 2) + old.size // 2
    gaps = places[:, None] - np.arange(old.size)
    if step == 1:
        return (gaps == 0).astype(np.float32)
    waves = 2 * int(np.ceil(old.size / max(step, 1) / 2 - 1e-3)) - 1
    dirichlet = waves / old.size * np.sinc(waves * gaps / old.size) / np.sinc(gaps / old.size)
    is_inside = (places > -0.5) & (places < old.size - 1e-3)
    return np.where(is_inside[:, None], dirichlet, 0).astype(np.float32)


def resampled(stack: np.ndarray, old: Grid, new: Grid, dimensions: int) -> np.ndarray:
    """Along the last two or three axes."""
    matrix, leading = axis_matrix(old, new), stack.shape[:-dimensions]
    values = stack.reshape(-1, old.size) @ matrix.T
    for done in range(1, dimensions):
        values = matrix @ values.reshape(-1, old.size, new.size**done)
    return values.reshape(*leading, *(new.size,) * dimensions)


def resampled_particle(stored: np.ndarray, old: Grid, new: Grid, dimensions: int) -> np.ndarray:
    """As `resampled`, but masked and padded parts stay exactly flat, which is how they are
    known."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = resampled(stored, old, new, dimensions)
    nearest = axis_matrix(old, new).argmax(1).clip(0, old.size - 2)
    each = stored.reshape(-1, *(old.size,) * dimensions)
    for one, result in zip(each, values.reshape(-1, *(new.size,) * dimensions), strict=True):
        rim = np.concatenate([one.take([0, -1], axis).ravel() for axis in range(dimensions)])
        levels, counts = np.unique(rim[:: 1 + len(rim) // 256], return_counts=True)
        if counts.max() > _FLAT_RIM * counts.sum():
            level, is_flat = levels[counts.argmax()], np.ones(result.shape, bool)
            for corner in np.ndindex((2,) * dimensions):
                is_flat &= one[np.ix_(*(nearest + step for step in corner))] == level
            result[is_flat] = level
    return values
