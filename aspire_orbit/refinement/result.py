"""What a refinement finds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc

from aspire_orbit.refinement.average import Average
from aspire_orbit.refinement.discovery import Findings, Support
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.peaks import SAME_POSE, Peaks

_CLEAR_FSC = 0.8  # In shells 2 to 6. Below it, noise would set the molecule's extent.
KEPT_ABOVE = 0.5
"""A pick is kept if it is likelier to be a particle than not."""


@dataclass(frozen=True)
class Poses:
    """One row for each pick. `rotations` are `(n, 3, 3)`."""

    rotations: np.ndarray
    shifts: np.ndarray
    """In voxels, with RELION's sign."""
    classes: np.ndarray
    """From 0, the largest class first."""
    confidence: np.ndarray
    """The probability that the pick is of its class, and within 15° of its pose."""
    scores: np.ndarray
    """The log odds that the pick is a particle at all; NaN if it held no data or was left out."""

    @classmethod
    def of(
        cls, peaks: Peaks, model: Model, centres: np.ndarray, order: np.ndarray, size: int
    ) -> "Poses":
        """For maps whose `(K, 3)` centres were moved to the middle, listed in this order."""
        evidence, each = peaks.evidence + np.log(model.shares), np.arange(len(peaks.background))
        classes = evidence.argmax(1)
        at = each, classes, peaks.masses[each, classes].argmax(1)
        is_used = np.isfinite(evidence).any(1)
        within = gammainc(1.5, SAME_POSE**2 / (2 * peaks.turn_variances + 1e-12))
        confidence = np.clip(peaks.probabilities(model)[at] * within, 1e-6, 1) * is_used
        odds = (
            np.logaddexp.reduce(evidence, axis=1) - peaks.background - np.log1p(-model.shares.sum())
        )
        shifts = peaks.shifts[at] - np.einsum("nij,nj->ni", peaks.rotations[at], centres[classes])
        return cls(
            peaks.rotations[at],
            shifts * size,
            np.argsort(order)[classes],
            confidence,
            np.where(is_used, odds, np.nan),
        )

    @property
    def is_used(self) -> np.ndarray:
        return ~np.isnan(self.scores)

    @property
    def is_particle(self) -> np.ndarray:
        return self.scores >= np.log(KEPT_ABOVE / (1 - KEPT_ABOVE))


@dataclass(frozen=True)
class Class:
    """One molecule: its maps, and the evidence for them."""

    average: Average
    support: Support
    symmetry: str
    suggested_symmetry: str | None
    normals: dict[str, float] | None
    """How the list's normals were found to fit, if they were used."""

    @property
    def extent(self) -> float:
        """The molecule's diameter in voxels, or zero if the half maps are too noisy to tell it."""
        is_clear = self.support.is_sound and np.mean(self.average.shape_fsc[2:7]) > _CLEAR_FSC
        return self.average.diameter * bool(is_clear)


@dataclass(frozen=True)
class Refined:
    """The classes, the largest first, and each pick's pose."""

    classes: list[Class]
    poses: Poses
    findings: Findings
    unit: float
    """What one unit of the maps is on the input's grey scale."""
    diameter: float
    """Of the ball that was searched, in voxels."""
    shared_radius: int
    """Up to this shell the half sets were posed against one map. Past it they are independent."""
    shift_sigma: float
    """In voxels."""
