"""How wide the particle is, and whether it is bright, from radial profiles of the particles."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from aspire_orbit.basis.grids import voxel_radii
from aspire_orbit.source.padding import fill_padding

_SIGNIFICANT = 4.0  # Standard errors.
_SMALLEST = 0.25  # Of the box.
_UNSEEN = 0.75  # Of the box: the usual diameter, for a particle that does not show.
_EDGE_RADII = 0.08, 0.45  # Of the box.
_EDGE_WIDTHS = 0.06, 0.12, 0.2  # Of the box: the shells compared on each side of an edge.
# Fitted to shells, globular and long molecules from 90 to 250 Å. See `_margin`.
_MARGIN_GAIN, _WIDEST_MARGIN = 12.0, 0.25
# Of the margin, by dimension. The variance shows the outermost domains, which projection moves in.
_VARIANCE_MARGIN = {2: 1.0, 3: 0.2}
_LOW_PASS = 0.022  # Of the box: the standard deviation of the blur under the variance.
_LOW_PASS_SIDE = 32
_MASKED = 0.3  # Of the central variance. Shells with less lie outside a mask.
_EDGE_POWER = 0.05  # Of a map's mean power. The halo of an uncorrected CTF has less.


@dataclass(frozen=True)
class Extent:
    """What some boxes or images tell of the particle, before any pose is known."""

    diameter: float
    """In voxels, of a ball that should hold the particle."""
    contrast: float
    """The fall in density at the particle's edge, in standard errors. Negative if it is dark."""
    skewness: float
    """Of the voxels. Dense things are rare, so it is positive if they are bright."""

    @property
    def is_clear(self) -> bool:
        """Whether the particle stands out of the noise."""
        return abs(self.contrast) > _SIGNIFICANT

    @property
    def is_dark(self) -> bool:
        return self.contrast < -_SIGNIFICANT

    @property
    def sign(self) -> int:
        """-1 if the protein is more likely dark than bright, else 1."""
        return -1 if (self.contrast if self.is_clear else self.skewness) < 0 else 1

    def negated(self) -> "Extent":
        """That of the same particles with their contrast inverted."""
        return replace(self, contrast=-self.contrast, skewness=-self.skewness)

    @classmethod
    def of(cls, particles: np.ndarray, *, use_variance: bool = True) -> "Extent":
        """From `(n, L, L, L)` boxes or `(n, L, L)` phase-flipped images.

        The particle ends a little beyond the outer flank of the mean's radial profile, or of the
        variance's if that reaches further, as it does for a long molecule or a mixture.
        """
        size = particles.shape[-1]
        particles = _normalised(particles)
        if not len(particles):
            return cls(size, 0.0, 0.0)
        flat = particles.reshape(len(particles), -1)
        skewness = float(np.median(np.mean(flat[:32] ** 2 * flat[:32], 1)))
        shells = _Shells(size, particles.ndim - 1)
        mean, each = shells.medians(flat.mean(0)), shells.means(flat)
        edge, width, contrast = _strongest_edge(mean, each, shells)
        found = cls(_UNSEEN * size, contrast, skewness)
        if not found.is_clear:
            return found
        start = max(edge - width, edge / 2)  # A dense core is no part of the outer flank.
        half, foot = _flank(shells.radii, found.sign * mean, _error(each), start, edge)
        radius = foot + _margin(half, foot)
        if use_variance:
            radius = max(radius, _variance_radius(particles, shells, half))
        return replace(found, diameter=float(np.clip(2 * radius, _SMALLEST * size, size)))


class _Shells:
    """The shells of a box, or rings of an image, of side `size`, sampled at `side` points."""

    def __init__(self, size: int, dimensions: int, side: int | None = None) -> None:
        side = side or size
        radii = (voxel_radii(side) if dimensions == 3 else voxel_radii(side)[side // 2]).ravel()
        index = np.rint(radii).astype(int)
        self.size = size
        self.members = [np.flatnonzero(index == shell) for shell in range(side // 2 + 1)]
        self.counts = np.array([len(each) for each in self.members])
        self.radii = self.means(radii) * size / side

    def means(self, values: np.ndarray) -> np.ndarray:
        """`(..., shells)` from `(..., points)`."""
        return np.stack([values.take(each, -1).mean(-1) for each in self.members], -1)

    def medians(self, values: np.ndarray) -> np.ndarray:
        """A membrane or a carbon edge that crosses a shell does not move its median."""
        return np.array([np.median(values[each]) for each in self.members])


def _normalised(particles: np.ndarray) -> np.ndarray:
    """Each with zero mean and unit variance. Flat and non-finite ones are left out."""
    axes = tuple(range(1, particles.ndim))
    with np.errstate(all="ignore"):
        particles = particles.astype(np.float32)
        fill_padding(particles)
        particles -= particles.mean(axes, keepdims=True)
        for particle in particles:
            particle /= abs(particle).max()  # Or its square may leave float32's range.
            particle /= np.sqrt(np.vdot(particle, particle) / particle.size)
    return particles[np.isfinite(particles.sum(axes))]


def _error(each: np.ndarray) -> np.ndarray:
    """The standard error of the mean over the first axis."""
    return each.std(0) / np.sqrt(max(len(each) - 1, 1))


def _strongest_edge(
    mean: np.ndarray, each: np.ndarray, shells: _Shells
) -> tuple[float, float, float]:
    """The radius and width of the step that best matches a profile, and its fall in errors.

    Shells count by their area, so a hollow molecule's outer edge beats its inner one.
    """
    radii = np.linspace(*_EDGE_RADII, 48) * shells.size
    edges, widths = (
        grid.reshape(-1, 1)
        for grid in np.meshgrid(radii, np.maximum(np.multiply(_EDGE_WIDTHS, shells.size), 1))
    )
    start, middle, end = (
        np.clip(limit - np.arange(len(mean)) + 0.5, 0, 1) * shells.counts
        for limit in (edges - widths, edges, edges + widths)
    )
    inner, outer = middle - start, end - middle
    inside, outside = (side.sum(1, keepdims=True) + 1e-9 for side in (inner, outer))
    steps = (inner / inside - outer / outside) / np.sqrt(1 / inside + 1 / outside)
    best = int(np.argmax(abs(steps @ mean)))
    contrast = steps[best] @ mean / (_error(each @ steps[best]) + 1e-30)
    return float(edges[best, 0]), float(widths[best, 0]), float(contrast)


def _flank(
    radii: np.ndarray, profile: np.ndarray, error: np.ndarray, start: float, stop: float
) -> tuple[float, float]:
    """The radii at which a profile has fallen 50% and 90% from its peak to the trough beyond.

    The peak lies between `start` and `stop`. Each shell is allowed its standard error, or else
    the noise in the centre would set the peak, and that in the solvent the trough.
    """
    first, last = np.searchsorted(radii, [start, stop]).clip(0, len(radii) - 1)
    peak = first + int(np.argmax((profile - error)[first : max(last, first + 1)]))
    radii, profile, error = radii[peak:], profile[peak:], error[peak:]
    # A slope that would take the whole box to fall as far is background, such as a membrane's.
    drift = (profile[0] - profile.min()) * radii / radii[-1]
    trough = min((profile + error)[np.argmin(profile + error + drift)], profile[0])
    falling = np.minimum.accumulate(profile)
    end = int(np.argmax(falling <= trough)) + 1
    levels = trough + np.array([0.5, 0.1]) * (profile[0] - trough)
    half, foot = np.interp(-levels, -falling[:end], radii[:end])
    return float(half), float(foot)


def _margin(half: float, foot: float) -> float:
    """How far the molecule reaches beyond the foot of a flank.

    A sharp flank is that of a sphere, which ends there. A broad one hides protruding domains.
    """
    return foot * min(_MARGIN_GAIN * (1 - half / max(foot, 1.0)) ** 2, _WIDEST_MARGIN)


def _variance_radius(particles: np.ndarray, shells: _Shells, start: float) -> float:
    """Where the variance between particles ends, or zero unless it clearly falls from `start`.

    The low-pass variance is taken over the whole variance, which is mostly noise. That cancels
    what fades both alike, such as a soft mask.
    """
    n, size, side = len(particles), shells.size, min(shells.size, _LOW_PASS_SIDE)
    coarse = _Shells(size, particles.ndim - 1, side)
    flat, low = particles.reshape(n, -1), _low_passed(particles, side).reshape(n, -1)
    whole = shells.means(np.einsum("np,np->p", flat, flat) / n - flat.mean(0) ** 2)
    whole = np.interp(coarse.radii, shells.radii, whole)
    first = int(np.argmin(abs(coarse.radii - start)))
    kept = np.flatnonzero(whole > max(_MASKED * whole[first], 1e-6))
    kept = kept[kept >= first]
    if len(kept) < 3:
        return 0.0
    each = coarse.means((low - low.mean(0)) ** 2)[:, kept] / whole[kept]
    radii, profile = coarse.radii[kept], each.mean(0)
    fall = each[:, 0] - each[:, np.argmin(profile)]
    if fall.mean() <= _SIGNIFICANT * _error(fall):
        return 0.0
    half, foot = _flank(radii, profile, _error(each - each.mean(1, keepdims=True)), 0, 0)
    return foot + _VARIANCE_MARGIN[particles.ndim - 1] * _margin(half, foot)


def _low_passed(particles: np.ndarray, side: int) -> np.ndarray:
    """Blurred by a periodic Gaussian, and sampled at `side` points along each axis."""
    size = particles.shape[-1]
    offsets = (np.arange(size) - size // 2)[:, None] / size - (np.arange(side) - side // 2) / side
    blur = np.exp(-0.5 * ((offsets - np.rint(offsets)) / _LOW_PASS) ** 2).astype(np.float32)
    blur /= np.linalg.norm(blur, axis=0)
    low = particles.reshape(-1, size) @ blur
    for done in range(1, particles.ndim - 1):
        low = blur.T @ low.reshape(-1, size, side**done)
    return low.reshape(len(particles), *(side,) * (particles.ndim - 1))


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
