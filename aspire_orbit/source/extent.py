"""How wide the particle is, and whether it is bright, from the mean of its boxes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from aspire_orbit.basis.grids import voxel_radii
from aspire_orbit.source.padding import fill_padding

# The ball that best matches a molecule is its core. Ribosomes, β-galactosidase and our phantoms
# all end at 1.5 to 1.7 times its radius.
_WHOLE_OVER_CORE = 1.55
_SIGNIFICANT = 4.0  # Standard errors.
_SMALLEST = 0.25  # Of the box.
_EDGE_POWER = 0.05  # Of a map's mean power. The halo of an uncorrected CTF has less.


@dataclass(frozen=True)
class Extent:
    """What the mean of some boxes tells of the particle, before any pose is known."""

    diameter: float
    """In voxels, of a ball that should hold the particle."""
    contrast: float
    """The core's density over its surroundings', in standard errors. Negative if it is dark."""
    skewness: float
    """Of the voxels. Dense things are rare, so it is positive if they are bright."""

    @property
    def is_clear(self) -> bool:
        """Whether the core stands out of the noise."""
        return abs(self.contrast) > _SIGNIFICANT

    @property
    def is_dark(self) -> bool:
        return self.contrast < -_SIGNIFICANT

    @property
    def sign(self) -> int:
        """-1 if the protein is more likely dark than bright, else 1."""
        return -1 if (self.contrast if self.is_clear else self.skewness) < 0 else 1

    @classmethod
    def of(cls, boxes: np.ndarray) -> "Extent":
        """From `(n, L, L, L)` boxes, each of which is brought to one mean and spread.

        Each shell counts with its median, so a membrane or a carbon edge that crosses it does not.
        """
        size = boxes.shape[-1]
        with np.errstate(all="ignore"):
            boxes = boxes.astype(np.float32)
            fill_padding(boxes)
            boxes -= boxes.mean((1, 2, 3), keepdims=True)
            boxes /= np.sqrt(np.einsum("nzyx,nzyx->n", boxes, boxes) / size**3)[:, None, None, None]
        boxes = boxes[np.isfinite(boxes[:, 0, 0, 0])]
        if not len(boxes):
            return cls(size, 0.0, 0.0)
        mean = ndimage.gaussian_filter(boxes.mean(0), size / 64)
        shells = np.rint(voxel_radii(size)).astype(int)
        radii = np.arange(size // 2 + 1)
        profile = np.array([np.median(mean[shells == radius]) for radius in radii])
        counts = np.bincount(shells.ravel())[radii]
        profile -= np.median(profile[-max(2, size // 8) :])
        fine = np.linspace(_SMALLEST / 2 / _WHOLE_OVER_CORE, 0.42, 64) * size
        inside = np.clip(fine[:, None] - radii + 0.5, 0, 1) * counts
        excess = inside @ profile
        best = int(np.argmax(excess**2 / inside.sum(1)))
        ball = np.clip(fine[best] - shells + 0.5, 0, 1).astype(np.float32)
        spread = np.std(boxes.reshape(len(boxes), -1) @ ball.ravel()) / np.sqrt(len(boxes))
        diameter = min(2 * _WHOLE_OVER_CORE * fine[best], size)
        skewness = np.median(np.einsum("nzyx,nzyx,nzyx->n", *[boxes[:32]] * 3)) / size**3
        return cls(float(diameter), float(excess[best] / (spread + 1e-30)), float(skewness))


def map_diameter(volume: np.ndarray) -> float:
    """In voxels, of the ball that holds a map's density, whether that is solid, hollow or dark.

    It ends where the power, less that of the noise, falls to a few percent of its mean inside.
    """
    size = len(volume)
    shells = np.rint(voxel_radii(size)).astype(int).ravel()
    smooth = ndimage.gaussian_filter(volume - np.median(volume), size / 64).ravel()
    counts, total = (np.bincount(shells, each)[: size // 2 + 1] for each in (None, smooth**2))
    power = total - counts * np.min((total / counts)[size // 4 :])
    bulk = np.searchsorted(np.cumsum(power), 0.8 * power.sum()) + 1
    level = _EDGE_POWER * power[:bulk].sum() / counts[:bulk].sum()
    return float(2 * np.cumsum(power - level * counts).argmax() + 1)
