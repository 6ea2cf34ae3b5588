"""Which function of their CTF volumes multiplies the boxes. Files do not say, and programs differ.

A volume may hold the CTF, its size or its square, and the boxes may have been phase-flipped or
multiplied by it. The list's layout and flags suggest a form, and only clear evidence overrules it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import (
    half_ball,
    radial_function,
    soft_ball,
    spectra_at,
    voxel_radii,
    wave_numbers,
    wave_vectors,
)
from aspire_orbit.observation.box_noise import roughness_by_radius
from aspire_orbit.source.base import VolumeSource

_SIGNIFICANT = 4.0  # Standard errors.
_CLEAR = _SIGNIFICANT**2  # In χ²; for the noise, twice the log likelihood.
# Cycles a box. Forms are compared where the particle's mean has signal.
_LOWEST_SHELL, _HIGHEST_SHELL = 1.5, 16.0
_DIP = 0.3  # Of the lobes on either side: a ring this weak holds a zero of the CTF.
_EVEN = 1.03
_FLOORS = (0.02, 0.1, 0.5)  # Levels of noise that are tried, beside that which follows the CTF.


@dataclass(frozen=True)
class Form:
    """W = sign × |volume| ** `power`."""

    is_signed: bool
    """Whether W changes sign with the CTF. If the volume does not, its zeros show where."""
    power: float

    def of(self, volume: np.ndarray) -> np.ndarray:
        if self.power == 1 and self.is_signed and _has_signs(volume):
            return volume
        size = abs(volume) if self.power == 1 else abs(volume) ** self.power
        return size * _signs(volume) if self.is_signed else size

    def __str__(self) -> str:
        size = {0.5: "the square root", 1: "the size", 2: "the square"}[self.power]
        return f"{size} of the volumes, " + (
            "with the CTF's changes of sign (the boxes are not phase-flipped)"
            if self.is_signed
            else "with no change of sign (the boxes are phase-flipped or premultiplied)"
        )


def usual_form(volume: np.ndarray, source: VolumeSource) -> Form:
    """What the list suggests. A premultiplied box's volume with no negative values is a square."""
    has_signs = _has_signs(volume)
    if source.premultiplied:
        return Form(False, 2 if has_signs else 1)
    # Warp writes signed volumes for boxes that are in effect phase-flipped.
    return Form(has_signs and source.transfer_layout != "half", 1)


def signal_transfer(volume: np.ndarray, source: VolumeSource, form: Form | None) -> np.ndarray:
    """What multiplies the map. With no `form`, it is the usual one."""
    if form is None and not _has_signs(volume):
        return volume
    return (form or usual_form(volume, source)).of(volume)


def better_form(
    boxes: np.ndarray, volumes: Sequence[np.ndarray], source: VolumeSource, radius: float
) -> Form | None:
    """The form that the boxes clearly show, if it is not the usual one.

    `boxes` is `(n, L, L, L)`, with a particle inside `radius` voxels. Their CTF `volumes` are on
    the `rfftn` grid, and are one object where they are shared.
    """
    first = volumes[0]
    if np.isin(first, (0, first.max())).all():
        return None  # A bare wedge is the same in every form.
    usual, sample = usual_form(first, source), _Sample(boxes, volumes, radius)
    form, focus = usual, sample.focus()
    if abs(focus) > _SIGNIFICANT and (focus > 0) != usual.is_signed:
        form = Form(focus > 0, 1)
    if not source.premultiplied:
        # Only a volume with no signs can be a square, and a square has none.
        powers = [1.0] + [0.5] * (not _has_signs(first)) + [2.0] * (not form.is_signed)
        gains = {power: sample.mean_gain(Form(form.is_signed, power), form) for power in powers}
        if max(gains.values()) > _CLEAR:
            form = Form(form.is_signed, max(gains, key=gains.__getitem__))
    elif form == Form(False, 1):
        # The noise of premultiplied boxes follows the square of the CTF, as their signal does.
        squared = Form(False, 2)
        is_louder = sample.noise_cost(1) - sample.noise_cost(2) > _CLEAR
        form = squared if is_louder and sample.mean_gain(form, squared) < _CLEAR / 3 else form
    return None if form == usual else form


def _has_signs(volume: np.ndarray) -> bool:
    return bool(volume.min() < -0.01 * abs(volume.max()))


def _signs(volume: np.ndarray) -> np.ndarray:
    """The volume's own, or else one that changes at each ring in which it falls to nothing."""
    if _has_signs(volume):
        return np.sign(volume)
    size = len(volume)
    rings = np.rint(wave_numbers(size) ** 2).astype(np.intp)  # A CTF's period is even in k².
    totals, counts = (np.bincount(rings.ravel(), w.ravel()) for w in (volume, volume > 0))
    seen = np.flatnonzero(counts[: size**2 // 4])
    levels = totals[seen] / counts[seen]
    signs, peak, lowest = np.ones(len(counts), np.float32), 0.0, (np.inf, 0)
    for ring, level in zip(seen[1:].tolist(), levels[1:].tolist(), strict=True):
        if lowest[0] < _DIP * min(peak, level):
            signs[lowest[1] :] *= -1
            peak, lowest = level, (np.inf, 0)
        elif level > peak:
            peak, lowest = level, (np.inf, 0)
        else:
            lowest = min(lowest, (level, ring))
    return signs[rings]


class _Sample:
    """The boxes' spectra, in the band where a mean or a molecule can show."""

    def __init__(self, boxes: np.ndarray, volumes: Sequence[np.ndarray], radius: float) -> None:
        self._size = size = boxes.shape[-1]
        numbers, self._radius = wave_numbers(size), radius / size
        band = half_ball(size, min(_HIGHEST_SHELL, size / 2 - 1)) & (numbers > _LOWEST_SHELL)
        self._waves = wave_vectors(size)[:, band].astype(int)
        self._spectra = spectra_at(boxes, self._waves, np.zeros((len(boxes), 3)))
        distinct = {id(volume): volume for volume in volumes}
        self._groups = np.array([[*distinct].index(id(volume)) for volume in volumes])
        self._sizes = np.array([abs(volume[band]) for volume in distinct.values()])
        self._sizes /= self._sizes.max() + 1e-30
        self._signs = np.array([_signs(volume)[band] for volume in distinct.values()])
        self._rings = np.sum(self._waves**2, axis=0)
        self._shells = np.rint(numbers[band]).astype(int)
        self._powers = abs(self._spectra) ** 2
        self._is_measured = self._sizes > 0
        measured = self._is_measured[self._groups]
        self._noise = self._by_shell(self._powers * measured) / self._by_shell(measured) + 1e-30
        self._roughness = roughness_by_radius(boxes)
        self._fits: dict[Form, tuple[float, float]] = {}

    def _by_shell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._shells, values.sum(0))[self._shells] + 1e-30

    def mean_gain(self, form: Form, other: Form) -> float:
        """The χ² by which a compact spherical mean explains the boxes better under `form`.

        It is divided by the misfit that is left, since no real mean is exactly such a one.
        """
        (explained, misfit), (other_explained, other_misfit) = map(self._fit, (form, other))
        return (explained - other_explained) / max(1.0, min(misfit, other_misfit))

    def _fit(self, form: Form) -> tuple[float, float]:
        """The power that a round particle explains under this form, and what is left a degree of
        freedom.
        """
        if form not in self._fits:
            transfers = self._sizes**form.power * (self._signs if form.is_signed else 1)
            transfers = transfers[self._groups]
            values, weights = (
                np.bincount(self._rings, 2 * np.einsum("np,np->p", transfers, each) / self._noise)
                for each in (self._spectra.real, transfers)
            )
            rings = np.flatnonzero(weights)
            roots = np.sqrt(weights[rings])
            # Thin spherical shells of density, out to the particle's radius.
            shapes = np.sinc(2 * np.outer(np.sqrt(rings), np.linspace(0, self._radius, 32)))
            shapes, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
            is_distinct = sizes > 1e-3 * sizes.max(initial=0)
            shapes = np.linalg.qr(roots[:, None] * shapes[:, is_distinct])[0]
            seen = values[rings] / roots
            explained = float(np.sum((seen @ shapes) ** 2))
            freedom = max(len(rings) - shapes.shape[1], 1)
            self._fits[form] = explained, (float(seen @ seen) - explained) / freedom
        return self._fits[form]

    def focus(self) -> float:
        """How much more of each box's power lies in the particle once the CTF's signs are undone.

        In standard errors. The wrong signs spread a molecule out, while noise is as even as before.
        """
        if abs(np.sum(self._signs * self._sizes)) > 0.999 * self._sizes.sum():
            return 0.0
        side, (x, y, z) = min(self._size, 2 * int(_HIGHEST_SHELL)), self._waves
        ball = fft.ifftshift(soft_ball(side, 0.75 * self._radius * side, 0.3 * self._radius * side))
        grid = np.zeros((2, side, side, side // 2 + 1), np.complex64)

        def gained(values: np.ndarray | float, group: int) -> np.ndarray:
            values = values * self._sizes[group] * (x > 0)
            grid[:, z, y, x] = values * self._signs[group], values
            undone, plain = fft.irfftn(grid, (side,) * 3, (1, 2, 3))
            return undone**2 - plain**2

        whitened = self._spectra / np.sqrt(self._noise)
        gains = [np.vdot(gained(*each), ball) for each in zip(whitened, self._groups, strict=True)]
        error = np.std(gains) / np.sqrt(len(gains)) + 1e-30
        rim, corners = (self._roughness[int(share * self._size)] for share in (0.55, 0.7))
        if np.mean(gains) > 0 or rim < _EVEN * corners:
            return float(np.mean(gains) / error)
        # Noise that fades at the rim is compact too, and would speak against the signs by itself.
        level = radial_function(self._roughness, voxel_radii(side) * self._size / side)
        overlap = fft.rfftn(ball) * fft.rfftn(fft.ifftshift(level / level.mean())).conj()
        kernel = np.mean([gained(1.0, group) for group in self._groups[:16]], axis=0)
        chance = np.vdot(kernel, fft.irfftn(overlap, ball.shape)) / side**3
        return min(float((np.mean(gains) - chance) / error), 0.0)

    def noise_cost(self, power: float) -> float:
        """Minus twice the log likelihood of noise that follows this power of the volumes."""
        costs = []
        is_used = self._is_measured[self._groups] & (self._shells > 0.6 * self._shells.max())
        shapes = (self._sizes**power)[self._groups]
        shapes /= self._by_shell(shapes) / self._by_shell(is_used | (shapes > 0))
        for floor in _FLOORS:
            ratios = self._powers / (shapes + floor) * is_used
            levels = self._by_shell(ratios) / self._by_shell(is_used)
            costs.append(2 * np.sum(np.log(levels * (shapes + floor)) * is_used))
        return float(min(costs))
