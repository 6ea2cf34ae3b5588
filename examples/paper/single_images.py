"""When the scheme that the paper proposes for single images succeeds."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import numpy as np
from image_trials import Problem
from maps import Map
from settings import Plan


def ranks(maps: dict[str, Map], plan: Plan) -> list[dict]:
    """For each band limit, with as many bands in the views as in the map."""
    settings = (replace(plan.images, ell_max=band, view_bands=band) for band in plan.rank_bands)
    return [
        {"ell_max": setting.ell_max}
        | Problem(maps["ribosome"].voxels, setting, np.random.default_rng(0)).ranks()
        for setting in settings
    ]


def successes(maps: dict[str, Map], plan: Plan) -> list[dict]:
    """Each trial has the same views in all settings."""

    def trials(changes: dict) -> dict:
        setting = replace(plan.images, **changes)
        problems = (
            Problem(maps["ribosome"].voxels, setting, np.random.default_rng(trial))
            for trial in range(plan.image_trials)
        )
        errors = [problem.errors(plan.image_starts) for problem in problems]
        return {"setting": asdict(setting), "trials": errors}

    with ThreadPoolExecutor(plan.threads or os.cpu_count()) as pool:
        return list(pool.map(trials, plan.image_changes))
