"""The E step: each particle's posterior over poses, and the sums that a new map needs.

The posterior is a polished peak plus whatever the search grid finds elsewhere. So weights are soft
while poses are uncertain, and no grid caps the accuracy once they are not.
"""

from dataclasses import dataclass, fields

import numpy as np

from aspire_orbit.basis.grids import shift_phases
from aspire_orbit.refinement.particles import Particles
from aspire_orbit.refinement.placement import place
from aspire_orbit.refinement.polish import Polished, polish
from aspire_orbit.refinement.reference import Reference, search_grid, with_energy
from aspire_orbit.refinement.search import has_shifts, search, shift_precision
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.grid import RotationGrid
from aspire_orbit.so3.wigner import quaternions, rotate_bands

_BATCH = 128
_PEAK_WIDTH = 1.4  # Grid spacings.
_CERTAIN = 0.99


@dataclass
class Poses:
    rotations: np.ndarray
    shifts: np.ndarray
    """In window lengths, with RELION's sign."""
    confidence: np.ndarray
    """The posterior mass near the pose. Zero until one is found, and for boxes left out."""
    scores: np.ndarray
    """The log likelihood, or minus infinity until then."""

    @classmethod
    def unknown(cls, n: int) -> "Poses":
        return cls(
            np.tile(np.eye(3), (n, 1, 1)), np.zeros((n, 3)), np.zeros(n), np.full(n, -np.inf)
        )

    def __getitem__(self, index: np.ndarray | slice) -> "Poses":
        return Poses(*(values[index] for values in vars(self).values()))

    def __setitem__(self, index: np.ndarray | slice, other: "Poses") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[index] = values

    def reframed(self, rotation: np.ndarray, shift: np.ndarray) -> "Poses":
        """The same particles, once their map is put in the given pose."""
        rotations = self.rotations @ rotation.T
        return Poses(rotations, self.shifts - rotations @ shift, self.confidence, self.scores)


@dataclass
class Statistics:
    """Sums over particles."""

    count: int = 0
    log_likelihood: float = 0.0
    """Against no molecule at all."""
    turned_back: np.ndarray | float = 0.0
    occupancy: np.ndarray | float = 0.0
    """The posterior mass of each node of the search grid."""
    shift_power: float = 0.0
    shifts_determined: float = 0.0
    turn_variance: float = 0.0

    def add(self, other: "Statistics") -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))


def expect(reference: Reference, particles: Particles, poses: Poses) -> tuple[Statistics, Poses]:
    """`poses` has a row for every box of the particles' source, and is left as it is."""
    total, updated = Statistics(), poses[np.arange(len(poses.shifts))]
    points = reference.model.ball.waves.shape[1]
    size = -(-particles.n // max(1, round(particles.n / _BATCH))) or 1
    for start in range(0, particles.n, size):
        batch = particles.part(points, slice(start, start + size))
        statistics, updated[batch.positions] = _expect_batch(
            reference, batch, poses[batch.positions]
        )
        total.add(statistics)
    return total, updated


def _expect_batch(reference: Reference, batch: Particles, poses: Poses) -> tuple[Statistics, Poses]:
    model, ball = reference.model, reference.model.ball
    grid, weights = search_grid(ball.ell_max), model.expand_weights(batch.weights)
    poses.shifts = place(reference.coarse or reference, batch, poses.shifts, poses.scores)
    values = batch.filtered * shift_phases(ball.waves, poses.shifts)
    bands = with_energy(ball.analyse(values), weights)
    precision = shift_precision(reference, batch.weights)

    posterior = search(reference, values, bands, poses.shifts, precision)
    occupancy = posterior.masses.sum(1, dtype=float)
    peak, confidence = _choose_peak(reference, grid, bands, poses, posterior.masses, posterior.best)
    share = np.where(confidence < _CERTAIN, confidence, 1)
    shifts = poses.shifts + share[:, None] * peak.steps + (1 - share[:, None]) * posterior.steps

    # The new map must see the new shifts, or map and shifts chase each other.
    if has_shifts(reference, precision):
        values = batch.filtered * shift_phases(ball.waves, shifts)
        bands = with_energy(ball.analyse(values), weights)
    evidence = posterior.evidence + share * np.maximum(peak.scores - posterior.best_scores, 0)
    statistics = Statistics(
        batch.n,
        float(np.sum(evidence - np.log(precision * reference.shift_variance).sum(0) / 2)),
        _turn_back(grid, bands, peak, share, posterior.masses),
        occupancy,
        float(np.sum(shifts**2) + (1 - share) @ posterior.step_variances),
        float(np.mean(1 - 1 / (precision * reference.shift_variance)) * shifts.size),
        float(peak.variances.sum()),
    )
    return statistics, Poses(peak.rotations, shifts, confidence.clip(1e-6, 1), evidence)


def _turn_back(
    grid: RotationGrid, bands: Bands, peak: Polished, share: np.ndarray, elsewhere: np.ndarray
) -> np.ndarray:
    """Σ E[D(g)]ᵀ z over the particles, flat: a blurred peak, and the grid's masses elsewhere."""
    soft = np.flatnonzero(share < 1)
    spread = grid.integrate(elsewhere[:, soft]) if len(soft) else []
    sums = []
    for band, back in enumerate(rotate_bands(bands, peak.rotations.swapaxes(1, 2))):
        total = back @ (share * np.exp(-band * (band + 1) * peak.variances / 2)).astype(np.float32)
        if band < len(spread):
            total += np.tensordot(spread[band], bands[band][..., soft], ((0, 2), (0, 2)))
        sums.append(total.ravel())
    return np.concatenate(sums, dtype=float)


def _choose_peak(
    reference: Reference,
    grid: RotationGrid,
    bands: Bands,
    poses: Poses,
    masses: np.ndarray,
    best: np.ndarray,
) -> tuple[Polished, np.ndarray]:
    """The better of the grid's peak and the last pose, and its mass, taken out of `masses`."""
    edge = np.cos(_PEAK_WIDTH * grid.spacing / 2)

    def mates(rotations: np.ndarray) -> list[np.ndarray]:
        return list(quaternions(rotations @ reference.group[:, None]))

    def near(rotations: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce([abs(grid.quaternions @ q.T) > edge for q in mates(rotations)])

    known = poses.confidence > 0
    overlaps = [abs(np.vecdot(q, grid.quaternions[best])) for q in mates(poses.rotations)]
    same = known & (np.max(overlaps, axis=0) > edge)
    starts = np.where(same[:, None, None], poses.rotations, grid.rotations[best])
    peak = polish(reference, bands, starts, poses.shifts)
    claimed = near(peak.rotations)

    # The grid sees the low bands only, so a sure pose gets to defend itself with all of them.
    rivals = np.flatnonzero(~same & (poses.confidence > 0.5))
    if len(rivals):
        old = poses[rivals]
        kept = polish(reference, [band[..., rivals] for band in bands], old.rotations, old.shifts)
        margin = kept.scores - peak.scores[rivals]
        peak.put(rivals[margin > 0], kept, margin > 0)
        overruled = claimed[:, rivals] & (margin > 3)
        claimed[:, rivals] = near(peak.rotations[rivals]) | overruled
    confidence = np.einsum("gn,gn->n", masses, claimed.astype(np.float32)).astype(float)
    masses[claimed] = 0
    return peak, confidence
