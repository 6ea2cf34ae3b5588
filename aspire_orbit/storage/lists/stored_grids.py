"""The box and pixel size of each row's file, which optics groups need not share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aspire_orbit.storage.volumes.resampling import Grid, resampled_particle

_CACHE_BYTES = 2**28


class _Cache:
    """Resampled particles. The first to come stay: a run reads them all in turn, many times."""

    def __init__(self) -> None:
        self.arrays: dict[Hashable, np.ndarray] = {}
        self.bytes = 0


@dataclass(frozen=True, eq=False)
class StoredGrids:
    """Those of some particles."""

    grids: tuple[Grid, ...]
    """The distinct ones. The first is that of the first optics group, which RELION's maps have."""
    choices: np.ndarray
    """`(n,)` indices into `grids`."""
    _cache: _Cache = field(default_factory=_Cache)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets no cache."""
        return StoredGrids, (self.grids, self.choices)

    def __getitem__(self, indices: np.ndarray) -> "StoredGrids":
        return replace(self, choices=self.choices[indices])

    def of(self, index: int) -> Grid:
        return self.grids[self.choices[index]]

    @property
    def sizes(self) -> np.ndarray:
        """`(n,)`."""
        return np.array([grid.size for grid in self.grids])[self.choices]

    @property
    def pixel_sizes(self) -> np.ndarray:
        """`(n,)` in Å."""
        return np.array([grid.pixel_size for grid in self.grids])[self.choices]

    def shared(self) -> Grid:
        """What all of them hold: the narrowest field, at the largest pixel size."""
        if len(self.grids) == 1:
            return self.grids[0]
        pixel_size = max(grid.pixel_size for grid in self.grids)
        size = int(min(grid.side for grid in self.grids) / pixel_size + 0.1)
        return Grid(size - size % 2, pixel_size)

    def read(
        self,
        index: int,
        key: Hashable,
        read_stored: Callable[[int], np.ndarray],
        grid: Grid,
        dimensions: int,
    ) -> np.ndarray:
        """A new array of a particle on `grid`. `read_stored` is given its stored size, and `key`
        tells it from the others."""
        stored, cache = self.of(index), self._cache
        if stored.matches(grid):
            return read_stored(stored.size)
        if (values := cache.arrays.get((key, grid))) is None:
            values = resampled_particle(read_stored(stored.size), stored, grid, dimensions)
            if cache.bytes + values.nbytes <= _CACHE_BYTES:
                cache.arrays[key, grid], cache.bytes = values, cache.bytes + values.nbytes
        return values.copy()
