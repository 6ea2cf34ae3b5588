"""Faults of the specimen or of the picks that the poses and the map show. Each is one statistic.

A map that is confirmed may have any of them and still be right. They explain one that is not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model.tuning import MAIN_FRACTION, MIN_CLASS_PICKS, SIGNIFICANT_SCORE
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.workflow.result import ClassResult, Result

_MIN_POSES = 20  # Fewer have no distribution to speak of.
_VIEW_DEGREES, _VIEW_SAMPLE = 30, 512
_ONE_VIEW = 0.6  # Of the particles that chance does not put near the commonest view.
_MAX_VIEW_CHANCE = 0.6  # Under a high symmetry every view is near every other.
_FAR_SHIFTS = 0.1  # Diameters. Then a quarter of the picks lie past the search's usual sixth.
_FULL_BOX = 0.95  # Of its side.
_OVERFLOW = 0.1  # Of the map's mean power. Solvent has next to none that both halves share.
_AT_BOTH_ENDS = 0.6  # Twice what density that lies anywhere has.
_FEW_PARTICLES = 1 / 3  # Of the picks. Pickers that work at all give more.
_SECOND_MOLECULE = 0.15  # Of the picks. Fewer do not spoil the map of the rest.


@dataclass(frozen=True)
class Symptoms:
    """Of one class. Each method gives its doubt, or None if the fault does not show."""

    refined: Result
    k: int

    def likeliest(self) -> Doubt | None:
        """The first that shows. Each can fake those after it: a filament fills the box, false
        picks lie anywhere, and picks off centre look like a second molecule."""
        return (
            self.filament()
            or self.membrane()
            or self.false_picks()
            or self.off_centre()
            or self.tight_box()
            or self.one_view()
            or self.several_molecules()
        )

    def favour_wrong_maps(self) -> bool:
        """Whether separate starts could converge to one wrong map that predicts the picks."""
        return bool(self.false_picks() or self.off_centre() or self.tight_box() or self.one_view())

    def filament(self) -> Doubt | None:
        overflow, views = self._found.maps.overflow, self._views()
        if overflow.level < _OVERFLOW or overflow.at_ends < _AT_BOTH_ENDS or not len(views):
            return None
        if np.mean((views @ overflow.axis) ** 2) > 0.5:
            return None  # Any map is smeared along a view that most particles share.
        return Doubt(
            Cause.FILAMENT,
            "The particles seem to be segments of a filament: the density leaves the box at both "
            f"ends of one axis, which hold {overflow.at_ends:.0%} of the density at the box's "
            "edge. Helical symmetry is not searched for, so use a helical refinement, such as "
            "RELION's. If the molecule is only long, extract larger boxes.",
        )

    def membrane(self) -> Doubt | None:
        maps = self._found.maps
        if not maps.is_on_membrane or maps.overflow.at_ends >= _AT_BOTH_ENDS:
            return None
        return Doubt(
            Cause.MEMBRANE,
            "The map may be aligned on a membrane: a sheet of density runs out of the box, with "
            f"{maps.overflow.level:.0%} of the map's mean power at the edge, and the molecule on "
            "it is not confirmed. Give the membrane's normals as priors (rlnAngleTiltPrior, "
            "rlnAnglePsiPrior), or bin less.",
        )

    def false_picks(self) -> Doubt | None:
        kept, used = self._counts()
        if not self._predicts() or kept >= _FEW_PARTICLES * used:
            return None
        return Doubt(
            Cause.FALSE_PICKS,
            f"Most picks are not of one molecule: only {kept} of the {used} fit the map, which may "
            "be an average of ice or other contaminants. Look at the picks, and clean them by "
            "classification or pick again.",
        )

    def off_centre(self) -> Doubt | None:
        shifts = self.refined.poses.shifts[self._members()]
        # Shifts from the list are no error of the picks.
        if self._found.evidence.held_back_score is None or len(shifts) < _MIN_POSES:
            return None
        spread = float(np.sqrt(shifts[:, :2].var(0).mean()))  # An image has no shift along z.
        if spread < _FAR_SHIFTS * self.refined.diameter:
            return None
        return Doubt(
            Cause.OFF_CENTRE,
            f"The picks are off centre: their shifts scatter by {spread:.1f} pixels along each "
            f"axis, which is {spread / self.refined.diameter:.0%} of the mask's diameter. Centre "
            "them, as by 2-D classification, and extract them again.",
        )

    def tight_box(self) -> Doubt | None:
        maps = self._found.maps
        size, width = len(maps.map), min(maps.diameter, self.refined.diameter)
        if width < _FULL_BOX * size or self._members().sum() < _MIN_POSES:
            return None
        return Doubt(
            Cause.TIGHT_BOX,
            f"The box is too tight: the particle's density spans {min(width, size):.0f} of its "
            f"{size} pixels, and runs out of the box. Extract boxes about 1.5 times as wide as the "
            "molecule. If they are that wide and neighbours fill them, give --diameter.",
        )

    def one_view(self) -> Doubt | None:
        if not len(views := self._views()):
            return None
        share, chance = commonest_view(views, Symmetry(self._found.symmetry).rotations)
        if chance > _MAX_VIEW_CHANCE or share - chance < _ONE_VIEW * (1 - chance):
            return None
        return Doubt(
            Cause.ONE_VIEW,
            f"The particles show one view only (preferred orientation): {share:.0%} of them are "
            f"within {_VIEW_DEGREES}° of it, against {chance:.0%} for uniform views. The "
            "orientations are too alike, so the map is smeared along that view, and more particles "
            "of that view will not help. Tilt the stage, change the grid, or pick the rare views. "
            "If 2-D classes do show several views, try another --seed.",
        )

    def several_molecules(self) -> Doubt | None:
        (kept, used), second = self._counts(), self.refined.report.second_molecule or 0
        if second >= _SECOND_MOLECULE and second * used >= MIN_CLASS_PICKS:
            evidence = f"a second map takes {second:.0%} of them"
        elif self._found.evidence.has_rival and self._predicts() and kept < MAIN_FRACTION * used:
            evidence = (
                f"independent starts end at different maps, and this one fits {kept / used:.0%}"
            )
        else:
            return None
        return Doubt(
            Cause.SEVERAL_MOLECULES,
            f"The picks seem to be of several molecules: {evidence}. Run again with --classes "
            f"{len(self.refined.classes) + 1}.",
        )

    @property
    def _found(self) -> ClassResult:
        return self.refined.classes[self.k]

    def _members(self) -> np.ndarray:
        return self.refined.poses.is_particle & (self.refined.poses.classes == self.k)

    def _counts(self) -> tuple[int, int]:
        """The picks that any class keeps, and all that were used."""
        return int(self.refined.poses.is_particle.sum()), int(self.refined.poses.is_used.sum())

    def _predicts(self) -> bool:
        """Whether held-back picks bear the map out. If not, it says nothing of those it rejects."""
        return (self._found.evidence.held_back_score or 0) >= SIGNIFICANT_SCORE

    def _views(self) -> np.ndarray:
        """`(n, 3)` the beam in the map's frame, for a sample of the members. Empty for too few."""
        views = self.refined.poses.rotations[self._members(), 2]
        if len(views) < _MIN_POSES:
            return views[:0]
        return np.random.default_rng(0).permutation(views)[:_VIEW_SAMPLE]


def commonest_view(views: np.ndarray, group: np.ndarray) -> tuple[float, float]:
    """The largest share of `(n, 3)` views near one of them, and that of uniform views near it.

    A view's opposite and its mates under the `(g, 3, 3)` group show the same projection.
    """

    def shares(centres: np.ndarray, others: np.ndarray) -> np.ndarray:
        is_near = np.zeros((len(centres), len(others)), bool)
        for rotation in group:
            is_near |= abs(centres @ rotation @ others.T) > np.cos(np.radians(_VIEW_DEGREES))
        return is_near.mean(1)

    found = shares(views, views)
    uniform = Rotation.random(8 * _VIEW_SAMPLE, np.random.default_rng(0)).as_matrix()[:, 2]
    return float(found.max()), float(shares(views[[found.argmax()]], uniform)[0])
