"""The search, the refinement and the last checks, for one diameter of the mask."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from aspire_orbit.checkpoint import Stages
from aspire_orbit.initial_model import tuning as search_tuning
from aspire_orbit.initial_model.confirmation import confirm
from aspire_orbit.initial_model.evidence import Evidence, SearchReport
from aspire_orbit.initial_model.particle_cache import ParticleCache, Progress, Subset, random_split
from aspire_orbit.initial_model.result import InitialModel
from aspire_orbit.initial_model.run import (
    FromListedPoses,
    FromReferences,
    Origin,
    ReferenceFree,
    find_initial_model,
)
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.initial_model.selection import MomentModel
from aspire_orbit.initial_model.starts import MomentStart
from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import shape_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.symmetry import C1, Symmetry
from aspire_orbit.observation.observer import Observer
from aspire_orbit.refinement.alignment import GlobalSearch
from aspire_orbit.refinement.explained_power import explained_share
from aspire_orbit.refinement.matched_filter import score_scatter
from aspire_orbit.refinement.pose_candidates import PoseCandidates
from aspire_orbit.refinement.references import References
from aspire_orbit.refinement.run import RefinedModel, Refinement
from aspire_orbit.refinement.tuning import SIGNIFICANT_FSC
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers
from aspire_orbit.workflow.options import Options, PoseMode
from aspire_orbit.workflow.result import Result


@dataclass(frozen=True)
class Inputs:
    """What is to be solved, and by which workers."""

    source: VolumeSource
    moment_start: MomentStart
    options: Options
    workers: Workers
    excluded: Mapping[int, str]
    """By position, why a particle must not be used."""

    def build(self, setup: SearchSetup) -> tuple[Observer, Expectation]:
        return setup.build(
            self.source, self.moment_start.measurement, self.moment_start.is_inverted
        )

    def listed_shifts(self) -> np.ndarray:
        """`(n, 3)` in box lengths."""
        return self.source.facts.shifts / (self.source.L * (self.source.pixel_size or 1))

    def priors(self) -> ParticlePriors:
        """What the list says of each pick, as far as the options use it."""
        facts, flat = self.source.facts, ParticlePriors.flat(self.source.n)
        if self.options.poses is PoseMode.LOCAL:
            return replace(flat, rotations=facts.rotations, shifts=self.listed_shifts())
        return (
            replace(flat, normals=facts.normals) if self.options.poses is PoseMode.SEARCH else flat
        )


def solve(inputs: Inputs, diameter: float, stages: Stages) -> Result:
    """Maps and poses inside a mask of `diameter` voxels. Each stage is kept in `stages`."""
    source, options, setup = inputs.source, inputs.options, SearchSetup(diameter, diameter)
    build = cache(inputs.build)
    observer, expectation = build(setup)
    refinement = Refinement(
        source,
        np.setdiff1d(np.arange(source.n), [*inputs.excluded]),
        observer,
        inputs.priors(),
        stages,
        inputs.workers,
        may_centre=options.is_reference_free,
        may_widen_mask=not options.diameter,
        keeps_junk=options.keep_all,
    )

    def search() -> InitialModel:
        origin = _origin(inputs, refinement, expectation.basis)
        with inputs.workers.bar("Search", None, " particles") as bar:
            subset = _subset(refinement, setup, expectation, options.seed, bar.update)
            return find_initial_model(
                subset, origin, options.classes, options.groups, options.seed, inputs.workers
            )

    if options.poses is PoseMode.KEEP:
        refined = _listed_average(inputs, refinement, expectation.basis, (*options.groups, C1)[0])
        report = SearchReport((Evidence(),), winner="listed poses")
    else:
        initial = InitialModel.from_arrays(
            stages.get("search", lambda: search().to_arrays()), build
        )
        refinement, setup, expectation = (
            _after(initial, refinement),
            initial.setup,
            initial.expectation,
        )
        references = References.from_model(initial.model, initial.overfit)
        first = GlobalSearch(references, expectation, initial.junk, initial.empty_pick_penalty)
        refined = refinement.refine(initial.model, first)
        report = initial.report.with_iterations(refined.iterations)

    if _needs_confirming(refined, report, options):
        priors = replace(ParticlePriors.flat(source.n), normals=refinement.priors.normals)
        with inputs.workers.bar("Checking", None, " particles") as bar:
            unguided = replace(refinement, priors=priors)
            subset = _subset(unguided, setup, expectation, options.seed, bar.update)
            evidence, starts = confirm(subset, refined.model, report.evidence, options.seed)
        report = replace(report, evidence=evidence, starts=report.starts + starts)
    if options.is_reference_free:
        report = _with_explained_shares(report, refinement, refined)
    scatters = [score_scatter(refinement, refined, k) for k in range(len(refined.model))]
    return Result.of(refined, report, scatters, refinement.priors.shifts, refinement.observer.unit)


def _origin(inputs: Inputs, refinement: Refinement, basis: MapBasis) -> Origin:
    """Where the options say that the search starts."""
    start, options = inputs.moment_start, inputs.options
    if options.references:
        is_dark = start.measurement and start.measurement.is_dark
        return FromReferences([-volume if is_dark else volume for volume in options.references])
    if options.poses is PoseMode.LOCAL:
        return FromListedPoses(_listed_average(inputs, refinement, basis, C1).classes[0].map)
    model = MomentModel(start.name, partial(start.model, options.seed, inputs.source.n))
    return ReferenceFree(model, start.has_signal())


def _listed_average(
    inputs: Inputs, refinement: Refinement, basis: MapBasis, symmetry: Symmetry
) -> RefinedModel:
    """The reconstruction from the list's own poses."""
    rotations, is_recentred = inputs.source.facts.rotations, refinement.priors.shifts is not None
    assert rotations is not None
    poses = PoseCandidates.certain(rotations, inputs.listed_shifts() * (not is_recentred))
    blank = Model.initial(basis, np.zeros(basis.layout.count), symmetry)
    refined = refinement.reconstruct(blank, poses)
    average = basis.grid.signal_of(refined.classes[0].map)
    return replace(refined, model=replace(blank, maps=average[None]))


def _subset(
    refinement: Refinement,
    setup: SearchSetup,
    expectation: Expectation,
    seed: int,
    progress: Progress,
) -> Subset:
    """A random subset of the particles that a refinement may use."""
    groups = refinement.source.groups()
    order, held = random_split(refinement.positions, groups, seed, expectation.is_flat)
    cache = ParticleCache(
        refinement.source, setup, refinement.observer, expectation, order, refinement.priors
    )
    return Subset(cache, order[held:], order[:held], refinement.workers.local, progress)


def _after(initial: InitialModel, refinement: Refinement) -> Refinement:
    """The refinement with what the search learned: noise, scales, normals and hands."""
    report, positions = initial.report, refinement.positions
    is_mirrored = np.isin(refinement.source.facts.tomograms[positions], report.mirrored_tomograms)
    normals = refinement.priors.normals if report.uses_normals else None
    priors = replace(refinement.priors, scales=initial.scales, normals=normals)
    return replace(
        refinement, positions=positions[~is_mirrored], observer=initial.observer, priors=priors
    )


def _with_explained_shares(
    report: SearchReport, refinement: Refinement, refined: RefinedModel
) -> SearchReport:
    """For each class whose half maps cannot be tested past the search's resolution."""
    evidence = [*report.evidence]
    for k, maps in enumerate(refined.classes):
        if maps.fsc_score_past(refined.model.basis.resolution) is None:
            evidence[k] = replace(evidence[k], explained=explained_share(refinement, refined, k))
    return replace(report, evidence=tuple(evidence))


def _needs_confirming(refined: RefinedModel, report: SearchReport, options: Options) -> bool:
    """Whether a separate start that reached the same map would change the verdict.

    Faint particles are spared it if their half maps agree past the search's resolution.
    """
    model = refined.model
    scores = (maps.fsc_score_past(model.basis.resolution) for maps in refined.classes)
    halves_agree = all((score or 0) >= SIGNIFICANT_FSC for score in scores)
    if not options.is_reference_free:
        is_faint = all(shape_snr(model.basis, x) < search_tuning.STRONG_SNR for x in model.maps)
        return not (halves_agree and is_faint)
    first = report.evidence[0]
    is_promising = first.is_sound and (first.held_back_gain or 0) >= search_tuning.MIN_GAIN
    is_open = (first.agreement or 0) < search_tuning.SAME_START and not first.has_rival
    return len(model) == 1 and is_promising and is_open and not halves_agree
