"""The map and the half maps, from the sums of the posed particles."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import (
    radial_function,
    shell_correlation,
    shell_means,
    soft_ball,
    to_fourier,
    voxel_radii,
)
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.registration import dense_centre
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.mask import SphericalMask


@dataclass(frozen=True)
class ClassMaps:
    """One class's maps: corrected for wedge and CTF, Wiener-filtered by the FSC, and masked."""

    map: np.ndarray
    half_maps: np.ndarray
    fsc: np.ndarray
    shape_power: np.ndarray
    """By shell: the cross power of the unfiltered half maps, less spherical average and
    membrane."""
    shape_fsc: np.ndarray
    """Their FSC. The spherical average would agree whatever the poses are."""
    coverage: float
    """The share of directions in Fourier space that the particles leave covered."""
    diameter: float
    """Of the ball that holds what the halves share, in voxels."""
    mask: np.ndarray
    centre: np.ndarray
    """(x, y, z) in box lengths: the point of the sums' frame that is the maps' centre."""
    symmetry_order: int
    is_on_membrane: bool

    def fsc_score_past(self, radius: int) -> float | None:
        """How well the halves agree past a shell, in standard errors of halves that share nothing.

        Poses that were fitted to noise up to that shell give zero. None if no shell lies past it.
        """
        size, filled = len(self.map), float(np.mean(self.mask**2))
        first = int(np.ceil(radius + size / self.diameter_of_mask))  # A mask leaks this far.
        shells = np.arange(first, min(size // 2, int(tuning.LAST_TESTED_SHELL * radius) + 1))
        if not len(shells):
            return None
        numbers = 4 * np.pi * shells**2 * filled * self.coverage / self.symmetry_order
        # Signal falls with frequency, so the first shells count most.
        weights = np.exp(-(shells - first) * 4 / radius)
        return float(
            weights @ (self.shape_fsc[shells] * np.sqrt(numbers)) / np.linalg.norm(weights)
        )

    @property
    def diameter_of_mask(self) -> float:
        """In voxels, of the hard ball that has the mask's volume."""
        return float(np.cbrt(6 / np.pi * self.mask.sum()))

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        sums: np.ndarray,
        diameter: float,
        group: np.ndarray,
        may_move: bool,
        may_grow: bool,
    ) -> "ClassMaps":
        """From the two half sets' sums, for a molecule that was looked for in `diameter` voxels.

        With `may_move` it is centred, and with `may_grow` the mask is fitted to it.
        """
        solver = _WienerSolver(lattice, diameter)
        halves = [_symmetric(lattice, lattice.completed(half), group) for half in sums]
        size = lattice.size
        rough = np.array(
            [solver.solve(half, np.array([tuning.FIRST_NOISE_RATIO])) for half in halves]
        )
        fsc = shell_correlation(*solver.masked(rough))
        smooth = np.array(
            [solver.solve(half, 1 / fsc.clip(tuning.MIN_FSC, 1) - 1) for half in halves]
        )
        fitted = SphericalMask.of(smooth, diameter)
        extent, centre = fitted.diameter, fitted.centre
        if centre is None:
            centre = dense_centre(solver.masked(smooth.mean(0)))
        centre = group.mean(0) @ centre * may_move
        wanted, is_on_membrane = diameter, fitted.axis is not None
        if may_grow:
            # A membrane has widened the estimate that the search went by.
            least = 0 if may_move and is_on_membrane else diameter
            wanted = min(max(tuning.MASK_OVER_EXTENT * extent, least), size)
        if may_move or wanted > diameter:
            solver = _WienerSolver(lattice, wanted, centre)
            rough = np.array(
                [solver.solve(half, np.array([tuning.FIRST_NOISE_RATIO])) for half in halves]
            )
            fsc = shell_correlation(*solver.masked(rough))
        noise_ratio, whole = 1 / fsc.clip(tuning.MIN_FSC, 1) - 1, halves[0] + halves[1]
        a, b = to_fourier(fitted.shape_of(rough, centre) * solver.mask)
        cross, *powers = (shell_means((u * v.conj()).real) for u, v in ((a, b), (a, a), (b, b)))
        return cls(
            solver.masked(solver.solve(whole, noise_ratio / 2)),
            solver.masked(np.array([solver.solve(half, noise_ratio) for half in halves])),
            fsc,
            cross,
            cross / (np.sqrt(powers[0].astype(float) * powers[1]) + 1e-300),
            solver.coverage(whole[..., 2]),
            extent,
            solver.mask,
            centre,
            len(group),
            is_on_membrane,
        )


class _WienerSolver:
    """Turns sums of z and W into maps of a molecule `diameter` voxels wide, moved from `centre` to
    the middle.
    """

    def __init__(self, lattice: Lattice, diameter: float, centre: np.ndarray | None = None) -> None:
        self._lattice, self._diameter, size = lattice, diameter, lattice.size
        waves = lattice.waves()
        self._numbers = np.linalg.norm(waves, axis=-1)
        self._rings = np.rint(self._numbers * lattice.scale).astype(np.intp)
        self._phases = (self._numbers < size / 2).astype(np.complex64)
        if centre is not None:
            self._phases *= np.exp(2j * np.pi * (waves @ centre.astype(np.float32)))
        self.mask = soft_ball(
            size, diameter / 2 + tuning.MASK_MARGIN * size, tuning.MASK_EDGE * size
        )
        half = tuning.MASK_MARGIN * size / 2
        self._rim = abs(voxel_radii(size) - diameter / 2 - half) <= half + 0.5

    def solve(self, sums: np.ndarray, noise_ratio: np.ndarray) -> np.ndarray:
        """z / (W + a ridge that is this share of each shell's mean W), as a map."""
        weight = sums[..., 2]
        level = self._ring_means(weight)
        ratio = radial_function(
            np.maximum(noise_ratio, tuning.MIN_NOISE_RATIO),
            np.arange(len(level)) / self._lattice.scale,
        )
        ridge = (np.maximum(level, 1e-3 * np.median(level) + 1e-30) * ratio).astype(np.float32)
        gain = _is_measured(weight, level.astype(np.float32)[self._rings]) / (
            weight + ridge[self._rings]
        )
        spectrum = (sums[..., 0] + 1j * sums[..., 1]) * gain * self._phases
        self._fill_centre(spectrum)
        return self._lattice.volume_of(spectrum)

    def masked(self, volumes: np.ndarray) -> np.ndarray:
        """`(..., L, L, L)` maps less their level at the molecule's rim, times the mask."""
        solvent = volumes[..., self._rim].mean(-1)[..., None, None, None]
        return ((volumes - solvent) * self.mask).astype(np.float32)

    def coverage(self, weight: np.ndarray) -> float:
        """Of the directions, between an eighth and a quarter of a cycle a voxel."""
        measured = _is_measured(weight, self._ring_means(weight)[self._rings])
        size = self._lattice.size
        return float(measured[(self._numbers >= size / 8) & (self._numbers <= size / 4)].mean())

    def _ring_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._rings.ravel(), values.ravel()) / np.bincount(
            self._rings.ravel()
        ).clip(1)

    def _fill_centre(self, spectrum: np.ndarray) -> None:
        """No box measures waves longer than itself. They are what makes the solvent flat."""
        reach, middle = 7, self._lattice.reach
        near = (*[slice(middle - reach, middle + reach + 1)] * 2, slice(reach + 1))
        side, is_unknown = 2 * reach + 1, fft.ifftshift(self._numbers[near] < 0.99, (0, 1))
        small = fft.ifftshift(spectrum[near], (0, 1))
        ball = fft.ifftshift(
            soft_ball(side, self._diameter / 2 / self._lattice.padded * side + 2, 2)
        )
        for _ in range(tuning.FLATTENING_STEPS):
            small[is_unknown] = fft.rfftn(fft.irfftn(small, (side,) * 3) * ball)[is_unknown]
        spectrum[near] = fft.fftshift(small, (0, 1))


def _is_measured(weight: np.ndarray, level: np.ndarray) -> np.ndarray:
    """One, but zero where no particle reaches. What leaks in there must not be amplified."""
    return np.clip(2 * weight / (tuning.MIN_COVERAGE * level + 1e-30) - 1, 0, 1)


def _symmetric(lattice: Lattice, sums: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The sums as if each particle had been added in every pose that the group makes equal."""
    if len(group) == 1:
        return sums
    waves = lattice.waves()
    kept = (np.linalg.norm(waves, axis=-1) < lattice.radius) & (sums[..., 2] > 0)
    cells = sums[kept] * np.where(waves[kept][:, :1] == 0, np.float32(0.5), np.float32(1))
    samples = waves[kept], cells[:, 0] + 1j * cells[:, 1], cells[:, 2].copy()
    total = lattice.zeros(3)
    for member in group:
        lattice.insert(total, samples, member, np.zeros(3))
    return lattice.completed(total)
