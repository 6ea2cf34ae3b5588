"""Maps and their verdicts in one form, whether from the moments alone or from a refinement."""

from dataclasses import dataclass, field, replace

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.half_sets import solve_box_moments, solve_moments_as_given
from aspire_orbit.abinitio.image_method import Alternating
from aspire_orbit.abinitio.methods import Method
from aspire_orbit.abinitio.own_method import OwnMethod
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.grids import soft_ball
from aspire_orbit.diagnosis.findings import Finding
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.pipeline.summary import RefinedClassFigures
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.validation.band_figures import BandFigures
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.validation.fsc_curves import FscCurves
from aspire_orbit.validation.moment_maps import MomentVerdict
from aspire_orbit.validation.refined import Verdict
from aspire_orbit.workers import Workers
from aspire_orbit.workflow.result import Result

_MASK_EDGE = 0.08  # Of the box's side.
_CERTAIN = Cause.DARK_PROTEIN, Cause.COPIES


@dataclass(frozen=True)
class Judged:
    """The maps of one class, and the verdict on them."""

    maps: np.ndarray
    """`(3, L, L, L)`: the map and its two half maps, on the input's grey scale."""
    unfiltered: np.ndarray
    """`(2, L, L, L)`: the half maps with no mask or filter. Those of the moments have none."""
    fsc: np.ndarray
    n: int
    expected_correlation: float
    doubts: list[Doubt]
    symmetry: str
    figures: RefinedClassFigures | None = None
    curves: FscCurves | None = None
    """Both are None without refinement."""

    def doubted(self, doubts: list[Doubt]) -> "Judged":
        """For reasons that the map's own figures cannot see, so they promise nothing."""
        figures = self.figures and replace(self.figures, suggested_symmetry=None)
        return replace(self, doubts=doubts, expected_correlation=0.0, figures=figures)


@dataclass(frozen=True)
class Solved:
    """What the summary and the output files are made from."""

    classes: list[Judged]
    """The largest first."""
    mask: np.ndarray
    diameter: float
    """In voxels."""
    distribution: OrientationDistribution
    bands: BandFigures
    warnings: list[str] = field(default_factory=list)
    """Those that leave the maps reliable."""

    def with_doubt(self, doubt: Doubt) -> "Solved":
        """With one more doubt of every class."""
        return replace(self, classes=[each.doubted([*each.doubts, doubt]) for each in self.classes])

    def with_faults(self, faults: list[Finding]) -> "Solved":
        """Faults of the list that were not mended come first. They can fake or hide any other
        cause, so only the doubts that do not rest on the map's quality are left."""
        if not faults:
            return self
        first = [Doubt(fault.code, fault.message) for fault in faults]
        classes = [
            each.doubted(first + [doubt for doubt in each.doubts if doubt.code in _CERTAIN])
            for each in self.classes
        ]
        return replace(self, classes=classes)


def from_moments(
    method: Method | Alternating | OwnMethod,
    moments: Moments,
    symmetry: str,
    seed: int,
    workers: Workers,
) -> Solved:
    """One class, with no poses, in a spherical mask."""
    if not isinstance(method, Method):
        found = solve_moments_as_given(method.solve, moments, symmetry, seed, workers)
        if moments.record.is_of_images:
            verdict = MomentVerdict.of_images(moments)
            bands = BandFigures.of_images(moments, found.signals, found.distribution)
        else:
            verdict = MomentVerdict.of_own_method(method.name)
            bands = BandFigures.of_boxes(WhitenedMoments(moments.estimates()), found.signals)
    else:
        found = of_boxes = solve_box_moments(method, moments, symmetry, seed, workers)
        verdict = MomentVerdict.of_boxes(of_boxes, moments, method)
        bands = BandFigures.of_boxes(of_boxes.whitened, found.signals)
    judged = Judged(
        maps=found.maps,
        unfiltered=found.maps[1:],
        fsc=found.fsc,
        n=moments.n,
        expected_correlation=verdict.expected_correlation,
        doubts=verdict.doubts,
        symmetry=symmetry,
    )
    basis = moments.basis
    mask = soft_ball(basis.size, basis.diameter / 2, _MASK_EDGE * basis.size)
    return Solved([judged], mask, basis.diameter, found.distribution, bands, verdict.notes)


def from_poses(refined: Result, moments: Moments, keep_all: bool = False) -> Solved:
    """The classes of a refinement. The mask and the distribution are those of the largest."""
    classes = [_refined_class(refined, k, moments) for k in range(len(refined.classes))]
    poses = refined.poses
    if keep_all:
        counts = np.bincount(poses.classes[poses.is_used], minlength=len(classes)).tolist()
        classes = [replace(each, n=n) for each, n in zip(classes, counts, strict=True)]
    kept = (poses.classes == 0) & poses.is_used & (poses.is_particle | keep_all)
    distribution = OrientationDistribution.from_rotations(
        poses.rotations[kept if kept.any() else poses.is_used], moments.basis.ell_max
    )
    bands = BandFigures.of_maps(moments, classes[0].maps, distribution)
    return Solved(classes, refined.classes[0].maps.mask, refined.diameter, distribution, bands)


def _refined_class(refined: Result, k: int, moments: Moments) -> Judged:
    found, is_dark = refined.classes[k], bool(moments.measurement and moments.measurement.is_dark)
    verdict = Verdict.of(refined, k, moments.record.has_signal(), is_dark)
    return Judged(
        maps=np.array([found.maps.map, *found.maps.half_maps]) * refined.unit,
        unfiltered=found.maps.unfiltered * refined.unit,
        fsc=found.maps.fsc,
        n=verdict.n,
        expected_correlation=verdict.expected_correlation,
        doubts=verdict.doubts,
        symmetry=found.symmetry,
        figures=RefinedClassFigures(
            starts_agree=verdict.starts_agree,
            held_back_score=verdict.held_back,
            beyond_search_score=verdict.beyond_search,
            score_scatter=found.score_scatter,
            measured_share=found.maps.coverage,
            suggested_symmetry=None if verdict.doubts else found.suggested_symmetry,
            reference=None if found.evidence.reference is None else found.evidence.reference + 1,
            priors=found.normals,
        ),
        curves=FscCurves.of(found.maps.unfiltered, found.maps.mask, point_group(found.symmetry)),
    )
