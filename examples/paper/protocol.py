"""THE PAPER'S PROTOCOL: bands 0 and 1 are set to the truth, which no user has.

The solvers are plain, unweighted least squares, and their error needs no search over rotations.
No other solver in this folder sees the truth. Signals are `(H, R)` arrays.
"""

import numpy as np
from aspire.basis import Coef

from aspire_orbit import FrequencyMarchingReconstructor, SecondMomentSource, SteerableFBBasis3D

GIVEN_BANDS = 2


def signal_of(coef: Coef) -> np.ndarray:
    """`(H, R)`: every band has all its shells at the sizes used here."""
    return coef.asnumpy().reshape(-1, coef.basis.shells).astype(float)


def march_second_moment(moments: SecondMomentSource, truth: Coef) -> tuple[np.ndarray, dict]:
    """Algorithm 1 as printed: the signal, and the condition numbers of its systems by band."""
    steps = FrequencyMarchingReconstructor(moments, known=truth, as_printed=True).steps
    solved = {band: step.signal for band, step in steps.items() if step.signal}
    bands = [signal_of(truth)[: GIVEN_BANDS**2], *(system.solution for system in solved.values())]
    return np.concatenate(bands), {
        "signal": {band: system.condition_number for band, system in solved.items()},
        "distribution": {band: step.distribution.condition_number for band, step in steps.items()},
    }


def march_signal_first(moments: SecondMomentSource, truth: Coef) -> tuple[np.ndarray, dict]:
    """The same in another order: X_ℓ before P_ℓ, whose system then has the rows with band ℓ too.

    Algorithm 1 uses those rows for a known band, so each band is handed back once it is solved.
    """
    signal, of_signal, of_distribution = signal_of(truth)[: GIVEN_BANDS**2], {}, {}
    for band in range(1, truth.basis.ell_max + 1):
        known = Coef(_basis_up_to(moments, band), signal.ravel())
        steps = FrequencyMarchingReconstructor(_up_to(moments, band + 1), known, True).steps
        of_distribution[band] = steps[band].distribution.condition_number
        if band < truth.basis.ell_max:
            of_signal[band + 1] = steps[band + 1].signal.condition_number
            signal = np.r_[signal, steps[band + 1].signal.solution]
    return signal, {"signal": of_signal, "distribution": of_distribution}


def error_in_place(estimate: np.ndarray, truth: np.ndarray, first_band: int = 0) -> float:
    """The relative error from one band up, in the frame that the given bands fix."""
    rows = slice(first_band**2, None)
    return float(np.linalg.norm((estimate - truth)[rows]) / np.linalg.norm(truth[rows]))


def _basis_up_to(moments: SecondMomentSource, ell_max: int) -> SteerableFBBasis3D:
    like = moments.basis
    return SteerableFBBasis3D(like.nres, ell_max, like.shells, np.float64, diameter=like.diameter)


def _up_to(moments: SecondMomentSource, ell_max: int) -> SecondMomentSource:
    """The moments of the bands up to `ell_max`. Any that were not measured are zero."""
    basis = _basis_up_to(moments, ell_max)
    kept = min(basis.count, moments.basis.count)
    first = np.pad(moments.first_moment.asnumpy().ravel()[:kept], (0, basis.count - kept))
    second = np.pad(moments.second_moment[:kept, :kept], (0, basis.count - kept))
    return SecondMomentSource.from_moments(first, second, basis, n=moments.n)
