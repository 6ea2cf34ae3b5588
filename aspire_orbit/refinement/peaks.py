"""The few likeliest poses of each particle, and how probable each is."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.model import Model, group_of
from aspire_orbit.refinement.priors import search_grid
from aspire_orbit.refinement.search import Posterior
from aspire_orbit.so3.wigner import quaternions

PEAKS = 3  # Kept for each particle and class.
SAME_POSE = np.radians(15)  # Poses nearer than this count as one, as in the confidence.
_LIGHTEST = 0.04  # Of a class's mass.
# The grid loses up to this share of a strong particle's evidence, so classes within it are rivals.
_GRID_LOSS, _MARGIN = 0.3, 8.0


@dataclass(frozen=True)
class Peaks:
    """Arrays are `(n, K, PEAKS, ...)`. A mass is a log probability, and -inf is no peak."""

    rotations: np.ndarray
    shifts: np.ndarray
    """In box lengths."""
    masses: np.ndarray
    elsewhere: np.ndarray
    """`(n, K)` the mass of all other poses."""
    background: np.ndarray
    """`(n,)` the log-likelihood of a false pick."""
    turn_variances: np.ndarray
    """`(n,)` of the best pose about one axis, in radians squared."""

    @classmethod
    def unknown(cls, n: int, classes: int) -> "Peaks":
        shape = (n, classes, PEAKS)
        rotations, nothing = np.tile(np.eye(3), (*shape, 1, 1)), np.full(shape, -np.inf)
        return cls(
            rotations, np.zeros((*shape, 3)), nothing, nothing[..., 0].copy(), *np.zeros((2, n))
        )

    @classmethod
    def given(cls, rotations: np.ndarray, shifts: np.ndarray) -> "Peaks":
        """Poses that are taken as certain."""
        peaks = cls.unknown(len(rotations), 1)
        peaks.rotations[:, 0, 0], peaks.shifts[:, 0, 0] = rotations, shifts
        peaks.masses[:, 0, 0], peaks.background[:] = 0, -np.inf
        return peaks

    @classmethod
    def of(
        cls, frame: Frame, model: Model, posterior: Posterior, background: np.ndarray
    ) -> "Peaks":
        """The heaviest clusters among the draws, each at its mean pose."""
        n, grid = len(background), search_grid()
        peaks, each = cls.unknown(n, len(model)), np.arange(n)
        peaks.background[:] = background
        best = posterior.evidence.max(1)
        for k, symmetry in enumerate(model.symmetries):
            drawn = grid.rotations[posterior.nodes[:, k]]
            turns, shifts = (
                grid.quaternions[posterior.nodes[:, k]],
                frame.shifts[posterior.shifts[:, k]],
            )
            evidence, free = posterior.evidence[:, k], np.ones(turns.shape[:2], bool)
            is_rival = evidence > best - _GRID_LOSS * abs(best) - _MARGIN
            near = abs(turns @ turns.swapaxes(1, 2)) > np.cos(SAME_POSE / 2)
            for peak in range(PEAKS):
                centre = ((near & free[:, None]).sum(2) * free).argmax(1)
                own = near[each, centre] & free
                mates = quaternions(drawn[each, centre, None] @ group_of(symmetry))
                claimed = free & (abs(turns @ mates.swapaxes(1, 2)).max(2) > np.cos(SAME_POSE / 2))
                kept = np.flatnonzero(is_rival & (claimed.mean(1) > _LIGHTEST * (peak > 0)))
                if not len(kept):
                    break
                signs = np.sign(turns @ turns[each, centre, :, None])[..., 0] * own
                mean = Rotation.from_quat(np.einsum("nd,ndq->nq", signs, turns)[kept])
                peaks.rotations[kept, k, peak] = mean.as_matrix()
                peaks.shifts[kept, k, peak] = (
                    np.einsum("nd,ndi->ni", own[kept], shifts[kept]) / own[kept].sum(1)[:, None]
                )
                peaks.masses[kept, k, peak] = evidence[kept] + np.log(claimed[kept].mean(1))
                free[kept] &= ~claimed[kept]
            with np.errstate(divide="ignore"):
                peaks.elsewhere[:, k] = evidence + np.log(free.mean(1))
        return peaks

    def __getitem__(self, index: np.ndarray | slice) -> "Peaks":
        return Peaks(*(values[index] for values in vars(self).values()))

    def __setitem__(self, index: np.ndarray | slice, other: "Peaks") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[index] = values

    @property
    def evidence(self) -> np.ndarray:
        """`(n, K)` the log-likelihood of each class. It is -inf for a particle without data."""
        return np.logaddexp(np.logaddexp.reduce(self.masses, axis=2), self.elsewhere)

    def probabilities(self, model: Model) -> np.ndarray:
        """`(n, K, PEAKS)`: that the particle is of this class and near this pose."""
        total = model.responsibilities(self.evidence, self.background)[1]
        return np.exp(self.masses + np.log(model.shares)[:, None] - total[:, None, None])

    def drop_repeats(self, model: Model) -> None:
        """Of peaks that have met, keeps the heavier."""
        for k, symmetry in enumerate(model.symmetries):
            for later in range(1, PEAKS):
                rows = np.flatnonzero(np.isfinite(self.masses[:, k, later]))
                mates = quaternions(self.rotations[rows, k, later, None] @ group_of(symmetry))
                for earlier in range(later):
                    turn = quaternions(self.rotations[rows, k, earlier])
                    met = rows[
                        abs(mates @ turn[..., None]).max((1, 2), initial=0) > np.cos(SAME_POSE / 4)
                    ]
                    is_heavier = self.masses[met, k, later] > self.masses[met, k, earlier]
                    self.masses[met, k, np.where(is_heavier, earlier, later)] = -np.inf
