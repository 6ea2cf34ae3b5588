"""The picks of a refined run, read again for the report's pictures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.observer import Observer
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workflow.result import Poses

Samples = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One particle's `(P, 3)` waves, and c y and c² at each."""


@dataclass(frozen=True)
class PosedPicks:
    """A source with what the run found for each of its picks."""

    source: VolumeSource
    measurement: Measurement | None
    """Of boxes. Tilts carry their own CTFs."""
    is_inverted: bool
    poses: Poses
    is_kept: np.ndarray
    """`(n,)`."""
    is_junk: np.ndarray
    """`(n,)` rejected for their scores. The others that are not kept were left out unjudged."""
    diameter: float
    """In voxels."""
    unit: float
    """What one unit of the samples is on the maps' grey scale."""

    def samples(self, positions: np.ndarray, radius: float) -> Iterator[tuple[int, Samples]]:
        """Those of these picks that hold data, in the order in which they are best read.

        The noise is not whitened, so that the pictures look as the particles do.
        """
        source, ordered = self.source, self.source.by_tomogram(positions)
        observer = Observer(self.measurement, self.is_inverted, np.ones(source.L // 2 + 1))
        for batch in observer.observe(source[ordered], radius) if len(ordered) else ():
            rows = zip(ordered[batch.positions].tolist(), batch.values, batch.weights, strict=True)
            for position, values, weights in rows:
                values = np.ascontiguousarray(values, np.complex64)
                yield position, (batch.waves, values, np.ascontiguousarray(weights, np.float32))

    def radius(self, waves_across: float) -> float:
        """In cycles a box, for a low-pass filter that leaves so many waves across the molecule."""
        return min(waves_across / self.diameter, 0.5) * self.source.L

    def field(self, diameters: float) -> float:
        """In box lengths, for a picture that is so many diameters wide if the box allows."""
        return min(diameters * self.diameter / self.source.L, 1.0)

    def length(self, boxes: float) -> str:
        """So many box lengths, in words."""
        voxels, pixel_size = boxes * self.source.L, self.source.pixel_size
        return f"{voxels * pixel_size:.0f} Å" if pixel_size else f"{voxels:.1f} voxels"


def spread_over(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the items at even steps: the middles of so many equal parts."""
    count = min(count, len(items))
    return items[(2 * np.arange(count) + 1) * len(items) // max(2 * count, 1)]
