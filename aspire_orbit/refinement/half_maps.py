"""The map and the half maps, from the sums of the posed particles."""

import builtins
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
from aspire_orbit.refinement.overflow import Overflow
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class ClassMaps:
    """One class's maps: corrected for wedge and CTF, Wiener-filtered by the FSC, and masked."""

    map: np.ndarray
    half_maps: np.ndarray
    unfiltered: np.ndarray
    """The half maps with no mask, and with one small ridge for all shells in the filter's place."""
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
    overflow: Overflow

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
        parallel_map: Map = builtins.map,
    ) -> "ClassMaps":
        """From the two half sets' sums, for a molecule that was looked for in `diameter` voxels.

        With `may_move` it is centred, and with `may_grow` the mask is fitted to it.
        """
        shells, size = _Shells(lattice), lattice.size

        def prepared(half: np.ndarray) -> _Sums:
            return shells.measured(_symmetric(lattice, lattice.completed(half), group))

        def half_maps(solver: _WienerSolver, noise_ratio: np.ndarray) -> np.ndarray:
            return np.array([*parallel_map(lambda half: solver.solve(half, noise_ratio), halves)])

        solver, halves = _WienerSolver(shells, diameter), [*parallel_map(prepared, sums)]
        rough = half_maps(solver, np.array([tuning.FIRST_NOISE_RATIO]))
        fsc = shell_correlation(*solver.masked(rough))
        smooth = half_maps(solver, 1 / fsc.clip(tuning.MIN_FSC, 1) - 1)
        fitted = SphericalMask.of(smooth, diameter)
        extent, centre = fitted.diameter, fitted.centre
        if centre is None:
            centre = dense_centre(solver.masked(smooth.mean(0)))
        centre = group.mean(0) @ centre * may_move
        wanted, is_on_membrane = diameter, fitted.axis is not None
        if may_grow:
            # A membrane has widened the estimate that the search went by.
            least = 0 if may_move and is_on_membrane else diameter
            wanted = min(max(extent, least), size)
        if may_move or wanted > diameter:
            solver = _WienerSolver(shells, wanted, centre)
            rough = half_maps(solver, np.array([tuning.FIRST_NOISE_RATIO]))
            fsc = shell_correlation(*solver.masked(rough))
        noise_ratio, whole = 1 / fsc.clip(tuning.MIN_FSC, 1) - 1, shells.joined(*halves)
        a, b = to_fourier(fitted.shape_of(rough, centre) * solver.mask)
        cross, *powers = (shell_means((u * v.conj()).real) for u, v in ((a, b), (a, a), (b, b)))
        return cls(
            solver.masked(solver.solve(whole, noise_ratio / 2)),
            solver.masked(half_maps(solver, noise_ratio)),
            solver.levelled(rough),
            fsc,
            cross,
            cross / (np.sqrt(powers[0].astype(float) * powers[1]) + 1e-300),
            shells.coverage(whole),
            extent,
            solver.mask,
            centre,
            len(group),
            is_on_membrane,
            Overflow.of(smooth, fitted.axis),
        )


@dataclass(frozen=True)
class _Sums:
    """z and W on the lattice, with what every Wiener filter of them needs."""

    values: np.ndarray
    weight: np.ndarray
    level: np.ndarray
    """The mean W of each shell."""
    is_measured: np.ndarray
    """One, but zero where no particle reaches. What leaks in there must not be amplified."""


class _Shells:
    """The cells of a lattice in shells one step thick."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.numbers = lattice, lattice.wave_numbers()
        self.of_cells = np.rint(self.numbers * lattice.scale).astype(np.intp)
        self._counts = np.bincount(self.of_cells.ravel()).clip(1)

    def measured(self, sums: np.ndarray) -> _Sums:
        """From the three channels of a lattice."""
        weight = sums[..., 2].copy()
        level = np.bincount(self.of_cells.ravel(), weight.ravel()) / self._counts
        return self._with_coverage(sums[..., :2].view(np.complex64)[..., 0].copy(), weight, level)

    def joined(self, a: _Sums, b: _Sums) -> _Sums:
        return self._with_coverage(a.values + b.values, a.weight + b.weight, a.level + b.level)

    def coverage(self, sums: _Sums) -> float:
        """Of the directions, between an eighth and a quarter of a cycle a voxel."""
        size, numbers = self.lattice.size, self.numbers
        return float(sums.is_measured[(numbers >= size / 8) & (numbers <= size / 4)].mean())

    def _with_coverage(self, values: np.ndarray, weight: np.ndarray, level: np.ndarray) -> _Sums:
        least = (tuning.MIN_COVERAGE * level / 2 + 1e-30).astype(np.float32)
        return _Sums(values, weight, level, np.clip(weight / least.take(self.of_cells) - 1, 0, 1))


class _WienerSolver:
    """Turns sums of z and W into maps of a molecule `diameter` voxels wide, moved from `centre` to
    the middle.
    """

    def __init__(self, shells: _Shells, diameter: float, centre: np.ndarray | None = None) -> None:
        self._shells, self._lattice, self._diameter = shells, shells.lattice, diameter
        size = shells.lattice.size
        self._phases = (shells.numbers < size / 2).astype(np.complex64)
        if centre is not None:
            x, y, z = (
                np.exp(2j * np.pi * waves * shift).astype(np.complex64)
                for waves, shift in zip(shells.lattice.axes(), centre, strict=True)
            )
            self._phases *= x * y * z
        self.mask = soft_ball(
            size, diameter / 2 + tuning.MASK_MARGIN * size, tuning.MASK_EDGE * size
        )
        half = tuning.MASK_MARGIN * size / 2
        self._rim = abs(voxel_radii(size) - diameter / 2 - half) <= half + 0.5

    def solve(self, sums: _Sums, noise_ratio: np.ndarray) -> np.ndarray:
        """z / (W + a ridge that is this share of each shell's mean W), as a map."""
        level = sums.level
        ratio = radial_function(
            np.maximum(noise_ratio, tuning.MIN_NOISE_RATIO),
            np.arange(len(level)) / self._lattice.scale,
        )
        ridge = (np.maximum(level, 1e-3 * np.median(level) + 1e-30) * ratio).astype(np.float32)
        spectrum = sums.values * self._phases
        spectrum *= sums.is_measured / (sums.weight + ridge.take(self._shells.of_cells))
        self._fill_centre(spectrum)
        return self._lattice.volume_of(spectrum)

    def levelled(self, volumes: np.ndarray) -> np.ndarray:
        """`(..., L, L, L)` maps less their level at the molecule's rim."""
        return volumes - volumes[..., self._rim].mean(-1)[..., None, None, None]

    def masked(self, volumes: np.ndarray) -> np.ndarray:
        """Levelled, and times the mask."""
        return (self.levelled(volumes) * self.mask).astype(np.float32)

    def _fill_centre(self, spectrum: np.ndarray) -> None:
        """No box measures waves longer than itself. They are what makes the solvent flat."""
        reach, middle = 7, self._lattice.reach
        near = (*[slice(middle - reach, middle + reach + 1)] * 2, slice(reach + 1))
        side, is_unknown = 2 * reach + 1, fft.ifftshift(self._shells.numbers[near] < 0.99, (0, 1))
        small = fft.ifftshift(spectrum[near], (0, 1))
        ball = fft.ifftshift(
            soft_ball(side, self._diameter / 2 / self._lattice.padded * side + 2, 2)
        )
        for _ in range(tuning.FLATTENING_STEPS):
            small[is_unknown] = fft.rfftn(fft.irfftn(small, (side,) * 3) * ball)[is_unknown]
        spectrum[near] = fft.fftshift(small, (0, 1))


def _symmetric(lattice: Lattice, sums: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The sums as if each particle had been added in every pose that the group makes equal."""
    if len(group) == 1:
        return sums
    inside = np.flatnonzero(lattice.wave_numbers() < lattice.radius)
    waves = lattice.waves().reshape(-1, 3).take(inside, axis=0)
    # The plane x = 0 holds both of each pair ±k.
    shares = np.where(waves[:, 0] == 0, np.float32(0.5), np.float32(1))
    for rotations in _factors(group):
        cells = sums.reshape(-1, 3).take(inside, axis=0)
        samples = waves, cells[:, :2].view(np.complex64)[:, 0] * shares, cells[:, 2] * shares
        total = lattice.zeros(3)
        for rotation in rotations:
            lattice.insert(total, samples, rotation, np.zeros(3))
        sums = lattice.completed(total)
    return sums


def _factors(group: np.ndarray) -> list[np.ndarray]:
    """Sets of rotations whose products, one from each in order, give every member once.

    All but the last only flip or swap the axes, so a wave is still interpolated just once. The 60
    members of I take 4 + 3 + 5 insertions.
    """
    is_whole = np.isclose(group, np.rint(group), rtol=0, atol=1e-6).all((1, 2))
    is_diagonal = is_whole & np.rint(group.diagonal(0, 1, 2)).all(1)
    factors, subgroup = [], np.eye(3)[None]
    for members in (group[is_diagonal], group[is_whole], group):
        left, cosets = members, []
        while len(left):
            cosets.append(left[0])
            gaps = abs(left[:, None] - subgroup @ left[0]).max((2, 3))
            left = left[gaps.min(1) > 1e-4]
        if len(cosets) > 1:
            factors.append(np.array(cosets))
            subgroup = members
    return factors
