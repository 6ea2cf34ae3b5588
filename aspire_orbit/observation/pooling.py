"""One measurement for lists that were each surveyed alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from aspire_orbit.observation.box_noise import NoiseModel, fit_shape
from aspire_orbit.observation.intensity import Intensity
from aspire_orbit.observation.measurement import Measurement

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class PooledList:
    """One of the lists whose moments were merged."""

    identity: str
    total_rows: int
    count: int
    """Of the particles that were added up."""
    scale: float
    """Of the map in its normalised particles. The mean square over all particles is one."""
    measurement: Measurement


def shares(lists: Sequence[PooledList]) -> tuple[np.ndarray, np.ndarray]:
    """`(lists,)` the share that each has in the noise of the moments, and in their signal."""
    of_noise = np.array([one.count for one in lists]) / sum(one.count for one in lists)
    return of_noise, of_noise * np.square([one.scale for one in lists])


def pooled_measurement(lists: Sequence[PooledList]) -> Measurement:
    """The means, and limits that suit every list. The noise is subtracted list by list."""
    each, (of_noise, of_signal) = [one.measurement for one in lists], shares(lists)
    scales = np.array([one.scale for one in lists])

    def mean(values: Sequence[Any], weights: np.ndarray = of_noise) -> Any:
        return np.tensordot(weights, np.array(values, float), 1)[()]

    # Lists on one grey scale agree on this unit.
    unit = np.exp(mean(np.log(scales * [abs(one.intensity.spread) for one in each])))
    intensity = Intensity(
        float(-unit if all(one.intensity.spread < 0 for one in each) else unit),
        max(one.intensity.largest_spread for one in each),
        max(one.intensity.largest_peak for one in each),
    )
    transfer, spread, shape = None, 0.0, (0.0, 0.0)
    if any(one.transfer is not None for one in each):
        filters = [one.mean_filters(one.crop.working) for one in each]
        transfers = [
            np.ones_like(power) if one.transfer is None else one.transfer
            for one, (_, power, _) in zip(each, filters, strict=True)
        ]
        transfer = mean(transfers, of_signal).astype(np.float32)
        powers = [np.sum(np.square(its, dtype=float)) for its in transfers]
        power = mean(powers / (1 - np.array([one.transfer_spread for one in each])), of_signal)
        spread = max(float(1 - np.sum(np.square(transfer, dtype=float)) / power), 0.0)
        shape = fit_shape(mean([power for _, power, _ in filters]), transfer, False)
    origins = [one.transfer_origin for one in each if one.transfer is not None] or ["none"]
    is_one_wedge = _common([one.wedge and one.to_arrays()["wedge"].tolist() for one in each])
    envelope = max((one.noise.envelope for one in each), key=len)
    return replace(
        each[0],
        intensity=intensity,
        noise=NoiseModel(mean([one.noise.spectrum for one in each]), *shape, envelope),
        wedge=each[0].wedge if is_one_wedge else None,
        wedges=tuple(zip(of_signal.tolist(), (one.wedge for one in each), strict=True)),
        transfer=transfer,
        excess_power=mean([one.excess_power for one in each]),
        transfer_origin=origins[0],
        transfer_scale=float(mean([one.transfer_scale for one in each], of_signal)),
        transfer_spread=spread,
        noise_variance=float(mean([one.noise_variance for one in each])),
        solvent=float(mean(scales * [one.solvent for one in each])),
        is_dark=any(one.is_dark for one in each),
        form=_common([one.form for one in each]),
        overruled_range=_common([one.overruled_range for one in each]) if is_one_wedge else None,
        has_padding=any(one.has_padding for one in each),
    )


def are_read_alike(lists: Sequence[PooledList]) -> bool:
    """Whether the pooled measurement can serve for the particles of every list."""
    ways = [
        (one.intensity.spread < 0, one.transfer_origin == "ctf volumes", one.form)
        for one in (each.measurement for each in lists)
    ]
    return _common(ways) is not None


def _common(values: Sequence[_Value]) -> _Value | None:
    return values[0] if all(value == values[0] for value in values) else None
