"""Posed particles summed in Fourier space, and low-passed planes through the sum."""

import numpy as np

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.report.posed_picks import Samples

_WIENER = 0.03  # Of the mean weight, added to a weight before dividing by it.


class FourierSum:
    """Σ c y and Σ c² on a lattice, where each pair of waves ±k is held once.

    Single images that are turned in their plane fill only kz = 0, and `is_flat` keeps to that.
    """

    def __init__(self, size: int, radius: float, is_flat: bool) -> None:
        self._lattice = lattice = Lattice(size, radius)
        self._sums, self.count = lattice.zeros(3), 0
        self._planes = slice(lattice.reach, lattice.reach + 1) if is_flat else slice(None)
        x, y, z = lattice.axes()
        self.waves = x, y, z[self._planes]
        """x, y and z of the cells, in cycles a box, which broadcast to their shape."""
        self._numbers = np.sqrt(sum(axis**2 for axis in self.waves))

    def add(self, samples: Samples, rotation: np.ndarray, shift: np.ndarray) -> None:
        """Takes a particle out of this pose. `shift` is in box lengths."""
        self._lattice.insert(self._sums, samples, rotation, shift)
        self.count += 1

    def filtered(self, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """Σ c y and Σ c², both times one radial filter that undoes the mean CTF and low-passes."""
        sums, radius = self._sums[self._planes], self._lattice.radius
        shells = np.rint(self._numbers).astype(np.intp)
        weights = np.bincount(shells.ravel(), sums[..., 2].ravel()) / np.bincount(shells.ravel())
        floor = _WIENER * weights[: int(radius)].mean() + 1e-30
        # Zero frequency is not measured, and its shell's small weight would boost its neighbours.
        weights[0] = weights[1]
        gain = self._low_pass(cutoff) / (weights + floor).astype(np.float32)[shells]
        return (sums[..., 0] + 1j * sums[..., 1]) * gain, sums[..., 2] * gain

    def corrected(self, cutoff: float) -> np.ndarray:
        """The low-passed Wiener estimate of x. Cell by cell, as tilts crowd along their axis."""
        real, imaginary, weights = np.moveaxis(self._sums[self._planes], -1, 0)
        floor = _WIENER * weights.sum() / max(np.count_nonzero(weights), 1) + 1e-30
        return (real + 1j * imaginary) * (self._low_pass(cutoff) / (weights + floor))

    def plane(self, cells: np.ndarray, normal: int, field: float, side: int) -> np.ndarray:
        """`(side, side)`: the central section of a spectrum across axis `normal` of z, y and x.

        It is `field` box lengths wide, with its lowest row first.
        """
        axes = [axis.ravel() for axis in self.waves[::-1]]
        del axes[normal]
        up, right = (np.exp(2j * np.pi * np.outer(_places(field, side), axis)) for axis in axes)
        return (up @ cells.sum(normal) @ right.T).real

    def fading(self, field: float, side: int) -> np.ndarray:
        """What the lattice's interpolation has multiplied a `plane` of the particles by."""
        along = np.sinc(_places(field, side) / self._lattice.scale) ** 2
        return np.outer(along, along)

    def _low_pass(self, cutoff: float) -> np.ndarray:
        """A raised cosine, which is a half at `cutoff` cycles a box and zero at the radius."""
        past = (self._numbers - cutoff) / (self._lattice.radius - cutoff)
        return (1 - np.sin(np.pi / 2 * past.clip(-1, 1))) / 2


def _places(field: float, side: int) -> np.ndarray:
    return field * ((np.arange(side) + 0.5) / side - 0.5)
