"""The joint fit of map and distribution: many starts in the low bands, then up the bands."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.marching import march
from aspire_orbit.abinitio.objective import MomentMisfit
from aspire_orbit.abinitio.wedge_objective import WedgeMisfit
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.moments.estimates import MomentEstimates
from aspire_orbit.so3.bands import mirror

_LEVELS = (4, 7)  # Band limits on the way to L. Low bands are cheap, and have fewer false minima.
_SHORT, _LONG = (10, 20), (15, 35)  # Steps in each round of a descent.

Misfit = MomentMisfit | WedgeMisfit


@dataclass(frozen=True)
class Candidate:
    misfit: float
    signal: np.ndarray
    distribution: list[np.ndarray]


def random_start(moments: WhitenedMoments, rng: np.random.Generator) -> np.ndarray:
    """A whitened signal with the right Gram matrices, each band in a random frame."""
    bands = [np.eye(1, moments.shells)]
    for band in range(1, moments.ell_max + 1):
        size = 2 * band + 1
        frame = np.linalg.qr(rng.standard_normal((size, size)))[0] @ np.eye(size, moments.shells)
        bands.append(frame * np.sqrt(size * moments.power[band]))
    return np.concatenate(bands)


def descend(misfit: Misfit, start: np.ndarray, rounds: tuple[int, ...]) -> Candidate:
    """L-BFGS for so many steps a round; the distribution's prior is learned anew for each."""
    from scipy.optimize import minimize  # Slow to import, and most runs never need it.

    variables = misfit.prepare(start)
    for number, steps in enumerate(rounds):
        variables = misfit.prepare_again(variables) if number else variables
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": 1e-3, "maxcor": 15}
        result = minimize(misfit, variables, jac=True, method="L-BFGS-B", options=options)
        variables = result.x
    return Candidate(result.fun, *misfit.solution(variables))


def fit(moments: MomentEstimates, seed: int, quick: bool = False) -> Candidate:
    """The best of marching, its mirror image and random starts, which a deficient band 1 needs."""
    rng, (starts, kept) = np.random.default_rng(seed), (3, 1) if quick else (8, 2)
    candidates: list[Candidate] = []
    for level in sorted({min(level, moments.ell_max) for level in (*_LEVELS, moments.ell_max)}):
        whitened = WhitenedMoments(moments.up_to(level))
        misfit = _misfit_of(whitened)
        if candidates:
            best = candidates[: 1 if level == moments.ell_max else kept]
            signals = [march(whitened, whitened.whiten(candidate.signal)) for candidate in best]
        else:
            signals = [marched := march(whitened), mirror(marched)]
            signals += [random_start(whitened, rng) for _ in range(starts - 2)]
        # Marching from a fitted band 7 starts close, and steps cost most up there.
        rounds = _SHORT if quick or level > _LEVELS[-1] else _LONG
        candidates = sorted((descend(misfit, s, rounds) for s in signals), key=lambda c: c.misfit)
    return candidates[0]


def polished(moments: WhitenedMoments, signal: np.ndarray) -> np.ndarray:
    """Where a short descent takes an `(H, R)` signal."""
    return descend(_misfit_of(moments), moments.whiten(signal), _SHORT).signal


def _misfit_of(moments: WhitenedMoments) -> Misfit:
    return MomentMisfit(moments) if moments.moments.transfer is None else WedgeMisfit(moments)
