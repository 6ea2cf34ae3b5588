"""z and W of any source, with the noise as it is measured where the particle lies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from aspire_orbit.basis.grids import radial_function, soft_ball
from aspire_orbit.basis.scattered import to_voxels
from aspire_orbit.errors import InputError
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.samples import Observations, of_boxes, of_images, of_tilts
from aspire_orbit.observation.streaks import Streaks
from aspire_orbit.source.base import VolumeSource

_SAMPLE_SIZE = 128  # Particles. Each shell of each holds hundreds of samples of the noise.
_SAMPLE_VOXELS = 2**24  # Fewer are taken of large boxes, to bound the memory.
_WINDOW = 1.2  # Diameters: the particle and its shifts.
_CYCLES = 10.5  # Across the particle. Past them the excess depends on the direction alone.
_SMOOTHING = 0.7  # Cells of the table. More would blur the excess along the tilt axis.
_LEAST_NOISE = 1e-4  # Of the loudest shell: the model is never exact, even with no noise.


@dataclass(frozen=True)
class Excess:
    """The power of z, summed over tilts, over the W that independent samples would give it.

    Neighbours lie in every tilt, so the sum does not average them away.
    """

    table: np.ndarray
    """A cube with zero frequency in the middle."""
    step: float
    """Cycles a box between its cells."""
    radius: float

    def at(self, waves: np.ndarray) -> np.ndarray:
        inward = np.minimum(1, self.radius / np.linalg.norm(waves, axis=1, keepdims=True))
        cells = (waves * inward / self.step).T[::-1] + len(self.table) // 2
        return ndimage.map_coordinates(self.table, cells, order=1, mode="nearest")

    @classmethod
    def of(cls, sample: list[Observations], width: float, radius: float) -> "Excess":
        """Measured inside a soft ball of `width` box lengths, for waves up to `radius`."""
        sample = [batch.below(radius) for batch in sample]
        half = int(np.ceil(width * radius)) + 1
        side, spacing = 2 * half + 1, width / (2 * half)
        window = soft_ball(side, half + 0.5, 0.4 * half)
        power = np.zeros((side, side, half + 1))
        for batch in sample:
            boxes = to_voxels(batch.waves, batch.values, spacing * np.arange(-half, half + 1)[None])
            power += np.sum(abs(fft.rfftn(boxes[:, 0] * window, axes=(1, 2, 3))) ** 2, axis=0)
        # The expected power is the spectrum of the point spread times the window's own overlap.
        waves, weights = _pooled_weights(sample)
        lags = spacing * fft.ifftshift(np.arange(-side, side))
        spread = to_voxels(waves, weights[None], lags[None])[0, 0] / 2
        overlap = fft.irfftn(abs(fft.rfftn(window, spread.shape)) ** 2, spread.shape)
        expected = fft.fftn(spread * overlap).real[::2, ::2, ::2].clip(0)
        found = fft.fftn(fft.irfftn(power, window.shape)).real
        found, expected = (
            ndimage.gaussian_filter(fft.fftshift(each), _SMOOTHING) for each in (found, expected)
        )
        floor = 0.02 * expected.mean()  # Where nothing was measured the excess is one.
        table = ((found + floor) / (expected + floor)).clip(0.2).astype(np.float32)
        step = 1 / (side * spacing)
        return cls(table, step, max(radius - step, radius / 2))


def _pooled_weights(sample: list[Observations]) -> tuple[np.ndarray, np.ndarray]:
    """All waves with their summed W, where batches at the same waves are added up first."""
    pooled: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    for batch in sample:
        _, earlier = pooled.get(batch.waves.tobytes(), (None, 0))
        pooled[batch.waves.tobytes()] = batch.waves, earlier + batch.weights.sum(0)
    waves, weights = zip(*pooled.values(), strict=True)
    return np.concatenate(waves), np.concatenate(weights)


@dataclass(frozen=True)
class Observer:
    """All that turns a source's particles into observations. It is small, and goes to workers.

    All power counts as noise, the particle's too. For faint particles that is exact, and strong
    ones lose nothing by it.
    """

    measurement: Measurement | None
    """Of boxes. Tilts carry their own CTFs."""
    is_inverted: bool
    """Whether tilts are. For boxes the measurement says so."""
    spectrum: np.ndarray
    """The noise power by shell, in cycles a box."""
    streaks: Streaks | None = None
    excess: Excess | None = None
    unit: float = 1.0
    """What one unit of a map is on the input's grey scale."""

    def observe(self, source: VolumeSource, radius: float) -> Iterator[Observations]:
        """Batches of the source's particles in order, at waves shorter than `radius`."""
        radius = min(radius, source.L / 2)
        if self.measurement is None:
            batches = (of_images if source.is_single_images else of_tilts)(
                source, self.spectrum, radius
            )
            if self.is_inverted:
                batches = (replace(batch, values=-batch.values) for batch in batches)
        else:
            batches = of_boxes(source, self.measurement, self.spectrum, radius)
            batches = map(self.streaks.removed, batches) if self.streaks else batches
        for batch in batches:
            yield batch.weighted(1 / self.excess.at(batch.waves)) if self.excess else batch

    @classmethod
    def of(
        cls,
        source: VolumeSource,
        measurement: Measurement | None,
        invert: bool,
        diameter: float,
        reach: int = 0,
    ) -> tuple["Observer", list[Observations]]:
        """From a fixed sample of the particles, which is given too, at least up to shell `reach`.

        `diameter` is in voxels.
        """
        size = source.L
        sample = source.sample(min(_SAMPLE_SIZE, max(32, _SAMPLE_VOXELS // size**3)))
        observer = cls(None if source.has_tilts else measurement, invert, np.ones(size // 2 + 1))
        batches = list(observer.observe(sample, size / 2))
        if not batches:
            raise InputError(f"{source.name}: none of {sample.n} sampled particles holds data")
        streaks = None if source.has_tilts else Streaks.of(batches)
        batches = [*map(streaks.removed, batches)] if streaks else batches
        spectrum = _spectrum(batches, size)
        width = min(_WINDOW * diameter / size, 1.0)
        radius = min(_CYCLES * size / diameter, size / 2)
        batches = [batch.below(max(radius, reach)) for batch in batches]
        batches = [each.weighted(1 / radial_function(spectrum, each.numbers)) for each in batches]
        excess = Excess.of(batches, width, radius)
        unit = float(np.median(np.concatenate([batch.units for batch in batches])))
        batches = [batch.weighted(1 / excess.at(batch.waves)) for batch in batches]
        return cls(observer.measurement, invert, spectrum, streaks, excess, unit), batches


def _spectrum(batches: list[Observations], size: int) -> np.ndarray:
    """`(size // 2 + 1,)`: the power of z over W in each shell."""
    power, weight = np.zeros((2, size // 2 + 1))
    for batch in batches:
        shells = np.rint(batch.numbers).astype(int).clip(max=size // 2)
        power += np.bincount(shells, np.sum(abs(batch.values) ** 2, axis=0), len(power))
        weight += np.bincount(shells, batch.weights.sum(0), len(power))
    measured = np.flatnonzero(weight > 1e-6 * weight.max())
    spectrum = np.interp(np.arange(len(power)), measured, power[measured] / weight[measured])
    return np.maximum(spectrum, _LEAST_NOISE * spectrum.max() + 1e-30)
