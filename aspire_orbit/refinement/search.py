"""The global search: each particle's posterior on a grid of rotations."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.refinement.reference import Reference, search_grid
from aspire_orbit.so3.bands import Bands

_NEGLIGIBLE_SHIFTS = 0.3  # Their variance times the likelihood's curvature.


@dataclass
class GridPosterior:
    masses: np.ndarray
    """`(nodes, n)`."""
    best: np.ndarray
    best_scores: np.ndarray
    evidence: np.ndarray
    """The log likelihood over all rotations."""
    steps: np.ndarray
    """`(n, 3)` the mean change in the shift."""
    step_variances: np.ndarray
    """How much that change varies from one likely rotation to another."""


def shift_precision(reference: Reference, weights: np.ndarray) -> np.ndarray:
    """`(3, n)` or `(3, 1)`: one over the posterior variance of a shift, along each axis."""
    slopes = (2 * np.pi * reference.model.ball.waves) ** 2
    return 2 * (slopes * reference.mean_power) @ weights + 1 / reference.shift_variance


def has_shifts(reference: Reference, precision: np.ndarray) -> bool:
    return bool(precision.max() * reference.shift_variance > 1 + _NEGLIGIBLE_SHIFTS)


def search(
    reference: Reference,
    values: np.ndarray,
    bands: Bands,
    shifts: np.ndarray,
    precision: np.ndarray,
) -> GridPosterior:
    """Each rotation is scored at its own best shift, which is taken to first order.

    That costs four transforms on SO(3), where a grid of shifts would cost one for each shift.
    """
    ball = reference.model.ball
    grid = search_grid(ball.ell_max)
    template = reference.template[: grid.ell_max + 1]
    scores = grid.evaluate([t @ band for t, band in zip(template, bands, strict=False)])
    pulls = []
    # Past the first level shifts are known well enough to leave them to the polish.
    is_free = reference.coarse is None and has_shifts(reference, precision)
    for axis in range(3 * is_free):
        slope = values * (-2j * np.pi * ball.waves[axis, :, None]).astype(np.complex64)
        slopes = ball.analyse(slope, grid.ell_max)
        products = [t[:, : s.shape[1]] @ s for t, s in zip(template, slopes, strict=True)]
        products[0] -= (shifts[:, axis] / reference.shift_variance).astype(np.float32)
        scale = np.sqrt(0.5 / precision[axis]).astype(np.float32)
        pulls.append(grid.evaluate([product * scale for product in products]))
        scores += pulls[-1] ** 2

    scores += reference.log_prior[:, None]
    best = scores.argmax(0)
    top = scores[best, np.arange(len(best))]
    scores -= top
    masses = np.exp(scores.clip(-40, out=scores), out=scores)
    total = masses.sum(0)
    masses /= total
    steps, variances = 0 * shifts, np.zeros(len(shifts))
    if is_free:
        means = np.array([np.einsum("gn,gn->n", masses, pull) for pull in pulls])
        steps = (means * np.sqrt(2 / precision)).T.clip(-0.3 / ball.radius, 0.3 / ball.radius)
        squares = np.array([np.einsum("gn,gn,gn->n", masses, pull, pull) for pull in pulls])
        variances = np.sum((squares - means**2) * 2 / precision, axis=0)
    penalty = np.sum(shifts**2, axis=1) / (2 * reference.shift_variance)
    best_scores = top - reference.log_prior[best] - penalty
    return GridPosterior(masses, best, best_scores, top + np.log(total) - penalty, steps, variances)
