"""The two ways to maps and a verdict: from the moments alone, or refined."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.image_method import Alternating
from aspire_orbit.abinitio.methods import Fit, Method, Solution
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.grids import shell_correlation, soft_ball
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.pipeline.band_figures import BandFigures
from aspire_orbit.refinement.model import group_of
from aspire_orbit.refinement.plan import Plan
from aspire_orbit.refinement.result import Refined
from aspire_orbit.so3.bands import mirror, split_bands
from aspire_orbit.so3.distributions import turned
from aspire_orbit.so3.matching import align, best_rotation
from aspire_orbit.so3.symmetry import self_similarity, symmetrise, symmetry_frame
from aspire_orbit.so3.wigner import rotate
from aspire_orbit.validation.advice import NO_SIGNAL
from aspire_orbit.validation.bias import Bias
from aspire_orbit.validation.evidence import Evidence
from aspire_orbit.validation.orientations import Orientations, measured_share
from aspire_orbit.validation.refined import Verdict
from aspire_orbit.validation.verdict import Findings, doubts
from aspire_orbit.workers import Workers

_IMAGES_NEED_POSES = (
    "Two moments of single images do not fix a map: wrong maps fit them as well as the true one. "
    "Refine the poses (give the images, without --no-refine)."
)


@dataclass(frozen=True)
class Judged:
    """One class."""

    maps: np.ndarray
    """`(3, L, L, L)`: the map and its two half maps, on the input's grey scale."""
    fsc: np.ndarray
    n: int
    expected_correlation: float
    doubts: list[str]
    symmetry: str
    figures: dict[str, Any] = field(default_factory=dict)
    """More entries for the class in the summary."""


@dataclass(frozen=True)
class Solved:
    """What either way gives to the summary and the files."""

    classes: list[Judged]
    """The largest first."""
    mask: np.ndarray
    diameter: float
    """In voxels."""
    distribution: OrientationDistribution
    bands: BandFigures
    notes: list[str] = field(default_factory=list)


def from_moments(method: Method, moments: Moments, plan: Plan, workers: Workers) -> Solved:
    """The whole set and each half are solved apart, and then turned into one frame."""
    parts = [each.estimates() for each in (moments, moments.half(0), moments.half(1))]
    symmetry = plan.symmetries[0]
    # The same random starts could make the halves agree on what the data leave open.
    solutions = _solve_each(lambda i: method.solve(parts[i], plan.seed + i), workers)
    whole, first, second = (solution.signal for solution in solutions)
    bands, symmetry_fit = solutions[0].distribution[: moments.basis.ell_max + 1], 1.0
    if len(group := group_of(symmetry)) > 1:
        bands = turned(bands, symmetry_frame(split_bands(whole), group))
        free = np.sum(whole[1:] ** 2)
        whole, first, second = (_symmetric(signal, group) for signal in (whole, first, second))
        symmetry_fit = float(np.sum(whole[1:] ** 2) / (free + 1e-300))
    second = align(second, first)
    frame = best_rotation(split_bands(first + second), split_bands(whole))
    signals = [whole, rotate(first, frame), rotate(second, frame)]

    basis, measurement = moments.basis, moments.measurement
    maps, fsc = _maps_and_fsc(moments, signals)
    whitened, distribution = WhitenedMoments(parts[0]), OrientationDistribution(bands, moments.n)
    measured = 1.0
    if measurement and measurement.transfer is not None:
        measured = measured_share(bands, measurement.relative_transfer(), group)
    evidence = Evidence.of(whitened, measurement, whole, signals[1:])
    findings = Findings(
        method.name,
        moments.n,
        has_signal=moments.record.has_signal(),
        is_dark=bool(measurement and measurement.is_dark),
        has_wedge=bool(measurement and measurement.missing_share > 0.02),
        correlation=evidence.correlation,
        coverage=evidence.coverage,
        measured=measured,
        bias=Bias.of(whitened, parts[1:], solutions, isinstance(method, Fit)),
        orientations=Orientations.of(whitened, distribution),
        has_weak_band_one=whitened.power[1, 1] < 0.05 * whitened.power[2:, 1].max(),
        self_similarity=self_similarity(split_bands(whole)),
        symmetry=symmetry,
        symmetry_fit=symmetry_fit,
    )
    expected = findings.expected_correlation * findings.has_signal
    judged = Judged(maps, fsc, moments.n, expected, doubts(findings), symmetry)
    rank_warning = method.rank_warning(whitened, whole) if findings.has_signal else ""
    mask = soft_ball(basis.size, basis.diameter / 2, 0.08 * basis.size)
    notes = [rank_warning] * bool(rank_warning)
    figures = BandFigures.of_boxes(whitened, signals)
    return Solved([judged], mask, basis.diameter, distribution, figures, notes)


def from_image_moments(
    method: Alternating, moments: Moments, plan: Plan, workers: Workers
) -> Solved:
    """As `from_moments`, but never reliable: wrong maps fit these moments as well."""
    parts, basis, group = (
        (moments, moments.half(0), moments.half(1)),
        moments.basis,
        group_of(plan.symmetries[0]),
    )
    solutions = _solve_each(lambda i: method.solve(parts[i], plan.seed + i), workers)
    signals, bands = [solution.signal for solution in solutions], solutions[0].distribution
    if len(group) > 1:
        bands = turned(bands, symmetry_frame(split_bands(signals[0]), group))
        signals = [_symmetric(signal, group) for signal in signals]
    for half in (1, 2):
        hands = [align(each, signals[0]) for each in (signals[half], mirror(signals[half]))]
        signals[half] = max(hands, key=lambda each: np.vdot(each, signals[0]))
    maps, fsc = _maps_and_fsc(moments, signals)
    causes = [_IMAGES_NEED_POSES if moments.record.has_signal() else NO_SIGNAL]
    judged = Judged(maps, fsc, moments.n, 0.0, causes, plan.symmetries[0])
    mask = soft_ball(basis.size, basis.diameter / 2, 0.08 * basis.size)
    distribution = OrientationDistribution(bands, moments.n)
    figures = BandFigures.of_images(moments, signals, distribution)
    return Solved([judged], mask, basis.diameter, distribution, figures)


def from_poses(refined: Refined, moments: Moments) -> Solved:
    """The maps of a refinement on the input's grey scale, each with its verdict."""
    basis, measurement, poses, classes = moments.basis, moments.measurement, refined.poses, []
    for k, found in enumerate(refined.classes):
        is_dark = bool(measurement and measurement.is_dark)
        verdict = Verdict.of(refined, k, moments.record.has_signal(), is_dark)
        figures = {
            "starts_agree": verdict.starts_agree,
            "held_back_score": verdict.held_back,
            "beyond_search_score": verdict.beyond_search,
            "measured_share": found.average.measured,
            "suggested_symmetry": None if verdict.doubts else found.suggested_symmetry,
            "reference": None if found.support.reference is None else found.support.reference + 1,
            "priors": found.normals,
        }
        maps = np.array([found.average.map, *found.average.half_maps]) * refined.unit
        figured = verdict.n, verdict.expected_correlation, verdict.doubts
        classes.append(Judged(maps, found.average.fsc, *figured, found.symmetry, figures))
    members = (poses.classes == 0) & poses.is_used
    kept = members & poses.is_particle
    average = refined.classes[0].average
    distribution = OrientationDistribution.from_rotations(
        poses.rotations[kept if kept.any() else poses.is_used], basis.ell_max
    )
    signals = [basis.signal_of(each / moments.unit) for each in classes[0].maps]
    if moments.record.is_of_images:
        bands = BandFigures.of_images(moments, signals, distribution)
    else:
        bands = BandFigures.of_boxes(WhitenedMoments(moments.estimates()), signals)
    return Solved(classes, average.mask, refined.diameter, distribution, bands)


def _solve_each(solve: Callable[[int], Solution], workers: Workers) -> list[Solution]:
    """Of the whole set and of its two halves."""
    solutions = []
    with workers.bar("Solving", 3, " maps") as bar:
        for solution in workers.local.map(solve, range(3)):
            solutions.append(solution)
            bar.update()
    return solutions


def _maps_and_fsc(moments: Moments, signals: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    basis = moments.basis
    maps = np.array([basis.map_of(signal) for signal in signals])
    fsc = shell_correlation(maps[1], maps[2])
    # Past the last shell of band 0 there is only what leaks from below, which agrees by itself.
    fsc[int(basis.frequencies[0].max() * basis.size + 0.5) + 1 :] = 0
    return maps * moments.unit, fsc


def _symmetric(signal: np.ndarray, group: np.ndarray) -> np.ndarray:
    on_axes = rotate(signal, symmetry_frame(split_bands(signal), group))
    return np.concatenate(symmetrise(split_bands(on_axes), group))
