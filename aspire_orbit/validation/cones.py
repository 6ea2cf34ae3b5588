"""The FSC in cones about each direction of Fourier space, as in 3DFSC (Tan et al., 2017).

A cone holds a sixteenth of a shell, so its FSC is noisy, and the lowest of many cones is low by
chance. A direction is therefore called the worst only if it passes a test of significance.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import wave_numbers, wave_vectors
from aspire_orbit.validation.comparison import FSC_THRESHOLD, last_shell

HALF_ANGLE_DEGREES = 20
_STEPS = 8  # Unit vectors are rounded to eighths, which gives cells about 7° wide.
_FEWEST_VOXELS = 10  # Where a cone has fewer in a shell, it takes the FSC of the whole shell.
_SIGNIFICANT = 4.0  # Standard errors. The worst cone of an isotropic map reaches two to three.


class FourierCells:
    """The voxels of an `rfftn` grid up to Nyquist, grouped by direction and by shell."""

    def __init__(self, size: int) -> None:
        numbers = wave_numbers(size).ravel()
        shells = np.rint(numbers).astype(np.intp)
        self._voxels = np.flatnonzero((shells > 0) & (shells <= size // 2))
        waves = wave_vectors(size).reshape(3, -1).take(self._voxels, axis=1)
        grid = (2 * _STEPS + 1,) * 3
        rounded = np.rint(_STEPS * waves / numbers[self._voxels]).astype(np.intp)
        places = np.ravel_multi_index(tuple(rounded + _STEPS), grid)
        is_used = np.bincount(places) > 0
        vectors = np.array(np.unravel_index(np.flatnonzero(is_used), grid)).T - _STEPS
        self.directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        self._shape = len(vectors), size // 2 + 1
        self._cells = (is_used.cumsum() - 1)[places] * self._shape[1] + shells[self._voxels]
        # The planes x = 0 and x = Nyquist hold both of each pair ±k.
        self._copies = np.where((waves[0] == 0) | (2 * waves[0] == size), 1.0, 2.0)

    def counts(self) -> np.ndarray:
        """`(directions, shells)` voxels, of the whole Fourier space."""
        return self._sums(np.ones(1))

    def products(self, spectra: np.ndarray) -> np.ndarray:
        """`(3, directions, shells)` the cross power of two spectra, and the power of each."""
        a, b = spectra.reshape(2, -1).take(self._voxels, axis=1)
        return np.array([self._sums((u * v.conj()).real) for u, v in ((a, b), (a, a), (b, b))])

    def fsc(self, spectra: np.ndarray) -> np.ndarray:
        """Of two spectra, over all directions."""
        return _correlation(self.products(spectra).sum(1))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._cells, values * self._copies, np.prod(self._shape))
        return sums.reshape(self._shape)


@dataclass(frozen=True)
class WorstDirection:
    """The cone that falls short of the whole map most clearly."""

    axis: np.ndarray
    """A unit vector (x, y, z) in the map's frame."""
    fsc: np.ndarray
    shell: float
    """Its resolution, in cycles a box."""


@dataclass(frozen=True)
class ConeFscs:
    """One row for each cone, and one column for each shell."""

    axes: np.ndarray
    """`(cones, 3)` unit vectors (x, y, z)."""
    fscs: np.ndarray
    samples: np.ndarray
    """The number of independent values behind each FSC."""
    whole: np.ndarray
    """The FSC over all directions."""

    @classmethod
    def of(
        cls, cells: FourierCells, spectra: np.ndarray, mask: np.ndarray, group: np.ndarray
    ) -> "ConeFscs":
        """From the spectra of two half maps that have this `mask` and this point `group`."""
        axes, half_angle = cells.directions, np.radians(HALF_ANGLE_DEGREES)
        members = _within_cones(axes)
        products, counts = cells.products(spectra), members @ cells.counts()
        whole = _correlation(products.sum(1))
        fscs = np.where(counts < _FEWEST_VOXELS, whole, _correlation(members @ products))
        # A mask ties neighbouring voxels together, and a cone about a symmetry axis repeats itself.
        squares = mask**2
        filled = squares.mean() ** 2 / (np.mean(squares**2) + 1e-30)
        to_mates = np.arccos(abs(np.einsum("ci,gij,cj->cg", axes, group, axes)).clip(max=1))
        repeats = (1 - to_mates / (2 * half_angle)).clip(0).sum(1, keepdims=True)
        return cls(axes, fscs, counts * filled / repeats, whole)

    def along(self, directions: np.ndarray) -> np.ndarray:
        """The FSCs of the cones nearest to `(n, 3)` unit vectors."""
        return self.fscs[abs(directions @ self.axes.T).argmax(1)]

    def worst(self) -> WorstDirection | None:
        """Each cone is tested on the shells between its own resolution and the whole map's."""
        end = int(last_shell(self.whole, FSC_THRESHOLD)) + 1
        fscs, samples = self.fscs[:, :end], self.samples[:, :end]
        # The shell that best parts values above the threshold from those below. One dip does not.
        last_good = np.cumsum(samples * (fscs - FSC_THRESHOLD), axis=1).argmax(1)
        tested = samples * (np.arange(end) > last_good[:, None])
        # A correlation of n values has a standard error of at most 1 / √n.
        scores = np.sum(tested * (self.whole[:end] - fscs), axis=1) / np.sqrt(tested.sum(1) + 1e-30)
        if scores.max() < _SIGNIFICANT:
            return None
        # The middle of a poor region is better defined than the cone in it that scores highest.
        neighbours = _within_cones(self.axes)
        smoothed = neighbours @ scores / neighbours.sum(1)
        cone = np.where(scores >= _SIGNIFICANT, smoothed, -np.inf).argmax()
        fsc, first = self.fscs[cone], last_good[cone]
        shell = last_shell(np.r_[np.ones(first), fsc[first:]], FSC_THRESHOLD)
        return WorstDirection(self.axes[cone], fsc, shell)


def _within_cones(axes: np.ndarray) -> np.ndarray:
    """`(n, n)`: one where a unit vector lies in the double cone about another, and else zero."""
    return (abs(axes @ axes.T) >= np.cos(np.radians(HALF_ANGLE_DEGREES))).astype(float)


def _correlation(products: np.ndarray) -> np.ndarray:
    """From `(3, ..., shells)` sums. It is one at zero frequency."""
    cross, first, second = products
    fsc = cross / np.sqrt(first * second + 1e-300)
    fsc[..., 0] = 1
    return fsc
