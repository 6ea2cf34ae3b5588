"""How the number of samples needed for a fixed error grows with the noise.

Nothing is extrapolated: at each noise level, samples are added until the error is reached. The
basis is small so that noise which swamps the signal stays affordable.
"""

from dataclasses import asdict, replace
from itertools import count

import numpy as np
import protocol
from aspire.basis import Coef
from maps import Map
from settings import Plan
from third_moment import bispectrum_of, march_third_moment
from trials import Trial

from aspire_orbit import SecondMomentSource

_STEP = 2**0.5  # Between noise levels, and between sample counts.
_GIVE_UP = 16  # Times the budget, for a map that a method cannot solve.


def scaling(maps: dict[str, Map], plan: Plan) -> dict:
    coef, seeds = maps["ribosome"].expand(plan.scaling), count()
    curves = {}
    for method in ("second", "third"):
        curve = curves[method] = {"paper_snr": [], "n": []}
        snr, needed = plan.scaling.paper_snr, 0.0
        while needed < plan.scaling_budget:
            needed = _samples_needed(coef, method, snr, plan, seeds)
            if plan.scaling.n < needed < np.inf:
                curve["paper_snr"].append(snr)
                curve["n"].append(needed)
            snr /= _STEP
    return {"setting": asdict(plan.scaling), "error": plan.scaling_error, "curves": curves}


def _samples_needed(coef: Coef, method: str, snr: float, plan: Plan, seeds: count) -> float:
    """Where the trials' mean error in the unknown bands first falls to the target."""
    truth, totals = protocol.signal_of(coef), [0.0] * plan.trials
    counts, errors = [0], [np.inf]
    while errors[-1] > plan.scaling_error:
        if counts[-1] > _GIVE_UP * plan.scaling_budget:
            return np.inf
        n = max(plan.scaling.n, round(_STEP * counts[-1]))
        more = replace(plan.scaling, n=n - counts[-1], paper_snr=snr)
        totals = [
            total + more.n * _mean(Trial(coef, more, (method,), next(seeds), plan.threads), method)
            for total in totals
        ]
        estimates = [_solve(method, total / n, n, coef) for total in totals]
        counts.append(n)
        errors.append(
            np.mean([protocol.error_in_place(x, truth, protocol.GIVEN_BANDS) for x in estimates])
        )
    if len(counts) == 2:
        return counts[-1]
    last_errors, last_counts = np.log(errors[:-3:-1]), np.log(counts[:-3:-1])
    return float(np.exp(np.interp(np.log(plan.scaling_error), last_errors, last_counts)))


def _mean(trial: Trial, method: str) -> np.ndarray:
    """What the method reads, as one array that can be averaged over trials."""
    if method == "third":
        return bispectrum_of(trial.moments)
    return np.vstack([trial.moments.first_moment.asnumpy(), trial.moments.second_moment])


def _solve(method: str, mean: np.ndarray, n: int, truth: Coef) -> np.ndarray:
    if method == "third":
        return march_third_moment(mean, protocol.signal_of(truth))
    moments = SecondMomentSource.from_moments(mean[0], mean[1:], truth.basis, n=n)
    return protocol.march_second_moment(moments, truth)[0]
