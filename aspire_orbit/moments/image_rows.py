"""What the pass adds up for a single image: one row, whose sums and products hold the moments.

With y = c x + noise at each wave, Σ c y / Σ c² is the mean of x, and Σ (c y)(c' y') / Σ c² c'² its
second moment, but for the noise on the diagonal. That is exact for any CTF, astigmatic or not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.moments.sums import Sums
from aspire_orbit.observation.image_noise import corner_power, flipped, spreads_of, working_side
from aspire_orbit.observation.intensity import Intensity
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.tilts import half_disc

_FARTHEST_WAVE = 20.0  # Cycles an image. The sums grow as its fourth power.
_SAME_SCALE = 1.5  # Images within this factor of the usual spread keep their own scale.
_BLOCK_PIXELS = 2**19  # Read at a time, which bounds the memory.


@dataclass(frozen=True)
class ImageRows:
    """A row is c y at `waves` in Hartley's form (Re - Im), c² at half of them, and the noise."""

    basis: FourierBessel

    @cached_property
    def waves(self) -> np.ndarray:
        """`(2 P, 2)` (x, y) in cycles an image, as far as band 0 of the basis goes: k, then -k."""
        size = self.basis.size
        reach = (self.basis.shells + 0.5) * size / self.basis.diameter
        half = half_disc(min(reach, size / 2, _FARTHEST_WAVE))
        return np.r_[half, -half]

    @property
    def width(self) -> int:
        return 3 * len(self.waves) // 2 + working_side(self.basis.size) // 2 + 1

    @property
    def values(self) -> slice:
        return slice(len(self.waves))

    @property
    def weights(self) -> np.ndarray:
        """`(2 P,)` the column of c² for each wave."""
        return len(self.waves) + np.tile(np.arange(len(self.waves) // 2), 2)

    @property
    def noise(self) -> slice:
        """Its power by shell, from the corners."""
        return slice(3 * len(self.waves) // 2, None)

    def sums_of(self, chunk: VolumeSource, intensity: Intensity) -> Sums:
        """The sums of the rows of some images. Empty ones and outliers are left out."""
        rows, halves = [np.zeros((0, self.width))], [np.zeros(0, int)]
        skipped: list[str] = []
        points, usual = len(self.waves) // 2, abs(intensity.spread)
        for block in chunk.chunks(max(1, _BLOCK_PIXELS // chunk.L**2)):
            products, squares, problems = read_images(block)
            images = flipped(products, squares)
            spreads = spreads_of(images)
            kept = (spreads > 0) & (spreads <= intensity.largest_spread)
            # An image's power depends on its view and CTF, so only gross differences are evened.
            ratios = spreads[kept, None] / usual
            gains = ratios.clip(1 / _SAME_SCALE, _SAME_SCALE) / (ratios * intensity.spread)
            z = products[kept, :points] * gains
            noise = corner_power(images[kept] * gains, chunk.L, self.basis.diameter)
            rows.append(np.c_[z.real - z.imag, z.real + z.imag, squares[kept, :points], noise])
            halves.append(block.halves[kept])
            skipped += problems.values()
        sums = Sums.of(np.concatenate(rows), np.concatenate(halves), self.basis, False)
        sums.outliers, sums.skipped = chunk.n - int(sums.counts.sum()) - len(skipped), skipped
        return sums
