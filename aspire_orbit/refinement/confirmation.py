"""Further starts from nothing, for a finished map that lacks evidence."""

import numpy as np

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.alignment import likeness
from aspire_orbit.refinement.average import CONFIRMED
from aspire_orbit.refinement.climb import energy_of
from aspire_orbit.refinement.contest import AGREED, FULL_BUDGET, LEAST_GAIN, Entry, Trial
from aspire_orbit.refinement.discovery import Support
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.result import Class

_STRONG = 60.0  # An energy at which particles would hold a wrong map still too.
_SAME_PICKS = 1.2  # Two maps whose shares add up to this claim the same particles.
_OWN_STREAM = 1000  # Of random numbers, which no start of the search has used.


def needs_repeating(frame: Frame, model: Model, classes: list[Class], is_given: bool) -> bool:
    """Whether a start that arrived at the same map would change the verdict.

    Faint particles are spared it if the shells past the search's vouch for the map.
    """
    reaches_on = all(each.average.beyond(frame.radius) >= CONFIRMED for each in classes)
    if is_given:
        return not (reaches_on and all(energy_of(frame, x) < _STRONG for x in model.signals))
    support = classes[0].support
    is_promising = support.is_sound and support.held_back_gain >= LEAST_GAIN
    is_open = (support.agreement or 0) < AGREED and not support.has_rival
    return len(classes) == 1 and is_promising and is_open and not reaches_on


def repeat(trial: Trial, model: Model, supports: list[Support], seed: int) -> list[Entry]:
    """Pairs of random starts, until one arrives at a map of the model or two agree on another.

    Each class's support takes what they show.
    """
    frame, entries = trial.pool.frame, []
    for number, effort in enumerate(FULL_BUDGET[:-1]):
        contest = trial.contest([seed, _OWN_STREAM + number], (effort,))
        entries += contest.entries
        sound = [entry.climb.model.signals[0] for entry in contest.entries if entry.is_sound]
        for each, signal in zip(supports, model.signals, strict=True):
            matches = [likeness(frame, other, signal, AGREED) for other in sound]
            each.agreement = float(np.max([each.agreement or 0, *matches]))
        if any((each.agreement or 0) >= AGREED for each in supports):
            break
        if contest.best.is_sound and contest.agreement >= AGREED:
            # Another molecule among the rejected picks is no rival.
            for each in supports:
                each.has_rival = bool(contest.best.share + model.shares.sum() > _SAME_PICKS)
            break
    return entries
