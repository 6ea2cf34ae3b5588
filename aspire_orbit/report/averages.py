"""The map beside the data: averages of posed particles, and what the map predicts for them.

A particle is y = c x + noise. So Σ c y is set against Σ c² times the map's x, under one filter and
on one grey scale: the two differ only by noise, and by whatever is wrong with the map or the poses.
"""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.posing import NufftPlan, nufft_points
from aspire_orbit.report.fourier_sum import FourierSum
from aspire_orbit.report.pictures import on_one_grey_scale
from aspire_orbit.report.posed_picks import PosedPicks, spread_over
from aspire_orbit.report.views import cone_angle, populated_views
from aspire_orbit.so3.symmetry import point_group

_VIEWS = 12
_VIEWS_OF_ALL_CLASSES = 64  # Keeps the page small.
_MOST_IN_A_VIEW = 100
_MOST_VOLUMES, _FEWEST_VOLUMES, _VOXELS = 200, 40, 2**24  # Large boxes take longer to read.
_WAVES_ACROSS = 20  # The molecule, where the low-pass filter reaches zero.
_CUTOFF = 0.75  # Of that, where it halves the amplitude.
_FIELD = 1.35  # Diameters.
_SIDE = 56


@dataclass(frozen=True)
class Pair:
    """An average and its counterpart from the map, as square arrays with the lowest row first."""

    average: np.ndarray
    predicted: np.ndarray
    count: int
    """Of the particles that it stands for."""
    averaged: int
    """Of those that are in it."""

    def pictures(self) -> np.ndarray:
        return on_one_grey_scale(np.array([self.average, self.predicted]))


@dataclass(frozen=True)
class Averages:
    """Of one class: a pair for each view of single images, or else for xy, xz and yz."""

    pairs: list[Pair]
    cone_degrees: float | None
    """None for volumes."""
    width: str
    low_pass: str
    """The wavelength at which the filter halves the amplitude."""

    @classmethod
    def of(cls, picks: PosedPicks, k: int, volume: np.ndarray, symmetry: str) -> "Averages | None":
        """For class `k`, whose map is `volume`. None if it has too few particles."""
        members = np.flatnonzero(picks.is_kept & (picks.poses.classes == k))
        if not len(members):
            return None
        if picks.source.is_single_images:
            group = point_group(symmetry)
            pairs = _view_pairs(picks, members, volume, group)
            cone = float(np.degrees(cone_angle(len(members), len(group))))
        else:
            pairs, cone = _slice_pairs(picks, members, volume), None
        lengths = picks.field(_FIELD), 1 / (_CUTOFF * picks.radius(_WAVES_ACROSS))
        return cls(pairs, cone, *map(picks.length, lengths)) if pairs else None


def _view_pairs(
    picks: PosedPicks, members: np.ndarray, volume: np.ndarray, group: np.ndarray
) -> list[Pair]:
    size, radius, poses = picks.source.L, picks.radius(_WAVES_ACROSS), picks.poses
    count = min(_VIEWS, _VIEWS_OF_ALL_CLASSES // (poses.classes.max() + 1))
    if not (views := populated_views(poses.rotations[members], group, count)):
        return []
    frames = np.array([view.rotation for view in views])
    sections = _spectra(volume / picks.unit, FourierSum(size, radius, is_flat=True), frames)
    pairs = []
    for view, section in zip(views, sections, strict=True):
        chosen, total = members[view.members[:_MOST_IN_A_VIEW]], FourierSum(size, radius, True)
        turns = dict(zip(chosen.tolist(), view.turns(poses.rotations[chosen], group), strict=True))
        for position, samples in picks.samples(chosen, radius):
            total.add(samples, turns[position], poses.shifts[position] / size)
        pairs += _pairs(picks, total, section, [0], len(view.members))
    return pairs


def _slice_pairs(picks: PosedPicks, members: np.ndarray, volume: np.ndarray) -> list[Pair]:
    size, radius, poses = picks.source.L, picks.radius(_WAVES_ACROSS), picks.poses
    count = min(max(_VOXELS // size**3, _FEWEST_VOLUMES), _MOST_VOLUMES)
    total = FourierSum(size, radius, is_flat=False)
    for position, samples in picks.samples(spread_over(members, count), radius):
        total.add(samples, poses.rotations[position], poses.shifts[position] / size)
    (spectrum,) = _spectra(volume / picks.unit, total, np.eye(3)[None])
    return _pairs(picks, total, spectrum, [0, 1, 2], len(members))


def _spectra(volume: np.ndarray, total: FourierSum, rotations: np.ndarray) -> np.ndarray:
    """The map's orthonormal spectrum in each of these poses, at the cells of `total`."""
    size, waves = len(volume), np.array(np.broadcast_arrays(*total.waves))
    points = nufft_points(waves.reshape(3, -1), rotations, size)
    values = NufftPlan(2, size, eps=1e-2, upsampfac=1.25).transform(points, volume)
    return values.reshape(-1, *waves.shape[1:]) / np.float32(size**1.5)


def _pairs(
    picks: PosedPicks, total: FourierSum, spectrum: np.ndarray, normals: list[int], count: int
) -> list[Pair]:
    """The sections across these axes of z, y and x. `spectrum` is the map's, at the sum's cells."""
    values, weights = total.filtered(_CUTOFF * picks.radius(_WAVES_ACROSS))
    field = picks.field(_FIELD)
    return [
        Pair(
            total.plane(values, normal, field, _SIDE) / total.fading(field, _SIDE),
            total.plane(weights * spectrum, normal, field, _SIDE),
            count,
            total.count,
        )
        for normal in normals
        if total.count
    ]
