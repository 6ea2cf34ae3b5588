"""Where a chart's values and ticks lie along its axes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_MOST_STEPS = 6


@dataclass(frozen=True)
class Axis:
    """A range of values, with the labels of its ticks."""

    title: str
    low: float
    high: float
    ticks: dict[float, str]
    is_logarithmic: bool = False

    @classmethod
    def linear(cls, title: str, low: float, high: float) -> "Axis":
        """Widened to round numbers at both ends."""
        high = high if high > low else low + 1
        step = _round_step(high - low)
        ticks = step * np.arange(np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9) + 1)
        return cls(title, ticks[0], ticks[-1], {tick: f"{tick:g}" for tick in ticks})

    @classmethod
    def counting(cls, title: str, first: int, last: int) -> "Axis":
        """Whole numbers, with room for a bar at each end."""
        count = last - first + 1
        step = max(1, int(_round_step(count / 2 if count < 100 else count)))
        ticks = [tick for tick in range(first, last + 1) if tick % step == 0]
        return cls(title, first - 0.6, last + 0.6, {tick: str(tick) for tick in ticks})

    @classmethod
    def logarithmic(cls, title: str, largest: float, first_power: int = 0) -> "Axis":
        """From ten to the `first_power` upwards."""
        decades = int(np.ceil(np.log10(np.clip(largest, 10, 1e16))))
        powers = range(first_power, decades + 1, -(-decades // _MOST_STEPS))
        ticks = {10.0**power: str(10**power) if power < 4 else f"1e{power}" for power in powers}
        if decades - first_power <= 2:
            ticks |= {
                factor * 10**power: str(factor * 10**power)
                for power in range(decades)
                for factor in (2, 5)
            }
        return cls(title, 10.0**first_power, 10.0**decades, ticks, is_logarithmic=True)

    @classmethod
    def frequency(cls, highest: float, pixel_size: float | None) -> "Axis":
        """Linear in cycles a voxel, and labelled with the resolution."""
        ticks = {tick: f"{(pixel_size or 1) / tick:.3g}" for tick in np.linspace(0, highest, 6)[1:]}
        return cls(f"Resolution ({'Å' if pixel_size else 'voxels'})", 0, highest, ticks)

    def share(self, values: ArrayLike) -> np.ndarray:
        """How far along the axis values lie, from zero to one."""
        scale = np.log if self.is_logarithmic else np.asarray
        low, high = scale(self.low), scale(self.high)
        return (scale(np.clip(values, self.low, self.high)) - low) / (high - low)


def _round_step(span: float) -> float:
    decade = 10 ** np.floor(np.log10(span / _MOST_STEPS))
    return next(m * decade for m in (1, 2, 5, 10) if m * decade * _MOST_STEPS >= span * (1 - 1e-9))
