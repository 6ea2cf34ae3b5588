"""Tilt stacks of a known map, as RELION 5 extracts them.

The CTF is written out here and not taken from `source.ctf`, so that each is a test of the other.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import soft_ball
from aspire_orbit.basis.posing import NufftPlan
from aspire_orbit.errors import InputError
from aspire_orbit.so3.sampling import sample_rotations
from aspire_orbit.source.wedge import Wedge
from aspire_orbit.storage import TiltSeries

_TOMOGRAMS = 4  # Each has its own defocus, so that they fill each other's CTF zeros.
# A usual tilt series. The dose is in electrons per Å².
_STEP_DEGREES, _AXIS_DEGREES, _TOTAL_DOSE = 4.0, 85.0, 100.0
_LAYERS, _SPACING = 4, 1.5  # Of the grid that particles lie on, and its step in boxes.
_KNEE = 0.15  # Cycles a pixel at which coloured noise has half its power.
_BATCH_SAMPLES = 2**19  # Fourier samples at a time, which bounds the memory.


class StackSimulation:
    """`n` particles and some `false_picks` of noise alone, in a few tomograms.

    The keywords are those of `VolumeSimulation`. `voxel_snr` is that of a box which holds as much
    signal for its noise as the tilts do together, before the CTF and the dose weaken it.
    """

    def __init__(
        self,
        volume: np.ndarray,
        pixel_size: float,
        n: int,
        rotations: str = "gaussian",
        *,
        voxel_snr: float,
        false_picks: int = 0,
        tilt_range: tuple[float, float] | None = None,
        defocus: tuple[float, float] | None = None,
        shift: float = 0.0,
        coloured: bool = False,
        masked: bool = False,
        dark: bool = False,
        outliers: float = 0.0,
        seed: int = 0,
    ) -> None:
        rng, total, size = np.random.default_rng([seed, 0]), n + false_picks, len(volume)
        lowest, highest = tilt_range or (-60, 60)
        Wedge.from_tilt_range(lowest, highest)  # Refuses a range that cannot be.
        if not 0 <= shift < size:
            raise InputError("shift must be less than the box")
        try:
            self.matrices = sample_rotations(rotations, total, rng)
        except ValueError as error:
            raise InputError(str(error)) from None
        self.shifts = rng.normal(0, shift, (total, 3))
        """`(total, 3)` in voxels (x, y, z), with RELION's sign."""
        self.is_particle = rng.permutation(total) < n
        self._has_bead = rng.random(total) < outliers

        tilts = np.linspace(lowest, highest, 1 + max(2, round((highest - lowest) / _STEP_DEGREES)))
        doses = np.argsort(np.argsort(abs(tilts), kind="stable")) * _TOTAL_DOSE / len(tilts)
        nearest, farthest = defocus or (3, 5)
        self.series = [
            TiltSeries(
                f"TS_{number:02d}",
                tilts,
                1e4 * microns + rng.normal(0, 300, len(tilts)),
                doses,
                np.cos(np.radians(tilts)).clip(0.1),
                _AXIS_DEGREES,
            )
            for number, microns in enumerate(
                np.linspace(nearest, farthest, min(_TOMOGRAMS, total)), 1
            )
        ]
        self.tomograms = np.arange(total) * len(self.series) // total
        counts = np.bincount(self.tomograms)
        self.positions = np.concatenate([_scattered(m, rng) for m in counts]) * size * pixel_size
        """`(total, 3)` in Å from the tomogram's centre."""
        self.noise_variance = len(tilts) * float(np.mean(np.square(volume))) / voxel_snr
        """Of a pixel, before the images are multiplied by their CTFs."""
        self._map, self._pixel_size, self._seed = -volume if dark else volume, pixel_size, seed
        self._coloured, self._masked = coloured, masked

    def stacks(self) -> Iterator[np.ndarray]:
        """`(T, N, N)` each: c² times the projection, plus c times the noise."""
        size, rng = len(self._map), np.random.default_rng([self._seed, 1])
        waves = np.array(np.meshgrid(fft.rfftfreq(size), fft.fftfreq(size)), np.float32)
        lengths = np.hypot(*waves)
        colour = 1 / (1 + (lengths / _KNEE) ** 2) if self._coloured else np.ones_like(lengths)
        spread = np.sqrt(self.noise_variance * colour / colour.mean())
        disc, bead = (soft_ball(size, r, edge)[size // 2] for r, edge in ((size / 2, 5), (4, 2)))
        for index, spectra in enumerate(self._projections(waves, lengths < 0.5)):
            ctf = self._ctf(index, lengths / np.float32(self._pixel_size))
            noise = fft.rfft2(rng.standard_normal((len(ctf), size, size), np.float32)) * spread
            images = fft.irfft2(ctf * (ctf * spectra + noise), (size, size))
            images = fft.fftshift(images, (1, 2)).astype(np.float32)
            if self._has_bead[index]:
                images += 30 * images.std() * np.roll(bead, size // 4, 0)
            yield images * disc if self._masked else images

    def _projections(self, waves: np.ndarray, kept: np.ndarray) -> Iterator[np.ndarray]:
        """`(T, N, N // 2 + 1)` each: map((P A)ᵀ k) exp(2πi k · P t), at the `kept` waves k."""
        plan = NufftPlan(2, len(self._map), eps=1e-4)
        in_box = 2 * np.pi * waves[:, kept].T @ self.series[0].projections[:, :2]
        in_box, step = in_box.astype(np.float32), max(1, 3 * _BATCH_SAMPLES // in_box.size)
        for start in range(0, len(self.matrices), step):
            batch = slice(start, start + step)
            in_map = in_box @ self.matrices[batch, None].astype(np.float32)
            values = plan.transform([in_map[..., axis].ravel() for axis in (2, 1, 0)], self._map)
            values = values.reshape(in_map.shape[:3]) * self.is_particle[batch, None, None]
            for each, shift in zip(values, self.shifts[batch].astype(np.float32), strict=True):
                spectra = np.zeros((len(each), *kept.shape), np.complex64)
                spectra[:, kept] = each * np.exp(1j * (in_box @ shift))
                yield spectra

    def _ctf(self, index: int, k: np.ndarray) -> np.ndarray:
        """`(T, *k.shape)` at frequencies in 1/Å."""
        series = self.series[self.tomograms[index]]
        volts, aberration = 1e3 * series.voltage, 1e7 * series.spherical_aberration
        wavelength = 12.2643247 / (volts * (1 + 0.978466e-6 * volts)) ** 0.5
        depth = series.hand * (series.projections @ self.positions[index])[:, 2]
        defocus, dose, scale = (
            np.reshape(each, (-1, 1, 1)).astype(np.float32)
            for each in (series.defoci + depth, series.doses, series.scales)
        )
        phase = np.pi * wavelength * defocus * k**2 - np.pi * aberration * wavelength**3 * k**4 / 2
        weight = np.exp(-dose / (2 * (0.245 * np.maximum(k, 1e-6) ** -1.665 + 2.81)))
        return scale * weight * np.sin(phase + float(np.arcsin(series.amplitude_contrast)))


def _scattered(count: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, 3)` places in a slab, in box lengths, no two of them within a box of each other."""
    side = int(np.ceil(np.sqrt(2 * count / _LAYERS)))
    shape = np.array([side, side, _LAYERS])
    cells = np.transpose(np.unravel_index(rng.choice(shape.prod(), count, replace=False), shape))
    return _SPACING * (cells - (shape - 1) / 2) + (_SPACING - 1) * rng.uniform(
        -0.5, 0.5, (count, 3)
    )
