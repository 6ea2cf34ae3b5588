"""Which point group the particles bear out: down through its subgroups, and up from a map."""

import logging
from dataclasses import replace
from functools import partial

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.initial_model.scoring import Score, held_back_score
from aspire_orbit.initial_model.selection import Selection, Start, continued, with_best
from aspire_orbit.initial_model.symmetry_axes import apparent_symmetry, on_symmetry_axes
from aspire_orbit.likelihood.maps import rotated
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.so3.symmetry import embedding, maximal_subgroups
from aspire_orbit.workers import Map

logger = logging.getLogger(__name__)


def relaxed_to_subgroups(selection: Selection, seed: int) -> Selection:
    """Continues a symmetric winner in each of its largest subgroups, for as long as one is better.

    A wrong group gives a map that is reproducible and has a good FSC. Only this shows it up.
    """
    while selection.best.is_sound and (
        names := maximal_subgroups(selection.best.model.symmetries[0].name)
    ):
        best, workers = selection.best, selection.best.subset.workers
        own = best.model.symmetries[0].name  # The control, as more steps alone improve a map.
        with workers.shared() as parallel_map:
            tried = [*workers.map(partial(_relaxed, best, seed, parallel_map), (own, *names))]
        other = max(tried[1:], key=lambda start: start.score.gain)
        if not _is_clearly_better(other.score, tried[0].score, tuning.SYMMETRY_TOLERANCE):
            return with_best(selection, tried, best)
        logger.info("The held-back picks prefer '%s'", other.name)
        selection = with_best(selection, tried, other)
    return selection


def _relaxed(start: Start, seed: int, parallel_map: Map, name: str) -> Start:
    model, subgroup = start.model, Symmetry(name)
    frame = embedding(subgroup.rotations, model.symmetries[0].rotations)
    turned = model.reoriented(rotated(model.basis, model.maps[0], frame.T)[None])
    relaxed = replace(turned, symmetries=(subgroup,))
    label = f"{start.name} continued in {name}"
    return continued(start, label, relaxed, [seed, subgroup.order], parallel_map)


def with_higher_symmetry(subset: Subset, model: Model, k: int, noise: float) -> Model:
    """The model with the largest group that class `k`'s map shows, unless that costs the held-back
    picks likelihood.

    :param noise: The part of the map's `shape_snr` that is noise, which no symmetry holds.
    """
    own, found = (
        model.symmetries[k],
        apparent_symmetry(model, k, tuning.TESTED_SYMMETRY_CORRELATION, noise),
    )
    if found is None or (group := found[0]).order <= own.order:
        return model
    # Both are scored on the axes. Elsewhere the free map would gain from the grid alone, as each of
    # its nearly equal views would meet the grid of shifts at another point.
    on_axes = on_symmetry_axes(model, k, *found)
    plain = model.with_class(k, on_axes, own)
    symmetric = model.with_class(k, group.symmetrise(model.basis.layout, on_axes), group)
    with subset.workers.shared() as parallel_map:
        with_group, without = (held_back_score(subset, m, parallel_map) for m in (symmetric, plain))
    logger.info(
        "Held-back picks gain %.2f in %s and %.2f in %s (%.1f standard errors)",
        *(with_group.gain, group.name, without.gain, own.name, with_group.lead_over(without)),
    )
    is_pseudo = _is_clearly_better(without, with_group, tuning.IMPOSED_SYMMETRY_TOLERANCE)
    return model if is_pseudo else symmetric


def _is_clearly_better(free: Score, symmetric: Score, tolerance: float) -> bool:
    """Whether a map with less symmetry gains more than chance and inexact axes explain."""
    is_large = symmetric.gain < (1 - tolerance) * free.gain
    return is_large and free.lead_over(symmetric) >= tuning.SIGNIFICANT_SCORE
