"""The experiments that the paper shows. Each returns its raw figures, ready for JSON."""

from dataclasses import asdict, replace

import numpy as np
import protocol
from aspire.basis import Coef
from maps import Map
from settings import Plan, Setting
from trials import LABELS, TWO_MOMENT_METHODS, Trial

_ORDERS = {"as printed": protocol.march_second_moment, "signal first": protocol.march_signal_first}


def reconstructions(maps: dict[str, Map], plan: Plan) -> dict:
    """The paper's two, one at its band limit, and one with in-plane uniform rotations."""
    base = plan.reconstruction
    cases = {
        "ribosome": ("ribosome", base),
        "trpv1": ("trpv1", base),
        "detailed": ("detailed", replace(base, ell_max=plan.detailed_ell_max)),
        "inplane": ("ribosome", replace(base, rotations="inplane")),
    }
    results = {}
    for case, (role, setting) in cases.items():
        if role in maps:
            coef = maps[role].expand(setting)
            errors, sections = _repeat(coef, setting, TWO_MOMENT_METHODS, plan, sections=True)
            results[case] = {"map": maps[role].name, **errors, "sections": sections}
    return results


def conditions(maps: dict[str, Map], plan: Plan) -> list[dict]:
    """The condition numbers that Algorithm 1 meets in one noisy run, in both orders of solving."""
    results = []
    for role in (role for role in ("ribosome", "trpv1") if role in maps):
        orders = {order: {} for order in _ORDERS}
        for shells in plan.table_shells:
            setting = replace(plan.reconstruction, shells=shells)
            trial = Trial(maps[role].expand(setting), setting, ("second",), 0, plan.threads)
            for order, runs in orders.items():
                estimate, numbers = _ORDERS[order](trial.moments, trial.coef)
                runs[shells] = {**numbers, "error": protocol.error_in_place(estimate, trial.truth)}
        results += [
            {"role": role, "map": maps[role].name, "order": order, "shells": runs}
            for order, runs in orders.items()
        ]
    return results


def sweep(name: str, maps: dict[str, Map], plan: Plan) -> list[dict]:
    """Every method's errors at each value of one of `Plan.sweeps`."""
    coef = maps["ribosome"].expand(plan.sweep)
    return [
        {"value": value, **_repeat(coef, setting, tuple(LABELS), plan)[0]}
        for value, setting in plan.sweeps()[name].items()
    ]


def _repeat(
    coef: Coef, setting: Setting, methods: tuple[str, ...], plan: Plan, sections: bool = False
) -> tuple[dict, dict]:
    """The errors of all trials, and on request the central sections of the first."""
    errors, pictures = {method: [] for method in methods}, {}
    for seed in range(plan.trials):
        trial = Trial(coef, setting, methods, seed, plan.threads)
        estimates = {method: trial.estimate(method) for method in methods}
        for method, estimate in estimates.items():
            errors[method].append(protocol.error_in_place(estimate, trial.truth))
        if sections and seed == 0:
            sample = trial.simulation[:1].coefs().asnumpy()
            signals = {"one sample": sample, **estimates, "truth": trial.truth}
            pictures = {name: _section(coef, signal) for name, signal in signals.items()}
    return {"setting": asdict(setting), "errors": errors}, pictures


def _section(like: Coef, signal: np.ndarray) -> list:
    voxels = Coef(like.basis, signal.ravel().astype(like.dtype)).evaluate().asnumpy()[0]
    return voxels[:, len(voxels) // 2].tolist()
