"""One observation for every kind of input.

A box, a tilt stack and an image all measure the map's spectrum x at some waves k, as
y = c x + noise of power σ². The likelihood of a pose needs only z = c y / σ² and W = c² / σ²:

    log p(particle | pose) - log p(particle | nothing) = Σ 2 Re(z x̄) - W |x|²,

with x the posed spectrum, summed over one of each pair ±k.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby

import numpy as np
from scipy import fft

from aspire_orbit.basis.fourier_ball import lattice
from aspire_orbit.basis.grids import radial_function
from aspire_orbit.errors import InputError
from aspire_orbit.observation.intensity import read_blocks
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.tilts import half_disc, tilt_waves, usual_level, weighted_power

_BATCH_SAMPLES = 2**21  # Fourier samples in a batch, which bounds the memory.


@dataclass(frozen=True)
class Observations:
    """Particles that were measured at the same waves."""

    waves: np.ndarray
    """`(P, 3)` in cycles a box, shortest first."""
    values: np.ndarray
    """`(n, P)` z."""
    weights: np.ndarray
    """`(n, P)` W."""
    positions: np.ndarray
    """`(n,)` in their source. Outliers and unreadable particles are not among them."""
    units: np.ndarray
    """`(n,)` what each particle was divided by."""

    @property
    def numbers(self) -> np.ndarray:
        return np.linalg.norm(self.waves, axis=1)

    def count_below(self, radius: float) -> int:
        """How many waves are shorter than `radius`."""
        return int(np.count_nonzero(self.numbers < radius - 1e-3))

    def below(self, radius: float) -> "Observations":
        kept = slice(self.count_below(radius))
        return replace(
            self, waves=self.waves[kept], values=self.values[:, kept], weights=self.weights[:, kept]
        )

    def recentred(self, shifts: np.ndarray) -> "Observations":
        """With `(n, 3)` shifts, in box lengths, taken out of the particles' poses."""
        turns = (-2 * np.pi * shifts).astype(np.float32) @ self.waves.T
        return replace(self, values=self.values * (np.cos(turns) + 1j * np.sin(turns)))

    def weighted(self, factors: np.ndarray) -> "Observations":
        """With the noise power divided by `factors`, which broadcast against `(n, P)`."""
        factors = factors.astype(np.float32, copy=False)
        return replace(self, values=self.values * factors, weights=self.weights * factors)


def of_boxes(
    source: VolumeSource, measurement: Measurement, spectrum: np.ndarray, radius: float
) -> Iterator[Observations]:
    """Boxes up to `radius`, for noise of this power by shell and the measurement's shape."""
    size, start = source.L, 0
    waves, places, centring = _box_waves(size, radius)
    numbers = np.linalg.norm(waves, axis=1)
    noise = radial_function(spectrum, numbers)
    for block in read_blocks(source):
        gains = measurement.intensity.gains(block.spreads, block.peaks).astype(np.float32)
        transfers = _transfers(block.source, measurement, gains)
        if len(kept := np.flatnonzero(gains)):
            transfer = np.array([each.take(places) for each in transfers])
            shape = measurement.noise_shape(transfer, numbers * measurement.crop.window / size)
            gain, seen = transfer / (noise * shape), transfer.any(0)
            boxes = block.boxes[kept].astype(np.float32, copy=False)
            spectra = fft.rfftn(boxes, axes=(1, 2, 3), norm="ortho").reshape(len(kept), -1)
            values = spectra.take(places[seen], axis=1)
            values *= (gain * centring)[:, seen]
            values *= gains[kept, None]
            # What a box lacks adds nothing to z. It lies at the faces, which hold less signal.
            valid = np.sqrt(block.valid[kept, None], dtype=np.float32)
            weights = (gain * transfer)[:, seen] * valid
            yield Observations(waves[seen], values, weights, start + kept, block.spreads[kept])
        start += block.source.n


def _transfers(
    source: VolumeSource, measurement: Measurement, gains: np.ndarray
) -> list[np.ndarray]:
    """Those of the boxes with a gain, or one if it is shared. Unreadable ones lose their gain."""
    found = []
    for position in np.flatnonzero(gains).tolist():
        try:
            found.append(measurement.transfer_of(source, position))
        except InputError:
            if not source.skip_bad:
                raise
            gains[position] = 0
    is_shared = all(transfer is found[0] for transfer in found)
    return [measurement.scaled(each, source) for each in (found[:1] if is_shared else found)]


@lru_cache(4)
def _box_waves(size: int, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The waves, their places on the flat `rfftn` grid, and the phases that centre a box."""
    waves = lattice(int(radius))
    x, y, z = waves = waves[:, np.sum(waves**2, axis=0) < radius**2]
    places = ((z % size) * size + y % size) * (size // 2 + 1) + x
    centring = np.exp(2j * np.pi * (x + y + z) * (size // 2) / size).astype(np.complex64)
    return np.ascontiguousarray(waves.T, np.float32), places, centring


def of_images(source: VolumeSource, spectrum: np.ndarray, radius: float) -> Iterator[Observations]:
    """Single images up to `radius`, for noise of this power by shell, on one grey scale."""
    waves, step = tilt_waves(np.eye(3)[None], radius), max(1, _BATCH_SAMPLES // 4 // source.L**2)
    inverse = 1 / radial_function(spectrum, np.linalg.norm(half_disc(source.L / 2), axis=1))
    for start in range(0, source.n, step):
        products, squares, _ = read_images(source[start : start + step])
        # On real and imaginary parts side by side: complex division and abs are far slower.
        parts = products.view(np.float32)
        levels = weighted_power(parts, inverse.repeat(2)) / (squares.sum(1) + 1e-30)
        if len(kept := np.flatnonzero(levels > 0)):
            units, gains = np.sqrt(levels[kept]), inverse[: len(waves)]
            values = parts[kept, : 2 * len(waves)] * gains.repeat(2)
            values *= 1 / units[:, None]
            values, weights = values.view(np.complex64), squares[kept, : len(waves)] * gains
            yield Observations(waves, values, weights, start + kept, units / np.sqrt(source.L))


def of_tilts(source: VolumeSource, spectrum: np.ndarray, radius: float) -> Iterator[Observations]:
    """Stacks up to `radius`, for noise of this power by shell in a usual tilt."""
    size, points = source.L, len(half_disc(radius))
    noise = radial_function(spectrum, np.linalg.norm(half_disc(size / 2), axis=1))

    def particles() -> Iterator[tuple[np.ndarray, int, np.ndarray, np.ndarray, float]]:
        for position in range(source.n):
            try:
                spectra = source.tilt_spectra(position)
            except InputError:
                if not source.skip_bad:
                    raise
                continue
            levels = spectra.levels(noise)
            if np.isfinite(levels).any():
                usual = usual_level(levels)
                gain = (usual / levels).astype(np.float32) / noise[:points, None]
                values = spectra.products[:points] * (gain / np.float32(np.sqrt(usual)))
                weights = spectra.squares[:points] * gain
                yield (
                    spectra.projections,
                    position,
                    values.ravel(),
                    weights.ravel(),
                    np.sqrt(usual / size),
                )

    for _, group in groupby(particles(), key=lambda particle: particle[0].tobytes()):
        waiting: list[tuple] = []
        for particle in group:
            waiting.append(particle)
            if len(waiting) * len(particle[2]) >= _BATCH_SAMPLES:
                yield _stacked(waiting, radius)
                waiting = []
        if waiting:
            yield _stacked(waiting, radius)


def _stacked(particles: list[tuple], radius: float) -> Observations:
    _, positions, values, weights, units = map(np.array, zip(*particles, strict=True))
    return Observations(tilt_waves(particles[0][0], radius), values, weights, positions, units)
