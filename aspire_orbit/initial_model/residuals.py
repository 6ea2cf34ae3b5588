"""What is left of the particles once their map's signal is subtracted."""

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.em import EMResult
from aspire_orbit.initial_model.particle_cache import indices_in


def residuals(fit: EMResult, k: int, most: int) -> np.ndarray:
    """`(m, count)` z - W x of at most `most` members of class `k`, in the frame of its map.

    Each is in a pose drawn from its posterior. The unit is the measured noise.
    """
    cache, found, basis = fit.cache, fit.last, fit.model.basis
    members = found.positions[fit.class_probabilities[:, k] > 0.5][:most]
    batch = cache.take(members) if len(members) else None
    if batch is None:
        return np.zeros((0, basis.layout.count))
    rows = indices_in(found.positions, batch.positions)
    rotations, shifts = (each[rows] for each in found.posterior.one_sample(k))
    scales = cache.priors.scales[batch.positions]
    left = cache.expectation.residuals(batch, fit.model[[k]], rotations, shifts, scales)
    return left / np.sqrt(basis.information)


def empty_pick_penalty(fit: EMResult) -> float:
    """What an empty pick's log-likelihood must be lowered by, for its odds to be fair.

    The measured noise includes the particles' own power, so the true noise is only a share β of it.
    The likelihood ratio of a map of SNR E then has a mean of exp(-(1 - β) E / 2) on pure noise,
    where a fair one has a mean of 1. This is that exponent, for the class in which it is least.
    """
    (fewest, most), losses = tuning.PENALTY_SAMPLE, []
    for k, coefficients in enumerate(fit.model.maps):
        left = residuals(fit, k, most)
        if len(left) >= fewest:
            power = fit.model.basis.information * coefficients**2
            losses.append((1 - left.var(0, ddof=1)) @ power / 2)
    return float(np.clip(min(losses, default=0), 0, tuning.MAX_PENALTY))
