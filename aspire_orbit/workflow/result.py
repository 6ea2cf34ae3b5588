"""What the workflow finds: each class with its evidence, and each pick's best pose."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from aspire_orbit.initial_model.evidence import Evidence, SearchReport
from aspire_orbit.initial_model.membrane_normals import describe_normals
from aspire_orbit.initial_model.symmetry_axes import apparent_symmetry
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.tuning import SAME_POSE
from aspire_orbit.refinement.half_maps import ClassMaps
from aspire_orbit.refinement.run import RefinedModel
from aspire_orbit.workflow import tuning


@dataclass(frozen=True)
class Poses:
    """One row for each pick."""

    rotations: np.ndarray
    """`(n, 3, 3)`, each of which takes the map to the particle."""
    shifts: np.ndarray
    """In voxels, with RELION's sign."""
    classes: np.ndarray
    """From 0, the largest class first."""
    confidence: np.ndarray
    """The probability that the pick is of its class, and within 15° of its pose."""
    scores: np.ndarray
    """The log odds that the pick is a particle at all; NaN if it held no data or was left out."""

    @classmethod
    def of(cls, refined: RefinedModel, order: np.ndarray, origins: np.ndarray | None) -> "Poses":
        """With classes numbered in this order. `origins` are shifts that were applied on
        reading."""
        model, found = refined.model, refined.poses
        weighted, each = found.log_likelihoods + np.log(model.fractions), np.arange(len(found.junk))
        classes, is_used = weighted.argmax(1), np.isfinite(weighted).any(1)
        at = each, classes, found.log_masses[each, classes].argmax(1)
        within = gammainc(1.5, SAME_POSE**2 / (2 * found.angular_variances + 1e-12))
        confidence = np.clip(found.probabilities(model)[at] * within, 1e-6, 1) * is_used
        odds = np.logaddexp.reduce(weighted, axis=1) - found.junk - np.log1p(-model.fractions.sum())
        centres = np.array([maps.centre for maps in refined.classes])[classes]
        shifts = found.shifts[at] + (0 if origins is None else origins)
        shifts -= np.einsum("nij,nj->ni", found.rotations[at], centres)
        return cls(
            found.rotations[at],
            shifts * model.basis.size,
            np.argsort(order)[classes],
            confidence,
            np.where(is_used, odds, np.nan),
        )

    @property
    def is_used(self) -> np.ndarray:
        return ~np.isnan(self.scores)

    @property
    def is_particle(self) -> np.ndarray:
        """Whether each pick is likelier to be a particle than junk."""
        return self.scores >= 0


@dataclass(frozen=True)
class ClassResult:
    """One molecule: its maps, and the evidence for them."""

    maps: ClassMaps
    evidence: Evidence
    score_scatter: float | None
    """See `refinement.matched_filter`."""
    symmetry: str
    suggested_symmetry: str | None
    normals: dict[str, float] | None
    """How the list's membrane normals were found to fit, if they were used."""

    @property
    def extent(self) -> float | None:
        """The molecule's diameter in voxels, unless the half maps are too noisy to tell it."""
        is_clear = np.mean(self.maps.shape_fsc[2:7]) > tuning.CLEAR_FSC
        return self.maps.diameter if self.evidence.is_sound and is_clear else None


@dataclass(frozen=True)
class Result:
    """The classes, the largest first, and each pick's pose."""

    classes: list[ClassResult]
    poses: Poses
    report: SearchReport
    unit: float
    """What one unit of the maps is on the input's grey scale."""
    diameter: float
    """Of the search's mask, in voxels."""
    search_resolution: int
    """Up to this shell the half sets were aligned to one map. Past it they are independent."""
    shift_sigma: float
    """In voxels."""

    @classmethod
    def of(
        cls,
        refined: RefinedModel,
        report: SearchReport,
        scatters: list[float | None],
        origins: np.ndarray | None,
        unit: float,
    ) -> "Result":
        model, basis = refined.model, refined.model.basis
        order = np.argsort(-model.fractions, kind="stable")
        classes = [
            ClassResult(
                refined.classes[k],
                report.evidence[k],
                scatters[k],
                model.symmetries[k].name,
                _suggested_symmetry(model, k, report.evidence[k]),
                describe_normals(model.normal_fractions[k]) if report.uses_normals else None,
            )
            for k in order
        ]
        poses, sigma = Poses.of(refined, order, origins), model.shift_sigma * basis.size
        return cls(classes, poses, report, unit, basis.diameter, basis.resolution, sigma)


def _suggested_symmetry(model: Model, k: int, evidence: Evidence) -> str | None:
    """The group that the search found, or else the one that a map without symmetry seems to
    have."""
    if evidence.found_symmetry:
        return None if evidence.found_symmetry == "C1" else evidence.found_symmetry
    found = apparent_symmetry(model, k) if model.symmetries[k].order == 1 else None
    return found[0].name if found else None
