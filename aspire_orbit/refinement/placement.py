"""Shifts too large for the search's first-order step: a few are proposed, and each is searched."""

import numpy as np

from aspire_orbit.basis.grids import shift_phases
from aspire_orbit.refinement.particles import Particles
from aspire_orbit.refinement.reference import Reference, with_energy
from aspire_orbit.refinement.search import has_shifts, search, shift_precision

_REACH = 0.22  # How far the first-order step sees, in periods of the finest detail.
_MOST_PROPOSALS = 12
_SUSPECTS = 0.3
_TEMPERING = 0.5  # The rest of the molecule acts as noise that band 0's score knows nothing of.


def place(
    reference: Reference, batch: Particles, shifts: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Better shifts for new particles and, where shifts are large, for those that fit worst."""
    ball = reference.model.ball
    batch = batch.part(ball.waves.shape[1], slice(None))
    if not has_shifts(reference, shift_precision(reference, batch.weights)):
        return shifts
    reaches = np.sqrt(reference.shift_variance) * ball.radius / _REACH
    is_new = np.isinf(scores)
    is_suspect = (scores < np.sort(scores)[int(_SUSPECTS * batch.n)]) & (reaches > 1.25)
    lost = np.flatnonzero(is_new | is_suspect)
    if not len(lost):
        return shifts
    batch, shifts = batch.part(ball.waves.shape[1], lost), shifts.copy()
    mean, draws = _proposals(reference, batch, int(min(_MOST_PROPOSALS, 3 * (reaches - 1))))
    tried = [
        _tried(reference, batch, each)
        for each in (np.where(is_new[lost, None], mean, shifts[lost]), *draws)
    ]
    evidence, moved = map(np.array, zip(*tried, strict=True))
    shifts[lost] = moved[evidence.argmax(0), np.arange(batch.n)]
    return shifts


def _proposals(reference: Reference, batch: Particles, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From the correlation with the map's spherical average: the mean shift, and `count` draws."""
    ball, spread = reference.model.ball, np.sqrt(reference.shift_variance)
    axis = np.linspace(-1, 1, 9 if count > 0 else 5) * min((3 if count > 0 else 2) * spread, 0.3)
    nodes = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    sphere = ball.values_of(ball.adopt(reference.template[:1])).real
    scores = 2 * _TEMPERING * (shift_phases(ball.waves, nodes).T @ (sphere * batch.filtered)).real
    scores -= np.sum(nodes**2, axis=1)[:, None] / (2 * spread**2)
    masses = np.exp(scores - scores.max(0))
    rng = np.random.default_rng(reference.round_number)
    order = np.argsort(-scores - rng.gumbel(size=scores.shape), axis=0)
    return (masses / masses.sum(0)).T @ nodes, nodes[order[: max(count, 0)]]


def _tried(
    reference: Reference, batch: Particles, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The evidence for each particle near these shifts, and where the search moves them."""
    model = reference.model
    values = batch.filtered * shift_phases(model.ball.waves, shifts)
    bands = with_energy(model.ball.analyse(values), model.expand_weights(batch.weights))
    posterior = search(reference, values, bands, shifts, shift_precision(reference, batch.weights))
    return posterior.evidence, shifts + posterior.steps
