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
from trials import Trial, signal_of, solve_with_given_bands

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
    truth, totals = signal_of(coef), [0.0] * plan.trials
    counts, errors = [0], [np.inf]
    while errors[-1] > plan.scaling_error:
        if counts[-1] > _GIVE_UP * plan.scaling_budget:
            return np.inf
        n = max(plan.scaling.n, round(_STEP * counts[-1]))
        more = replace(plan.scaling, n=n - counts[-1], paper_snr=snr)
        totals = [
            total + more.n * Trial(coef, more, (method,), next(seeds), plan.threads).moment(method)
            for total in totals
        ]
        estimates = [solve_with_given_bands(method, total / n, truth) for total in totals]
        counts.append(n)
        errors.append(
            np.mean([protocol.error_in_place(x, truth, protocol.GIVEN_BANDS) for x in estimates])
        )
    if len(counts) == 2:
        return counts[-1]
    last_errors, last_counts = np.log(errors[:-3:-1]), np.log(counts[:-3:-1])
    return float(np.exp(np.interp(np.log(plan.scaling_error), last_errors, last_counts)))
