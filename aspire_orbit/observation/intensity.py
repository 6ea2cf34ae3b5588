"""Bringing boxes to one grey scale, and telling the ones that are no particle."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.padding import fill_padding
from aspire_orbit.source.stored import stored_values

_ORDINARY_QUANTILE = 0.8  # So up to a fifth of the boxes may be outliers.
_SPREAD_LIMIT = 3.0  # Times an ordinary box's standard deviation, above which a box is an outlier.
_PEAK_LIMIT = 1.7  # The same for its peak, which a small gold bead raises first.
_FEWEST = 4  # Boxes of one list in the sample, for its own grey scale to count.


@dataclass
class Block:
    """A few boxes with their means removed."""

    source: VolumeSource
    boxes: np.ndarray
    spreads: np.ndarray
    """The standard deviation of each box; zero for one that could not be read."""
    peaks: np.ndarray
    """The largest deviation in each box, in standard deviations."""
    valid: np.ndarray
    """The share of each box that holds data. `spreads` are those of that part."""
    problems: dict[int, str]


def read_blocks(source: VolumeSource) -> Iterator[Block]:
    """All boxes, a few megabytes at a time. A bad box stops this unless the source skips them."""
    for part in source.blocks():
        boxes, problems = part.read()
        flat = boxes.reshape(part.n, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            valid = fill_padding(boxes)
            flat -= np.einsum("ni->n", flat)[:, None] / flat.shape[1]
            powers = np.vecdot(flat, flat).astype(float)
            # These are past float32's range, or not numbers at all.
            for position in np.flatnonzero(~((powers > 1e-20) & (powers < 1e30))).tolist():
                powers[position] = np.sum(np.square(flat[position], dtype=float))
                if not np.isfinite(powers[position]):
                    flat[position] = powers[position] = 0
                    problems[position] = part.not_finite(position)
        spreads = np.sqrt(powers / (flat.shape[1] * valid))
        peaks = np.maximum(flat.max(1), -flat.min(1)) / np.where(spreads > 0, spreads, 1)
        if problems and not source.skip_bad:
            raise InputError(problems[min(problems)])
        yield Block(part, boxes, spreads, peaks, valid, problems)


def list_numbers(source: VolumeSource) -> np.ndarray:
    """`(n,)` from 0: which of the lists that were joined each particle is from."""
    listed = source.particles.source if isinstance(source, SubtomogramSource) else None
    stops = np.cumsum([rows for _, rows in listed.parts] if listed else [])
    return np.searchsorted(stops, source.rows, side="right")


def padded_positions(source: VolumeSource) -> list[int]:
    """The particles with a box or a tilt of which a part holds no data."""
    return [
        position
        for position, values in enumerate(stored_values(source))
        if values is not None
        and values.ndim == 3
        and fill_padding(values if source.has_tilts else values[None]).min() < 1
    ]


@dataclass(frozen=True)
class Intensity:
    """Every box is scaled to the standard deviation `spread`, which is negative to invert it."""

    spread: float
    largest_spread: float
    largest_peak: float

    @classmethod
    def from_sample(
        cls, spreads: np.ndarray, peaks: np.ndarray, lists: np.ndarray, invert: bool
    ) -> "Intensity":
        """Limits far enough out that only gross outliers, such as gold beads, pass them.

        `lists` are the sample's `list_numbers`: a whole list on another grey scale is no outlier.
        """
        of_lists = [spreads[lists == k] for k in np.flatnonzero(np.bincount(lists) >= _FEWEST)]
        ordinary = max(np.quantile(each, _ORDINARY_QUANTILE) for each in [spreads, *of_lists])
        return cls(
            float(np.median(spreads)) * (-1 if invert else 1),
            _SPREAD_LIMIT * float(ordinary),
            _PEAK_LIMIT * float(np.quantile(peaks, _ORDINARY_QUANTILE)),
        )

    def gains(self, spreads: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """What to multiply each box by for a standard deviation of one; zero for an outlier."""
        ordinary = (spreads > 0) & (spreads <= self.largest_spread) & (peaks <= self.largest_peak)
        return np.sign(self.spread) / np.where(ordinary, spreads, np.inf)
