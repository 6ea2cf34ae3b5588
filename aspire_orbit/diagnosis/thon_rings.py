"""How well a CTF fits the Thon rings in the mean power spectrum of an exposure.

The logarithm of the spectrum, less a smooth trend, is correlated with CTF². A score is Student's t
of that correlation, so whatever else ripples in the spectrum counts as noise.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from aspire_orbit.diagnosis.exposures import Measured, spectrum_radius
from aspire_orbit.source.ctf import wavelength
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.tilts import half_disc

_INNER = 0.25  # Of the spectrum's radius. Inside it, the molecule's own shape hides the rings.
_TREND = 4  # The degree of the polynomial under the rings.
_CLIPPED = 2.5  # Robust standard deviations, so that no single bump decides.
_FEWEST_ZEROS = 2  # A single shallow dip cannot be told from the shape of the noise.
_DEEPEST = 0.9  # Of the mean power: masks and interpolation fill the zeros.
_LARGEST_DEFOCUS = 1e5  # Å
_ASTIGMATISM_CHI_SQUARE = 14.0  # Two parameters gain as much by chance once in a thousand.
_EDGE_WIDTHS = np.array([0.1, 0.5, 1.0])  # In waves. The trend takes up any softer edge.
_FEWEST_WAVES = 12  # A spectrum of a smaller radius has too few rings for a trend and a fit.
CLEAR_SCORE = 6.0
"""The best of all defoci reaches this on noise in about one exposure of ten thousand."""
OVER_SHELL = 1.25
"""How much better than any evenly spaced rings those of a CTF must score."""


class _Bins:
    """Rings half a wave wide, with an orthonormal basis of their smooth trends."""

    def __init__(self, radius: float) -> None:
        lengths = np.hypot(*half_disc(radius).T)
        self.first = int(np.searchsorted(lengths, _INNER * radius))
        lengths = lengths[self.first :]
        _, self.of_point, self.counts = np.unique(
            np.rint(2 * lengths), return_inverse=True, return_counts=True
        )
        self.waves = np.sqrt(self.means(lengths**2))
        self.roots = np.sqrt(self.counts)
        powers = np.vander(self.waves / radius, _TREND + 1)
        self._trends = np.linalg.qr(self.roots[:, None] * powers)[0]
        self.freedom = len(self.waves) - _TREND - 2

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_point, values) / self.counts

    def detrended(self, curves: np.ndarray) -> np.ndarray:
        """`(..., bins)`, weighted so that noise is alike in all."""
        weighted = curves * self.roots
        return weighted - weighted @ self._trends @ self._trends.T


_bins = lru_cache(4)(_Bins)


class ThonRings:
    """Those of one exposure, in images of `size` pixels of `pixel_size` Å."""

    def __init__(self, measured: Measured, radius: float, size: int, pixel_size: float) -> None:
        self.measured, self.side, self._radius = measured, size * pixel_size, radius
        self._bins = bins = _bins(radius)
        self._length = wavelength(measured.optics.voltage)
        self._power = measured.power[bins.first :] + 1e-9 * measured.power.mean()
        self._radial = bins.means(self._power)
        ripples = bins.detrended(np.log(self._radial))
        limit = _CLIPPED * 1.4826 * np.median(abs(ripples))
        self._ripples = _unit(bins.detrended(ripples.clip(-limit, limit) / bins.roots))

    @property
    def defocus_per_radian(self) -> float:
        """In Å: the error that turns the CTF by one radian at the edge of the spectrum."""
        return (self.side / self._radius) ** 2 / (np.pi * self._length)

    def model(
        self,
        factor: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        pixel_factor: ArrayLike = 1.0,
        phase_factor: float = 1.0,
        phase_offset: ArrayLike = 0.0,
        has_astigmatism: bool = True,
    ) -> np.ndarray:
        """`(..., bins)` 2 CTF² - 1, as boxes show it, with the listed values changed.

        Boxes cut from a micrograph lose the signal that the CTF moves out of them, so rings fade
        as they come within one wave of each other.
        """
        optics = self.measured.optics
        factor, offset, phase_offset, side = (
            np.asarray(each, np.float32)[..., None, None]
            for each in (factor, offset, phase_offset, self.side * np.asarray(pixel_factor))
        )
        u, v, depth, shift = (
            each.astype(np.float32)[:, None]
            for each in (optics.defocus_u, optics.defocus_v, optics.depth, optics.phase_shift)
        )
        waves = self._bins.waves.astype(np.float32)
        squared = np.float32(self._length) * (waves / side) ** 2
        defocus = factor * (u + v) / 2 + depth + offset
        aberration = np.float32(1e7 * optics.spherical_aberration * self._length) * squared
        phase = np.pi * squared * (defocus - aberration / 2) + phase_factor * shift
        phase = phase + phase_offset + np.float32(np.arcsin(optics.amplitude_contrast))
        depths = (1 - 2 * squared * abs(defocus - aberration) / waves).clip(0)
        if has_astigmatism:
            depths *= special.j0(np.pi * squared * factor * (u - v))
        return -np.mean(depths * np.cos(2 * phase), -2)

    def scores(self, models: np.ndarray, rival: np.ndarray | None = None) -> np.ndarray:
        """Of each `model`, once all that a `rival` explains is taken out of the spectrum."""
        models, ripples = self._expected(models), self._ripples
        if rival is not None:
            rival = _unit(self._expected(rival))
            models = models - (models @ rival)[..., None] * rival
            ripples = _unit(ripples - (ripples @ rival) * rival)
        return self._students_t(_unit(models) @ ripples)

    def ring_scores(self, models: np.ndarray) -> np.ndarray:
        """Their `scores`, and zero for each that shows no rings."""
        return self.scores(models) * self.shows_rings(models)

    @staticmethod
    def dips(models: np.ndarray) -> np.ndarray:
        """How many zeros of the CTF each `model` has, before its rings fade."""
        inner = models[..., 1:-1]
        dips = (inner < models[..., :-2]) & (inner <= models[..., 2:]) & (inner < -0.2)
        return dips.sum(-1)

    def shows_rings(self, models: np.ndarray) -> np.ndarray:
        """Whether each `model` can be told from a smooth curve."""
        return self.dips(models) >= (1 if self.measured.optics.premultiplied else _FEWEST_ZEROS)

    @cached_property
    def shell_scores(self) -> np.ndarray:
        """Those of evenly spaced rings, which a round molecule gives with no CTF."""
        periods = np.arange(0.1, 1.0, 0.25 / self._radius)[:, None, None]
        phases = np.arange(8)[:, None] * np.pi / 4
        return self.scores(np.cos(2 * np.pi * periods * self._bins.waves + phases))

    @cached_property
    def edge_score(self) -> float:
        """The best of a low-pass filter's edge, which the smooth trend turns into ripples."""
        waves = self._bins.waves
        edges = np.tanh((waves[:, None] - waves) / _EDGE_WIDTHS[:, None, None])
        return float(self.scores(edges).max())

    @cached_property
    def best_defocus(self) -> tuple[float, float]:
        """The mean defocus in Å that fits best, whatever the list says, and its score."""
        step = self.defocus_per_radian / 6
        # Beyond this, even the innermost rings have faded.
        highest = min(_LARGEST_DEFOCUS, self.side**2 / (2 * self._length * _INNER * self._radius))
        defoci = np.arange(step, max(highest, 2 * step), step)
        models = self.model_at(defoci)
        scores = np.where(self.shows_rings(models), self.scores(models), 0)
        return float(defoci[scores.argmax()]), float(scores.max())

    def model_at(self, defocus: ArrayLike) -> np.ndarray:
        """The `model` for a mean defocus in Å, with the list's spread about it."""
        return self.model(offset=np.subtract(defocus, self.measured.defocus), has_astigmatism=False)

    def depth(self) -> tuple[float, float]:
        """How far the listed rings swing about their mean, as a share of it, and the error.

        It is 1 where all power, the noise's too, has passed through the CTF.
        """
        bins, model = self._bins, self.model()
        smooth = np.log(self._radial) - np.log1p(_DEEPEST * model)
        deep = self._radial / np.exp(smooth - bins.detrended(smooth) / bins.roots)
        model, swing = bins.detrended(model), bins.detrended(deep / deep.mean())
        share = swing @ model / (model @ model + 1e-30)
        scatter = np.linalg.norm(swing - share * model) / np.sqrt(bins.freedom)
        return float(share), float(scatter / (np.linalg.norm(model) + 1e-30))

    def astigmatic_fit(self) -> tuple[float, float, float]:
        """For one micrograph: the mean defocus and U less V in Å, and the angle in radians."""
        bins, optics, unit = self._bins, self.measured.optics, self.defocus_per_radian
        x, y = half_disc(self._radius)[bins.first :].T / self.side
        trend = np.log(self._radial) - bins.detrended(np.log(self._radial)) / bins.roots
        ripples = np.log(self._power) - trend[bins.of_point]
        ripples = (ripples - ripples.mean()) / (ripples.std() + 1e-30)
        terms = np.pi * self._length * np.array([x**2 + y**2, x**2 - y**2, 2 * x * y])
        start = self.best_defocus[0]
        fixed = terms[0] * (
            start - 0.5e7 * optics.spherical_aberration * self._length / np.pi * terms[0]
        )
        fixed += optics.phase_shift.mean() + np.arcsin(optics.amplitude_contrast)
        depths = (1 - 2 * self._length * start * np.hypot(x, y) / self.side).clip(0)

        def misfit(radians: np.ndarray) -> float:
            model = depths * np.cos(2 * (fixed + unit * radians @ terms))
            model -= model.mean()
            return float(model @ ripples / (np.linalg.norm(model) + 1e-30))

        options = {"initial_simplex": np.vstack([np.zeros(3), 0.3 * np.eye(3)]), "xatol": 0.01}
        found = optimize.minimize(misfit, np.zeros(3), method="Nelder-Mead", options=options)
        change, along, across = unit * found.x
        if found.fun**2 - misfit(found.x * [1, 0, 0]) ** 2 < _ASTIGMATISM_CHI_SQUARE:
            along = across = 0.0
        return start + change, 2 * float(np.hypot(along, across)), np.arctan2(across, along) / 2

    def _expected(self, models: np.ndarray) -> np.ndarray:
        """The ripples of the log spectrum. In premultiplied images the noise has the rings too."""
        is_deep = self.measured.optics.premultiplied
        return self._bins.detrended(np.log1p(_DEEPEST * models) if is_deep else models)

    def _students_t(self, correlations: np.ndarray) -> np.ndarray:
        return correlations * np.sqrt(self._bins.freedom / (1 - correlations**2).clip(1e-4))


def rings_of(source: SubtomogramSource, sample: Iterable[Measured]) -> Iterator[ThonRings]:
    """Those of the exposures that have a CTF, unless the boxes are too small to show any."""
    radius = spectrum_radius(source)
    for measured in sample if radius >= _FEWEST_WAVES else ():
        if measured.optics.has_ctf:
            yield ThonRings(measured, radius, source.L, source.particles.pixel_size)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
