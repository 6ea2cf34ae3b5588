"""Adding up the spectra of many posed boxes in the frame of the map."""

import numpy as np

from aspire_orbit.basis.posing import NufftPlan, nufft_points

_CHEAP_POINTS = 2**20
# Its errors of a percent or two differ from particle to particle, and average out with the noise.
_OPTIONS = {"eps": 3e-2, "upsampfac": 1.25, "spread_sort": 0, "spread_max_sp_size": 2**30}


class Spreader:
    """A non-uniform FFT of type 1 whose points come a few at a time."""

    def __init__(self, size: int) -> None:
        self._plan, self._total = NufftPlan(1, size, **_OPTIONS), np.zeros((size,) * 3)
        self._waiting: list[list[np.ndarray]] = []
        # Each call ends in an FFT, which is the smaller part of it where memory allows.
        self._enough = np.clip(_CHEAP_POINTS, size**3, 4 * size**3)

    def add(self, waves: np.ndarray, rotations: np.ndarray, values: np.ndarray) -> None:
        """`(n, P)` values at the `(3, P)` waves of boxes with `(n, 3, 3)` rotations."""
        self._waiting.append([*nufft_points(waves, rotations, len(self._total)), values.ravel()])
        if self._count() >= self._enough:
            self._spread()

    def total(self) -> np.ndarray:
        """`(size, size, size)`: the real part of Σ value exp(i k r)."""
        if self._count():
            self._spread()
        return self._total

    def _count(self) -> int:
        return sum(len(part[0]) for part in self._waiting)

    def _spread(self) -> None:
        *points, values = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        self._total += self._plan.transform(points, values).real
