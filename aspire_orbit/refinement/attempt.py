"""The whole refinement for one diameter: the search, the rounds, and the last checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from os import PathLike

import numpy as np

from aspire_orbit.checkpoint import Stages
from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.average import Average
from aspire_orbit.refinement.climb import with_energy
from aspire_orbit.refinement.confirmation import needs_repeating, repeat
from aspire_orbit.refinement.contest import Trial
from aspire_orbit.refinement.discovery import FIRST_ENERGY, Discovery, Explorer, Findings, Support
from aspire_orbit.refinement.first_map import FirstMap
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.normals import describe_normals
from aspire_orbit.refinement.peaks import Peaks
from aspire_orbit.refinement.plan import Plan
from aspire_orbit.refinement.pool import Pool
from aspire_orbit.refinement.priors import FEATURE_BANDS, Guides
from aspire_orbit.refinement.result import Class, Poses, Refined
from aspire_orbit.refinement.rounds import Round
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.refinement.symmetries import suggested_symmetry
from aspire_orbit.refinement.targets import half_targets, search_targets, useful_radius
from aspire_orbit.refinement.update import with_shares
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

_MOST_IN_POOL = 6144  # About 400 MB.
# Many particles make up for faint ones, and then it takes many to judge a map. So a 25th of the
# set is held back, within these limits, but never more than an eighth of the pool.
_USUALLY_HELD_BACK, _MOST_HELD_BACK = 96, 384
_WORTHWHILE_REACH = 1.15  # Times the last shell that poses were fitted to, for another round.
_MOST_ROUNDS = 4  # Over all particles. Two are usual, as each must reach finer shells.
_SURE = 0.9  # A mean probability of the best pose, above which a second round changes little.
_FEWEST_BELIEVED = 0.05  # If fewer picks fit, all are averaged: there must be a map to show.
_SHARP = 1.2  # Radians of phase that the poses' errors make at the useful shell, at the rim.


@dataclass
class Request:
    """What is to be refined, and where."""

    source: VolumeSource
    first_map: FirstMap
    plan: Plan
    checkpoint: str | PathLike[str] | None
    workers: Workers
    excluded: Mapping[int, str] = field(default_factory=dict)
    """By position, why a particle must not be used."""


class Attempt:
    """One refinement in a ball of `diameter` voxels. Each stage is kept in `stages`."""

    def __init__(self, job: Request, diameter: float, stages: Stages) -> None:
        source, plan = job.source, job.plan
        self._job, self._source, self._plan, self._stages = job, source, plan, stages
        self._use(Setting(diameter, diameter))
        facts, self._guides = source.facts, Guides.none(source.n)
        self._listed_shifts = facts.shifts / (source.L * (source.pixel_size or 1))
        if plan.poses == "local":
            self._guides = replace(
                self._guides, rotations=facts.rotations, shifts=self._listed_shifts
            )
        elif plan.poses == "search":
            self._guides = replace(self._guides, normals=facts.normals)
        self._positions = np.setdiff1d(np.arange(source.n), [*job.excluded])

    def _use(self, setting: Setting) -> None:
        first, self._setting = self._job.first_map, setting
        self._observer, self._frame = setting.build(
            self._source, first.measurement, first.is_inverted
        )

    def run(self) -> Refined:
        """Finds the maps from a pool of particles, and then poses them all, for as many rounds as
        that sharpens the maps.
        """
        if self._plan.poses == "keep":
            return self._keep()
        discovery = Discovery.from_arrays(
            self._stages.get("search", lambda: self._discover().to_arrays())
        )
        findings, model = discovery.findings, discovery.model
        diameter, smallest, sample = findings.setting
        if sample:
            self._use(Setting(diameter, smallest, tuple(sample)))
        self._frame = frame = replace(self._frame, reach=findings.reach)
        normals = self._guides.normals if findings.uses_normals else None
        self._guides = replace(self._guides, gains=discovery.gains, normals=normals)
        tomograms = self._source.facts.tomograms[self._positions]
        self._positions = self._positions[~np.isin(tomograms, findings.mirrored_tomograms)]

        peaks = Peaks.unknown(self._source.n, len(model))
        targets = search_targets(frame, discovery)
        plan = Round(self._observer, frame, model, targets, discovery.junk, findings.handicap)
        fitted = frame.radius
        for number in range(1, _MOST_ROUNDS + 1):
            peaks, averages = self._round(plan, peaks, f"round {number}")
            used = peaks[np.isfinite(peaks.evidence).any(1)]
            model = with_shares(model, used.evidence, used.background)
            findings.rounds.append(_describe_round(frame, model, used, averages))
            if used.probabilities(model).sum() < _FEWEST_BELIEVED * len(used.background):
                everything = Round(self._observer, frame, model, takes_all=True)
                peaks, averages = self._round(everything, peaks, "all picks")
                break
            radius = useful_radius(frame, averages)
            if not _would_gain(frame, model, used, radius, fitted, number):
                break
            fitted = radius
            targets = half_targets(
                frame, model, averages, used.probabilities(model).sum((0, 2)), radius
            )
            plan = Round(self._observer, frame, model, targets)
        return self._finish(model, peaks, averages, findings)

    def _keep(self) -> Refined:
        """The average of the particles in their listed poses."""
        model = replace(self._blank_model(), symmetries=np.array(self._plan.symmetries, "U4"))
        peaks, averages = self._round(
            Round(self._observer, self._frame, model), self._listed(), "listed"
        )
        model = replace(model, signals=self._frame.basis.signal_of(averages[0].map)[None])
        return self._finish(model, peaks, averages, Findings([Support()], winner="listed poses"))

    def _blank_model(self) -> Model:
        return Model.of(
            np.zeros(self._frame.basis.layout.count), self._frame.diameter / self._source.L
        )

    def _listed(self) -> Peaks:
        rotations = self._source.facts.rotations
        assert rotations is not None
        return Peaks.given(rotations, self._listed_shifts * (self._guides.shifts is None))

    def _trial(self, tick: Callable[[int], object], guides: Guides) -> Trial:
        """A random sample of the particles: some for the starts to use, and some to judge them."""
        order = np.random.default_rng(self._plan.seed).permutation(self._positions)[:_MOST_IN_POOL]
        most = np.clip(len(self._positions) // 25, _USUALLY_HELD_BACK, _MOST_HELD_BACK)
        held = int(np.clip(len(order) // 8, min(8, len(order) // 2), most))
        pool = Pool(self._source, self._setting, (self._observer, self._frame), order, guides)
        return Trial(pool, order[held:], order[:held], self._job.workers.local, tick)

    def _discover(self) -> Discovery:
        """The search: from the references, from the listed poses' average, or from nothing."""
        job, measurement = self._job, self._job.first_map.measurement
        given = [-v if measurement and measurement.is_dark else v for v in self._plan.references]
        if self._plan.poses == "local" and not given:
            plan = Round(self._observer, self._frame, self._blank_model())
            given = [self._round(plan, self._listed(), "listed")[1][0].map]
        with job.workers.bar("Search", None, " particles") as bar:
            explorer = Explorer(self._trial(bar.update, self._guides), self._plan, job.workers)
            return explorer.discover(self._moment_model, given, job.first_map.has_signal())

    def _moment_model(self) -> Model:
        """The first start: the moments' map, with their distribution as the prior on rotations."""
        frame, (volume, bands) = self._frame, self._job.first_map.solve(self._plan.seed)
        signal = with_energy(frame, frame.basis.signal_of(volume), FIRST_ENERGY)
        means = np.zeros(len(FEATURE_BANDS))
        known = np.concatenate([np.zeros(0), *(band.ravel() for band in bands[1:])])[: len(means)]
        means[: len(known)] = known
        model = replace(self._blank_model(), signals=signal[None])
        return replace(
            model, rotation_means=means[None], rotation_counts=np.array([self._source.n / 4])
        )

    def _round(self, plan: Round, peaks: Peaks, name: str) -> tuple[Peaks, list[Average]]:
        """The poses after one round, and each class's maps. `name` is its checkpoint's."""

        def compute() -> dict[str, np.ndarray]:
            found = Peaks.unknown(self._source.n, len(plan.model))
            found[self._positions] = peaks[self._positions]
            label = f"Poses and map, {name}"
            sums = plan.run(
                self._source, self._positions, self._guides, found, self._job.workers, label
            )
            return vars(found) | {"sums": sums}

        saved = self._stages.get(name, compute)
        average = partial(
            Average.of,
            plan.lattice,
            diameter=self._frame.diameter,
            may_move=self._plan.is_from_nothing,
            may_grow=not self._plan.diameter,
        )
        averages = [
            average(sums=sums, group=plan.model.group(k)) for k, sums in enumerate(saved["sums"])
        ]
        return Peaks(*(saved[each.name] for each in fields(Peaks))), averages

    def _finish(
        self, model: Model, peaks: Peaks, averages: list[Average], findings: Findings
    ) -> Refined:
        """Orders the classes by size, and runs further starts if the verdict needs them."""
        frame, order = self._frame, np.argsort(-model.shares, kind="stable")
        if self._guides.shifts is not None:
            peaks = replace(peaks, shifts=peaks.shifts + self._guides.shifts[:, None, None])
        centres = np.array([average.centre for average in averages])
        classes = [
            Class(
                averages[k],
                findings.supports[k],
                str(model.symmetries[k]),
                suggested_symmetry(frame, model.signals[k])
                if model.symmetries[k] == "C1"
                else None,
                describe_normals(model.normal_shares[k]) if findings.uses_normals else None,
            )
            for k in order
        ]
        if needs_repeating(frame, model, classes, not self._plan.is_from_nothing):
            normals = self._guides.normals if findings.uses_normals else None
            with self._job.workers.bar("Checking", None, " particles") as bar:
                guides = replace(Guides.none(self._source.n), normals=normals)
                trial, supports = self._trial(bar.update, guides), [c.support for c in classes]
                starts = repeat(trial, model[order], supports, self._plan.seed)
            findings.starts += [
                entry.describe() | {"start": f"check {number}"}
                for number, entry in enumerate(starts, 1)
            ]
        poses = Poses.of(peaks, model, centres, order, frame.size)
        sigma = model.shift_sigma * frame.size
        return Refined(
            classes, poses, findings, self._observer.unit, frame.diameter, frame.radius, sigma
        )


def _would_gain(
    frame: Frame, model: Model, peaks: Peaks, radius: int, used: float, rounds: int
) -> bool:
    """Whether the half maps reach past what the poses were fitted to, and the poses need that."""
    if radius < frame.radius or (rounds > 1 and radius < _WORTHWHILE_REACH * used):
        return False
    probabilities = peaks.probabilities(model)
    best, members = probabilities.max((1, 2)), probabilities.sum((1, 2)) + 1e-12
    error = np.sqrt(np.average(peaks.turn_variances, weights=members))
    blur = error * np.pi * radius * frame.diameter / frame.size
    return bool(blur > _SHARP or (rounds == 1 and np.average(best, weights=members) < _SURE))


def _describe_round(
    frame: Frame, model: Model, peaks: Peaks, averages: list[Average]
) -> dict[str, float]:
    """An entry of `rounds` in `summary.json`."""
    return {
        "particles": len(peaks.background),
        "ell_max": frame.basis.layout.ell_max,
        "log_likelihood": float(
            model.responsibilities(peaks.evidence, np.maximum(peaks.background, -1e3))[1].mean()
        ),
        "confidence": float(peaks.probabilities(model).max((1, 2)).mean()),
        "half_agreement": float(
            np.mean(averages[int(model.shares.argmax())].shape_fsc[2 : frame.radius])
        ),
        "change": 0.0,
    }
