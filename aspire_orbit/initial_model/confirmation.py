"""Further reference-free starts, for a finished map that no separate start has reached yet."""

from dataclasses import replace

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.budget import free_rounds
from aspire_orbit.initial_model.evidence import Evidence, StartLog
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.initial_model.selection import Start, map_agreement, select_start
from aspire_orbit.likelihood.model import Model

_SEED_OFFSET = 1000  # Gives random numbers that no start of the search has used.


def confirm(
    subset: Subset, model: Model, evidence: tuple[Evidence, ...], seed: int
) -> tuple[tuple[Evidence, ...], tuple[StartLog, ...]]:
    """Runs pairs of random starts, until one reaches a map of the model or two agree on another.

    Gives each class's evidence with what they show, and their logs.
    """
    starts: list[Start] = []
    groups = tuple(group for group in model.symmetries if group.order > 1)
    rounds = free_rounds(subset.cache.expectation.is_flat)[:-1]
    rounds += [tuning.SYMMETRIC_ROUND._replace(groups=(group.name,) * 6) for group in groups[:1]]
    for number, round_ in enumerate(rounds):
        selection = select_start(subset, [seed, _SEED_OFFSET + number], (round_,))
        starts += selection.starts
        sound = [start.model for start in selection.starts if start.is_sound]
        agreements = [
            max(each.agreement or 0.0, 0.0, *(map_agreement(model[[k]], other) for other in sound))
            for k, each in enumerate(evidence)
        ]
        evidence = tuple(
            replace(each, agreement=value) for each, value in zip(evidence, agreements, strict=True)
        )
        if max(agreements) >= tuning.SAME_START:
            break
        if selection.best.is_sound and selection.agreement >= tuning.SAME_START:
            # Another molecule among the rejected picks is no rival.
            is_rival = bool(
                selection.best.score.fraction + model.fractions.sum() > tuning.SAME_PICKS
            )
            evidence = tuple(replace(each, has_rival=is_rival) for each in evidence)
            break
    logs = (replace(start.log(), start=f"check {i}") for i, start in enumerate(starts, 1))
    return evidence, tuple(logs)
