"""Noisy, rotated copies of a known map."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.basis.aspire_types import (
    array_of,
    as_coef,
    as_rotation,
    fourier_bessel_of,
    real_array,
)
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.basis.grids import from_fourier, to_fourier, voxel_radii, wave_numbers
from aspire_orbit.basis.posing import posed_spectra
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.so3.sampling import sample_rotations
from aspire_orbit.source.arguments import (
    ROTATIONS,
    Rotations,
    check_count,
    check_flags,
    check_numbers,
    check_pair,
    rotation_matrices,
)
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.ctf import contrast_transfer
from aspire_orbit.source.wedge import Wedge

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.utils import Rotation
    from aspire.volume import Volume

    from aspire_orbit.abinitio.distribution import OrientationDistribution

_COEFFICIENT_BLOCK = 256  # Particles at a time, which bounds the memory.
_KNEE = 0.15  # Cycles a voxel at which coloured noise has half its power.


class VolumeSimulation(VolumeSource):
    """`n` noisy copies of a map, each made when it is read, and the same every time.

    A `Volume` is simulated in voxel space. A `Coef` is simulated in coefficient space, as in the
    paper, and then only `rotations`, the noise level and `seed` apply.

    :param rotations: `"gaussian:τ"`, `"restricted:η"`, `"inplane"`, `"axial"` or `"uniform"`; an
        `OrientationDistribution` to sample; or an ASPIRE or SciPy `Rotation` or `(n, 3, 3)`
        matrices, which take the map to each particle.
    :param voxel_snr: The map's mean square over the whole box, over the noise variance.
    :param paper_snr: The norm of the coefficients over that of their noise; for a `Coef` only.
    :param noise_variance: The third way to set the noise. With none of the three there is none.
    :param tilt_range: Lowest and highest tilt about y, in degrees, for a missing wedge.
    :param defocus: In µm, for a 300 kV CTF. A pair gives each particle its own, in that range.
    :param premultiplied: Multiply the boxes by their CTF once more, as RELION 4 does.
    :param shift: The standard deviation of the shifts along each axis, in voxels.
    :param coloured: Whether the noise's power falls with frequency.
    :param masked: Whether the corners of the boxes are zero.
    :param dark: Whether protein is dark.
    :param outliers: The share of the boxes that hold a gold bead.
    """

    def __init__(
        self,
        volume: Volume | Coef | np.ndarray,
        n: int | None = None,
        rotations: str | OrientationDistribution | Rotations = "gaussian",
        *,
        voxel_snr: float | None = None,
        paper_snr: float | None = None,
        noise_variance: float | None = None,
        tilt_range: tuple[float, float] | None = None,
        defocus: float | tuple[float, float] | None = None,
        premultiplied: bool = False,
        shift: float = 0.0,
        coloured: bool = False,
        masked: bool = False,
        dark: bool = False,
        outliers: float = 0.0,
        pixel_size: float | None = None,
        seed: int = 0,
    ) -> None:
        real_array("volume", volume, "a Volume, a Coef or an array")
        check_count("seed", seed, 0)
        check_numbers(voxel_snr=voxel_snr, paper_snr=paper_snr, noise_variance=noise_variance)
        check_type("shift", shift, Real, "a number of voxels")
        check_type("outliers", outliers, Real, "a share from 0 to 1")
        check_numbers(pixel_size=pixel_size)
        check_flags(premultiplied=premultiplied, coloured=coloured, masked=masked, dark=dark)
        check_pair("tilt_range", tilt_range, "two angles in degrees")
        check_pair("defocus", defocus, "one or two numbers in µm", or_one=True)
        rng = np.random.default_rng([seed, 0])
        self.matrices = _rotation_matrices(rotations, n, rng)
        n = len(self.matrices)
        self._basis = getattr(volume, "basis", None)
        if self._basis is None:
            self._map = _one_map(volume)
            size, dtype = len(self._map), np.dtype(np.float32)
        else:
            effects = tilt_range, defocus, premultiplied, shift, coloured, masked, dark, outliers
            self._core = fourier_bessel_of(volume, "volume")
            self._map = array_of(volume).reshape(-1, self._basis.count)
            if any(effects) or len(self._map) != 1:
                raise InputError("coefficient space takes one map and white noise only")
            size, dtype = self._basis.nres, self._map.dtype
        super().__init__(n, size, pixel_size or getattr(volume, "pixel_size", None), dtype)
        if defocus is not None and self.pixel_size is None:
            raise InputError("a CTF needs a pixel size")
        if not (0 <= shift < size and 0 <= outliers <= 1):
            raise InputError("shift must be less than the box, and outliers a share from 0 to 1")

        self.noise_variance = self._noise_level(voxel_snr, paper_snr, noise_variance)
        self.shifts = rng.normal(0, shift, (n, 3))
        """`(n, 3)` in voxels (x, y, z), with RELION's sign."""
        self.has_bead = rng.random(n) < outliers
        nearest, farthest = sorted(np.broadcast_to(defocus or 0, 2).tolist())
        self._defoci = rng.uniform(nearest, farthest, n)
        self._wedge = None if tilt_range is None else Wedge.from_tilt_range(*tilt_range)
        self.has_transfer = tilt_range is not None or defocus is not None
        self.premultiplied = premultiplied and self.has_transfer
        self._seed, self._coloured, self._masked, self._dark = seed, coloured, masked, dark
        self._last: tuple[float, np.ndarray, np.ndarray] | None = None

    @property
    def rotations(self) -> Rotation:
        return as_rotation(self.matrices)

    def _details(self) -> list[str]:
        space = "voxel" if self._basis is None else "coefficient"
        return [
            f"in {space} space",
            f"noise variance {self.noise_variance:.3g}",
            *super()._details(),
        ]

    def coefs(self) -> Coef:
        """The whole stack of a simulation in coefficient space. Slice the source for a part."""
        if self._basis is None:
            raise InputError("this simulation is in voxel space; expand its volumes instead")
        data = np.concatenate([part.coefficients() for part in self.chunks(_COEFFICIENT_BLOCK)])
        return as_coef(self._basis, data, self.pixel_size)

    def is_in(self, basis: FourierBessel) -> bool:
        """Whether its samples are coefficients in this basis already."""
        return self._basis is not None and self._core.signature == basis.signature

    def _noise_level(
        self, voxel_snr: float | None, paper_snr: float | None, variance: float | None
    ) -> float:
        """The noise variance, from whichever one of the three was given."""
        levels = [level for level in (voxel_snr, paper_snr, variance) if level is not None]
        if len(levels) > 1 or not all(level > 0 or variance == 0 for level in levels):
            raise InputError("give one positive value: voxel_snr, paper_snr or noise_variance")
        if paper_snr is not None and self._basis is None:
            raise InputError("paper_snr is a ratio of coefficients: give a Coef, or voxel_snr")
        power = float(np.sum(np.square(self._map, dtype=float)))
        if voxel_snr:
            return power / self.L**3 / voxel_snr
        return power / self._map.size / paper_snr**2 if paper_snr else variance or 0.0

    def keep(self, positions: np.ndarray) -> None:
        self.matrices, self.shifts = self.matrices[positions], self.shifts[positions]
        self.has_bead, self._defoci = self.has_bead[positions], self._defoci[positions]

    def _noise(self, shape: tuple[int, ...], block: int) -> np.ndarray:
        """White noise that depends on a box's row alone, not on the slice that is read."""
        noise = np.empty((self.n, *shape), np.float32)
        for number in np.unique(self.rows // block):
            rng = np.random.default_rng([self._seed, 1, number])
            here = self.rows // block == number
            noise[here] = rng.standard_normal((block, *shape), np.float32)[self.rows[here] % block]
        return noise * np.float32(np.sqrt(self.noise_variance))

    def coefficients(self) -> np.ndarray:
        assert self._basis is not None
        clean = self._core.rotate(self._map, self.matrices)
        return clean + self._noise(clean.shape[1:], _COEFFICIENT_BLOCK)

    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        if self.n == 0:
            return np.zeros((0, *(self.L,) * 3), self.dtype), {}
        if self._basis is not None:
            return self._core.evaluate(self.coefficients()), {}
        return np.concatenate([block._voxels() for block in self.blocks()]), {}

    def _voxels(self) -> np.ndarray:
        """`(n, L, L, L)` boxes: posed, filtered, noisy, and with any faults asked for."""
        spectra = posed_spectra(self._map, self.matrices, self.shifts)
        noise = to_fourier(self._noise((self.L,) * 3, 1))
        if self._coloured:
            colour = 1 / (1 + (wave_numbers(self.L) / (_KNEE * self.L)) ** 2)
            noise *= np.sqrt(colour / colour.mean())
        for position in range(self.n) if self.has_transfer else ():
            ctf = self._ctf(position)[0]
            spectra[position] *= ctf**2 if self.premultiplied else ctf
            noise[position] *= ctf if self.premultiplied else ctf != 0
        boxes = from_fourier(spectra + noise)
        radii = voxel_radii(self.L)
        for position in np.flatnonzero(self.has_bead).tolist():
            offset = np.random.default_rng([self._seed, 2, self.rows[position]]).integers(-1, 2, 3)
            bead = np.roll(radii < self.L / 10, offset * (self.L // 4), (0, 1, 2))
            boxes[position] += 30 * boxes[position].std() * bead
        if self._masked:
            boxes *= np.clip((self.L / 2 - radii) / 2, 0, 1)
        return -boxes if self._dark else boxes

    def transfer(self, position: int) -> np.ndarray:
        return self._ctf(position)[1]

    def _ctf(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """The wedge times the CTF, and the volume that a STAR file would name for it."""
        defocus, last = self._defoci[position], self._last
        if last is None or last[0] != defocus:
            numbers = wave_numbers(self.L)
            ctf = np.ones_like(numbers) if self._wedge is None else self._wedge.transfer(self.L)
            if defocus and self.pixel_size:
                ctf = ctf * contrast_transfer(numbers / (self.L * self.pixel_size), defocus)
            last = self._last = defocus, ctf, ctf**2 if self.premultiplied else ctf
        return last[1:]


def _one_map(volume: Volume | np.ndarray) -> np.ndarray:
    values = np.squeeze(array_of(volume))
    if values.ndim != 3 or len(set(values.shape)) != 1 or not np.isfinite(values).all():
        raise InputError(f"`volume` must be one finite cubic map, not of shape {values.shape}")
    return values.astype(np.float32)


def _rotation_matrices(
    rotations: str | OrientationDistribution | Rotations, n: int | None, rng: np.random.Generator
) -> np.ndarray:
    """`(n, 3, 3)` rotations: drawn from a distribution, or given and checked."""
    check_type("n", n, (Integral, type(None)), "an integer")
    draw = getattr(rotations, "draw", None)  # Its class lies above the sources.
    if isinstance(rotations, str) or draw:
        if n is None or n < 1:
            raise InputError("give n, the number of boxes, or the rotations themselves")
        try:
            return draw(n, rng) if draw else sample_rotations(str(rotations), n, rng)
        except ValueError as error:
            raise InputError(str(error)) from None
    description = f"a distribution's name, an OrientationDistribution, {ROTATIONS}"
    matrices = rotation_matrices("rotations", rotations, description)
    if n not in (None, len(matrices)):
        raise InputError(f"n is {n}, but there are {len(matrices)} rotations")
    return matrices
