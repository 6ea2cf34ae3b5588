"""The stages of the search in their order. Each takes a `SearchState` and returns the next."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.budget import all_rounds
from aspire_orbit.initial_model.classification import (
    NewMolecule,
    add_class,
    is_copy,
    second_molecule_fraction,
)
from aspire_orbit.initial_model.em import EMResult, run_em
from aspire_orbit.initial_model.evidence import Evidence, SearchReport
from aspire_orbit.initial_model.handedness import other_hand, tomogram_hands
from aspire_orbit.initial_model.membrane_normals import aligned_with_normals, normals_fit
from aspire_orbit.initial_model.particle_cache import Subset
from aspire_orbit.initial_model.point_groups import relaxed_to_subgroups, with_higher_symmetry
from aspire_orbit.initial_model.residuals import empty_pick_penalty
from aspire_orbit.initial_model.result import InitialModel
from aspire_orbit.initial_model.scoring import held_back_score, standard_score
from aspire_orbit.initial_model.selection import MomentModel, moments_correlation, select_start
from aspire_orbit.initial_model.starts import expanded, given_start
from aspire_orbit.initial_model.symmetry_axes import (
    in_mean_orientation,
    signal_per_pick,
    with_symmetries,
)
from aspire_orbit.likelihood.maps import shape_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.symmetry import C1, Symmetry
from aspire_orbit.workers import Workers

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReferenceFree:
    """The search starts from the moments' map and from random ones."""

    moment_model: MomentModel
    has_signal: bool
    """Whether the moments show any. If not, only one pair of starts is run."""


@dataclass(frozen=True)
class FromReferences:
    """The search starts from the user's `(L, L, L)` maps, which also serve as priors."""

    volumes: Sequence[np.ndarray]


@dataclass(frozen=True)
class FromListedPoses:
    """The search starts from the `(L, L, L)` average of the particles in the list's poses."""

    volume: np.ndarray


Origin = ReferenceFree | FromReferences | FromListedPoses


@dataclass(frozen=True)
class SearchState:
    """The model so far, and what has been learned on the way to it."""

    subset: Subset
    fit: EMResult
    report: SearchReport
    origin: Origin
    references: np.ndarray | None = None
    """`(K, count)` the means of the maps' priors."""

    def refitted(self, model: Model) -> "SearchState":
        """After EM from `model`."""
        subset = replace(self.subset, cache=self.fit.cache)
        if not isinstance(self.origin, ReferenceFree):
            subset = replace(subset, training=subset.everything)  # No start is left to be judged.
        applies = self.references is not None and self.references.shape == model.maps.shape
        return self.with_fit(run_em(subset, model, self.references if applies else None))

    def with_fit(self, fit: EMResult) -> "SearchState":
        return replace(self, fit=fit, report=self.report.with_iterations(fit.iterations))

    def reporting(self, **changes: object) -> "SearchState":
        return replace(self, report=replace(self.report, **changes))  # type: ignore[arg-type]


def find_initial_model(
    subset: Subset,
    origin: Origin,
    classes: int,
    symmetries: tuple[Symmetry, ...],
    seed: int,
    workers: Workers,
) -> InitialModel:
    """The maps that a subset of the particles holds, at the resolution of the search.

    :param symmetries: One for all classes, or one for each. With none, the particles decide.
    :param workers: For the work that reads particles anew. They may be a cluster.
    """
    is_local = subset.cache.priors.rotations is not None
    report = SearchReport(uses_normals=not is_local and normals_fit(subset.cache))
    if not report.uses_normals:
        subset = replace(subset, cache=subset.cache.with_priors(normals=None))
    if isinstance(origin, ReferenceFree):
        state = _reference_free(subset, origin, report, symmetries, seed)
    else:
        state = _from_given_maps(subset, origin, report)
    if state.report.evidence[0].is_sound:
        if not (is_local or subset.cache.expectation.is_flat):
            state = _in_one_hand(state, workers)
        state = _with_classes(state, classes, seed)
        if isinstance(origin, ReferenceFree) and not symmetries:
            state = _with_apparent_symmetries(state)
    if symmetries and {*symmetries, *state.fit.model.symmetries} != {C1}:
        state = _with_symmetries(state, symmetries)
    return _finished(state)


def _reference_free(
    subset: Subset,
    origin: ReferenceFree,
    report: SearchReport,
    symmetries: tuple[Symmetry, ...],
    seed: int,
) -> SearchState:
    """The best of the starts, after EM."""
    is_flat = subset.cache.expectation.is_flat
    rounds = all_rounds(is_flat, symmetries)[: None if origin.has_signal else 1]
    selection = relaxed_to_subgroups(
        select_start(subset, [seed], rounds, origin.moment_model, symmetries), seed
    )
    best, logs = selection.best, tuple(start.log() for start in selection.starts)
    report = replace(report, evidence=(selection.evidence(),), winner=best.name, starts=logs)
    report = replace(report, moments_correlation=moments_correlation(selection))
    subset, model = best.subset, best.model
    if not best.is_sound:
        return SearchState(subset, run_em(subset, model, max_iterations=1), report, origin)
    if is_flat and not symmetries:
        # Images have no hand to test first, and symmetry makes all that follows cheap.
        model = with_higher_symmetry(subset, model, 0, best.sgd.noise)
    fit = run_em(subset, model)
    state = SearchState(subset, fit, report.with_iterations(fit.iterations), origin)
    if not best.sgd.fixes_poses:
        state = _without_empty_shells(state)
    if report.uses_normals and (upright := aligned_with_normals(state.fit)):
        return state.refitted(upright)
    return state


def _without_empty_shells(state: SearchState) -> SearchState:
    """At the coarsest resolution that keeps nearly all of the map's gain on the held-back picks."""
    model, subset = state.fit.model, replace(state.subset, cache=state.fit.cache)
    if model.basis.resolution <= model.basis.coarse:
        return state
    with subset.workers.shared() as parallel_map:
        needed = (1 - tuning.USEFUL_GAIN) * held_back_score(subset, model, parallel_map).gain
        while (shell := int(model.basis.resolution / tuning.RESOLUTION_STEP)) > model.basis.coarse:
            if held_back_score(subset, model.at(shell), parallel_map).gain < needed:
                break
            model = model.at(shell)
    return state if model is state.fit.model else state.refitted(model)


def _from_given_maps(
    subset: Subset, origin: FromReferences | FromListedPoses, report: SearchReport
) -> SearchState:
    """One class for each map, less those that end empty or as copies of another."""
    basis, are_references = subset.cache.expectation.basis, isinstance(origin, FromReferences)
    whole, subset = subset, replace(subset, training=subset.everything)
    volumes = origin.volumes if isinstance(origin, FromReferences) else [origin.volume]
    maps = np.array([expanded(basis, volume) for volume in volumes])
    inverted = [k for k, x in enumerate(maps) if are_references and _fits_inverted(subset, x)]
    maps[inverted] *= -1
    fit = run_em(subset, given_start(basis, maps), maps if are_references else None)
    while (model := fit.model).basis.resolution < basis.limit and _is_too_coarse(fit):
        model = model.at(int(np.ceil(tuning.RESOLUTION_STEP * model.basis.resolution)))
        maps = np.array([expanded(model.basis, volume) for volume in volumes])
        maps[inverted] *= -1
        report = report.with_iterations(fit.iterations)
        fit = run_em(replace(subset, cache=fit.cache), model, maps if are_references else None)
    members = fit.last.sums.members
    is_filled = members > min(10, members.max() / 2)
    kept = [k for k in range(len(maps)) if is_filled[k] and not is_copy(fit, k)] or [0]
    report = replace(
        report.with_iterations(fit.iterations),
        winner="reference" if are_references else "listed poses",
        evidence=tuple(Evidence(reference=k if are_references else None) for k in kept),
        inverted_references=tuple(inverted),
        dropped_references=len(maps) - len(kept),
    )
    state = SearchState(whole, fit, report, origin, maps[kept] if are_references else None)
    return state.refitted(fit.model[kept]) if report.dropped_references else state


def _is_too_coarse(fit: EMResult) -> bool:
    """Whether the particles accept the maps, but none of those is strong enough to fix a pose."""
    snrs = [shape_snr(fit.model.basis, x) for x in fit.model.maps]
    return fit.model.fractions.sum() > tuning.MIN_ACCEPTED and max(snrs) < tuning.ENOUGH_SNR


def _fits_inverted(subset: Subset, coefficients: np.ndarray) -> bool:
    """Whether the particles prefer a map's negative. Its look alone does not tell its contrast."""
    both = given_start(subset.cache.expectation.basis, np.array([coefficients, -coefficients]))
    sample = subset.training[: tuning.CONTRAST_SAMPLE]
    found = subset.cache.expect(both, sample, tuning.SCORING_SHIFTS, subset.workers)
    as_given, inverted = np.logaddexp(found.posterior.log_likelihoods, 0).T
    score = standard_score(inverted - as_given)
    logger.info("The particles prefer a reference's negative by %.1f standard errors", score)
    return score > tuning.SIGNIFICANT_SCORE


def _in_one_hand(state: SearchState, workers: Workers) -> SearchState:
    """The maps in the hand of most tomograms, made without the particles of the others."""
    whole, tomograms = state.subset, state.subset.cache.source.facts.tomograms
    for _ in range(tuning.HAND_TESTS):
        hands = tomogram_hands(state.fit, whole.everything, workers)
        model, wrong = state.fit.model, hands.mirrored
        if hands.are_most_mirrored and isinstance(state.origin, FromReferences):
            state, wrong = state.reporting(is_reference_mirrored=True), ()
        elif hands.are_most_mirrored:
            model, wrong = other_hand(model), hands.same
        if model is state.fit.model and wrong == state.report.mirrored_tomograms:
            break
        logger.info("%d tomograms have the other hand, and are left out", len(wrong))
        training, held_back = (
            each[~np.isin(tomograms[each], wrong)] for each in (whole.training, whole.held_back)
        )
        held_back = held_back if len(held_back) else training[-2:]
        state = replace(state, subset=replace(whole, training=training, held_back=held_back))
        state = state.reporting(mirrored_tomograms=wrong).refitted(model)
    return state


def _with_classes(state: SearchState, classes: int, seed: int) -> SearchState:
    """Adds classes up to this number. With one, it only tests for a second molecule."""
    if classes == 1:
        fraction = second_molecule_fraction(state.subset, state.fit, seed)
        return state.reporting(second_molecule=fraction)
    while len(state.fit.model) + state.report.dropped_references < classes:
        if not (added := add_class(state.subset, state.fit, seed)):
            break
        evidence = state.report.evidence
        if isinstance(added.origin, NewMolecule):
            new = added.origin.selection.evidence()
        else:
            new = replace(evidence[added.origin], reference=None)
        state = state.with_fit(added.fit).reporting(evidence=(*evidence, new))
    return state


def _with_apparent_symmetries(state: SearchState) -> SearchState:
    """Imposes on each class the group that its map shows, if the particles bear that out."""
    model, evidence = state.fit.model, [*state.report.evidence]
    subset = replace(state.subset, cache=state.fit.cache)
    for k, noise in enumerate(state.fit.map_noise):
        model = with_higher_symmetry(subset, model, k, noise)
        evidence[k] = replace(evidence[k], found_symmetry=model.symmetries[k].name)
    state = state.reporting(evidence=tuple(evidence))
    return state if model is state.fit.model else state.refitted(model)


def _with_symmetries(free: SearchState, symmetries: tuple[Symmetry, ...]) -> SearchState:
    """Imposes the groups, and notes how much of each map's signal is left."""
    may_move = isinstance(free.origin, ReferenceFree)
    state = free.refitted(with_symmetries(free.fit.model, symmetries, may_move))
    fits = signal_per_pick(state.fit) / (signal_per_pick(free.fit) + 1e-30)
    logger.info("Imposing the symmetry keeps %s of the signal", np.round(fits, 2))
    pairs = zip(state.report.evidence, fits.tolist(), strict=True)
    return state.reporting(evidence=tuple(replace(each, symmetry_fit=fit) for each, fit in pairs))


def _finished(state: SearchState) -> InitialModel:
    fit, cache, sums = state.fit, state.fit.cache, state.fit.last.sums
    has_free_frame = isinstance(state.origin, ReferenceFree) and not state.report.uses_normals
    orders = np.array([symmetry.order for symmetry in fit.model.symmetries])
    freedom = fit.model.basis.layout.count / orders
    overfit = sums.count / cache.source.n * freedom / (sums.members + 100)
    return InitialModel(
        in_mean_orientation(fit) if has_free_frame else fit.model,
        fit.junk,
        empty_pick_penalty(fit),
        cache.priors.scales,
        overfit * (not isinstance(state.origin, FromReferences)),
        state.report,
        cache.setup,
        cache.observer,
        cache.expectation,
    )
