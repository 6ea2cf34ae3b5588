"""The few most probable poses of each particle, and how probable each is."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.likelihood.expectation import Posterior
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.tuning import GRID_LOSS, SAME_POSE
from aspire_orbit.refinement import tuning
from aspire_orbit.so3.wigner import quaternions


@dataclass(frozen=True)
class PoseCandidates:
    """Peaks of the posterior. Arrays are `(n, K, CANDIDATES, ...)` unless stated."""

    rotations: np.ndarray
    shifts: np.ndarray
    """In box lengths."""
    log_masses: np.ndarray
    """The part of the class's log-likelihood that each peak holds; -inf where there is none."""
    log_mass_elsewhere: np.ndarray
    """`(n, K)` that of all other poses."""
    junk: np.ndarray
    """`(n,)` the log-likelihood of the junk class."""
    angular_variances: np.ndarray
    """`(n,)` of the best pose about one axis, in radians squared."""

    @classmethod
    def empty(cls, n: int, classes: int) -> "PoseCandidates":
        shape = (n, classes, tuning.CANDIDATES)
        rotations, nothing = np.tile(np.eye(3), (*shape, 1, 1)), np.full(shape, -np.inf)
        return cls(
            rotations, np.zeros((*shape, 3)), nothing, nothing[..., 0].copy(), *np.zeros((2, n))
        )

    @classmethod
    def certain(cls, rotations: np.ndarray, shifts: np.ndarray) -> "PoseCandidates":
        """One pose for each particle, in one class, with a probability of one."""
        found = cls.empty(len(rotations), 1)
        found.rotations[:, 0, 0], found.shifts[:, 0, 0] = rotations, shifts
        found.log_masses[:, 0, 0], found.junk[:] = 0, -np.inf
        return found

    @classmethod
    def from_posterior(
        cls, model: Model, posterior: Posterior, junk: np.ndarray
    ) -> "PoseCandidates":
        """The largest clusters among the pose samples, each at its mean pose."""
        found, each = cls.empty(len(junk), len(model)), np.arange(len(junk))
        found.junk[:] = junk
        best, same = posterior.log_likelihoods.max(1), np.cos(SAME_POSE / 2)
        for k, symmetry in enumerate(model.symmetries):
            rotations, shifts = posterior.rotations[:, k], posterior.shifts[:, k]
            turns, total = quaternions(rotations), posterior.log_likelihoods[:, k]
            is_rival = total > best - GRID_LOSS * abs(best) - tuning.RIVAL_CLASS_MARGIN
            near, free = abs(turns @ turns.swapaxes(1, 2)) > same, np.ones(turns.shape[:2], bool)
            for peak in range(tuning.CANDIDATES):
                centre = ((near & free[:, None]).sum(2) * free).argmax(1)
                own = near[each, centre] & free
                mates = quaternions(rotations[each, centre, None] @ symmetry.rotations)
                claimed = free & (abs(turns @ mates.swapaxes(1, 2)).max(2) > same)
                is_large = claimed.mean(1) > tuning.MIN_PROBABILITY * (peak > 0)
                if not len(kept := np.flatnonzero(is_rival & is_large)):
                    break
                signs = np.sign(turns @ turns[each, centre, :, None])[..., 0] * own
                mean = Rotation.from_quat(np.einsum("nd,ndq->nq", signs, turns)[kept])
                found.rotations[kept, k, peak] = mean.as_matrix()
                found.shifts[kept, k, peak] = (
                    np.einsum("nd,ndi->ni", own[kept], shifts[kept]) / own[kept].sum(1)[:, None]
                )
                found.log_masses[kept, k, peak] = total[kept] + np.log(claimed[kept].mean(1))
                free[kept] &= ~claimed[kept]
            with np.errstate(divide="ignore"):
                found.log_mass_elsewhere[:, k] = total + np.log(free.mean(1))
        return found

    def __getitem__(self, index: np.ndarray | slice) -> "PoseCandidates":
        return PoseCandidates(*(values[index] for values in vars(self).values()))

    def __setitem__(self, index: np.ndarray | slice, other: "PoseCandidates") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[index] = values

    def copy(self) -> "PoseCandidates":
        return PoseCandidates(*(values.copy() for values in vars(self).values()))

    @property
    def log_likelihoods(self) -> np.ndarray:
        """`(n, K)` of each class. They are -inf for a particle without data."""
        return np.logaddexp(np.logaddexp.reduce(self.log_masses, axis=2), self.log_mass_elsewhere)

    def probabilities(self, model: Model) -> np.ndarray:
        """`(n, K, CANDIDATES)` that the pick is of this class and near this pose."""
        total = model.marginal(self.log_likelihoods, self.junk)
        return np.exp(self.log_masses + np.log(model.fractions)[:, None] - total[:, None, None])

    def without_duplicates(self, model: Model) -> "PoseCandidates":
        """Of candidates that have converged to one pose, only the most probable is kept."""
        found = self.copy()
        masses = found.log_masses
        for k, symmetry in enumerate(model.symmetries):
            for later in range(1, tuning.CANDIDATES):
                rows = np.flatnonzero(np.isfinite(masses[:, k, later]))
                mates = quaternions(self.rotations[rows, k, later, None] @ symmetry.rotations)
                for earlier in range(later):
                    turn = quaternions(self.rotations[rows, k, earlier])
                    overlap = abs(mates @ turn[..., None]).max((1, 2), initial=0)
                    met = rows[overlap > np.cos(SAME_POSE / 4)]
                    is_heavier = masses[met, k, later] > masses[met, k, earlier]
                    masses[met, k, np.where(is_heavier, earlier, later)] = -np.inf
        return found
