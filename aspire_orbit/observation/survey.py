"""Learning the measurement from a fixed sample of the boxes.

Every shard of a data set takes the same sample, so all of them treat boxes alike.
"""

from itertools import groupby

import numpy as np

from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.grids import shell_means, spectral_variance, to_fourier, voxel_radii
from aspire_orbit.errors import InputError
from aspire_orbit.observation.box_noise import (
    NoiseModel,
    find_envelope,
    fit_shape,
    noise_spectrum,
    rim_variance,
)
from aspire_orbit.observation.intensity import (
    Intensity,
    list_numbers,
    padded_positions,
    read_blocks,
)
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.tilt_range import checked_wedge
from aspire_orbit.observation.transfer_form import Form, better_form, signal_transfer
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.extent import Extent
from aspire_orbit.source.stored import refuse_constant
from aspire_orbit.source.wedge import Wedge, find_wedge
from aspire_orbit.workers import Workers

SAMPLE_SIZE = 200  # Boxes. Every shard reads these too, so they must be few.
_SAMPLE_VOXELS = 2**24  # Fewer are taken of large boxes, to bound the memory.
FEWEST_BOXES = 4  # Two for each half set.


def survey(
    source: VolumeSource,
    crop: Crop,
    diameter: float,
    noise_variance: float | None,
    tilt_range: tuple[float, float] | None,
    invert: bool,
    workers: Workers,
) -> Measurement:
    """The grey scale, the noise and the transfer function. `diameter` is in voxels."""
    refuse_constant(source)
    wedge = None if tilt_range is None else Wedge.from_tilt_range(*tilt_range)
    count = min(source.n, SAMPLE_SIZE, max(32, _SAMPLE_VOXELS // crop.working**3))
    sample = source[np.sort(np.random.default_rng(0).choice(source.n, count, replace=False))]
    boxes, intensity, kept, outer_variance, is_padded = _normalised(
        sample, crop, diameter, invert, workers
    )
    power, mean = spectral_variance(boxes), boxes.mean(0)

    radius, mean_power = diameter / 2 * crop.scale, abs(to_fourier(mean)) ** 2
    transfer, scale, spread, form, is_overruled = None, 1.0, 0.0, None, False
    if tilt_range is not None:
        wedge, is_overruled = checked_wedge(tilt_range, power, mean_power - power / len(boxes))
        origin = "power spectrum" if is_overruled else "tilt range"
    elif source.has_transfer:
        origin, (readable, volumes) = "ctf volumes", _ctf_volumes(sample[kept], crop, workers)
        # RELION's weights are squares by definition, and tilts are summed with their own CTFs.
        if not (source.has_tilts or source.transfer_layout == "weights"):
            form = better_form(boxes[readable], volumes, source, radius)
        transfer, scale, spread = _mean_transfer(volumes, source, form)
    else:
        origin, wedge = "power spectrum", find_wedge(power)
    if wedge is not None:
        transfer = crop.sample(wedge.transfer(source.L))
    if transfer is not None and transfer.min() > 0.999 and spread < 1e-6:
        transfer = None

    envelope = find_envelope(boxes)
    if noise_variance is None:
        spectrum = noise_spectrum(boxes, radius, envelope)
        relative = rim_variance(boxes, envelope) if len(envelope) else outer_variance
        variance = relative * intensity.spread**2
    else:
        variance = noise_variance
        spectrum = np.full(crop.working // 2 + 1, variance / intensity.spread**2)
    shape = (0.0, 0.0) if transfer is None else fit_shape(power, transfer, source.premultiplied)

    outside = voxel_radii(crop.working) >= radius
    solvent = float(mean[outside].mean())
    return Measurement(
        crop,
        intensity,
        NoiseModel(spectrum, *shape, envelope),
        wedge,
        transfer,
        _excess_power(power + mean_power, spectrum, len(boxes)),
        transfer_origin="none" if transfer is None else origin,
        transfer_scale=scale,
        transfer_spread=spread,
        noise_variance=float(variance),
        solvent=solvent,
        is_dark=_is_dark(boxes, transfer),
        form=form,
        overruled_range=tilt_range if is_overruled else None,
        has_padding=bool(padded_positions(sample)) if source.has_tilts else is_padded,
    )


def _normalised(
    sample: VolumeSource, crop: Crop, diameter: float, invert: bool, workers: Workers
) -> tuple[np.ndarray, Intensity, np.ndarray, float, bool]:
    """Cropped ordinary boxes: with their grey scale, positions, outer variance and any padding."""
    outside = np.flatnonzero(voxel_radii(sample.L) >= diameter / 2)

    def measure(part: VolumeSource) -> tuple[np.ndarray, ...]:
        (block,) = read_blocks(part)
        outer = block.boxes.reshape(len(block.boxes), -1).take(outside, axis=1)
        outer /= np.where(block.spreads > 0, block.spreads, 1).astype(outer.dtype)[:, None]
        return crop.apply(block.boxes), block.spreads, block.peaks, outer.var(1), block.valid

    parts = workers.map(measure, sample.blocks())
    boxes, spreads, peaks, outer_variances, valid = map(np.concatenate, zip(*parts, strict=True))
    readable = spreads > 0
    if readable.sum() < FEWEST_BOXES:
        raise InputError(
            f"{sample.name}: only {readable.sum()} of {sample.n} sampled boxes hold any data, and "
            f"at least {FEWEST_BOXES} are needed. Give a list of hundreds of extracted boxes."
        )
    lists = list_numbers(sample)[readable]
    intensity = Intensity.from_sample(spreads[readable], peaks[readable], lists, invert)
    gains = intensity.gains(spreads, peaks).astype(np.float32)
    kept = np.flatnonzero(gains)
    boxes = boxes[kept].astype(np.float32, copy=False) * gains[kept, None, None, None]
    return boxes, intensity, kept, float(outer_variances[kept].mean()), bool(valid.min() < 1)


def _ctf_volumes(
    sample: VolumeSource, crop: Crop, workers: Workers
) -> tuple[list[int], list[np.ndarray]]:
    """Which boxes have a usable CTF volume, and those on the working grid."""

    def read(position: int) -> np.ndarray | None:
        try:
            return sample.transfer(position)
        except InputError:
            if sample.skip_bad:
                return None
            raise

    positions, volumes, last = [], [np.zeros(0)], None
    # Files that many boxes share are read once, so only sums of tilts gain from threads.
    each = workers.map if sample.has_tilts else map
    for position, volume in enumerate(each(read, range(sample.n))):
        if volume is not None:
            positions.append(position)
            volumes.append(volumes[-1] if volume is last else crop.sample(volume))
            last = volume
    if not any(volume.any() for volume in volumes):
        raise InputError(
            f"{sample.name}: the CTF volumes are unreadable or zero. "
            "Make them again, or give --tilt-range."
        )
    return positions, volumes[1:]


def _mean_transfer(
    volumes: list[np.ndarray], source: VolumeSource, form: Form | None
) -> tuple[np.ndarray, float, float]:
    """The mean W with a peak of one, that peak, and the share of power that varies."""
    total, power = np.zeros(volumes[0].shape), 0.0
    for _, (volume, *repeats) in groupby(volumes, id):
        transfer = signal_transfer(volume, source, form).astype(float)
        total += (1 + len(repeats)) * transfer
        power += (1 + len(repeats)) * float(np.sum(transfer**2))
    mean = total / len(volumes)
    peak, spread = float(abs(mean).max()), float(1 - np.sum(mean**2) * len(volumes) / power)
    return (mean / peak).astype(np.float32), peak, spread


def _excess_power(power: np.ndarray, noise: np.ndarray, n: int) -> np.ndarray:
    """Summed up to each shell, less three standard errors."""
    points = 4 * np.pi * np.arange(len(noise)) ** 2
    error = 2 * np.sqrt(2 * np.cumsum(points * noise**2) / n)
    return np.cumsum(points * (shell_means(power) - noise)) - 3 * error


def _is_dark(boxes: np.ndarray, transfer: np.ndarray | None) -> bool:
    """Whether the particle's core is clearly darker than the rest of the box."""
    if transfer is not None and transfer[0, 0, 1:3].sum() + transfer[0, 1:3, 0].sum() < 0:
        boxes = -boxes  # A CTF of the other sign convention is undone with the rest.
    middle = boxes.shape[-1] // 2  # Copies would make a chance contrast look sure.
    distinct = np.unique(boxes[:, middle, middle], axis=0, return_index=True)[1]
    return Extent.of(boxes[distinct] if 1 < len(distinct) < len(boxes) else boxes).is_dark
