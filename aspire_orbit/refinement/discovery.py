"""From a pool of particles to the maps that they hold, at the resolution of the search."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.alignment import turned
from aspire_orbit.refinement.classes import add_class, is_copy, second_share
from aspire_orbit.refinement.climb import energy_of, with_energy
from aspire_orbit.refinement.contest import FULL_BUDGET, Contest, Trial
from aspire_orbit.refinement.hands import Hands, mirror_image
from aspire_orbit.refinement.junk import Junk
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.normals import normals_fit, upright
from aspire_orbit.refinement.plan import Plan
from aspire_orbit.refinement.posterior import DRAWS
from aspire_orbit.refinement.priors import rotation_features, search_grid
from aspire_orbit.refinement.residuals import handicap
from aspire_orbit.refinement.settling import Settled, settle
from aspire_orbit.refinement.symmetries import with_symmetries
from aspire_orbit.workers import Workers

FIRST_ENERGY = 25.0
"""What a first map is scaled to: that of a faint particle. The first step corrects it."""
_PRE_ORIENTED = np.radians(45)  # The median angle to the mean rotation.
_HAND_TRIES = 3  # A map of both hands hides some mirrored tomograms, so the test is repeated.


@dataclass
class Support:
    """What the search says for one map. None where a test was not made."""

    agreement: float | None = None
    """The correlation with the separate start that came nearest."""
    held_back: float | None = None
    """What it adds to the likelihood of the particles held back, in standard errors."""
    held_back_gain: float = 0.0
    has_rival: bool = False
    is_sound: bool = True
    """Whether the start settled, at a map that the particles held back bear out."""
    symmetry_fit: float = 1.0
    """The likelihood with the symmetry imposed, over that without."""
    reference: int | None = None

    @classmethod
    def of(cls, contest: Contest) -> "Support":
        best = contest.best
        return cls(contest.agreement, best.lead, float(best.gain), contest.has_rival, best.is_sound)


@dataclass
class Findings:
    """All of a search that is not an array."""

    supports: list[Support] = field(default_factory=list)
    starts: list[dict[str, Any]] = field(default_factory=list)
    winner: str = ""
    rounds: list[dict[str, float]] = field(default_factory=list)
    setting: tuple[Any, ...] = ()
    reach: int = 0
    uses_normals: bool = False
    mirrored_tomograms: list[int] = field(default_factory=list)
    is_reference_mirrored: bool = False
    merged: int = 0
    """References that came out as the same map as another, or that no particle chose."""
    second_molecule: float | None = None
    """The share of the picks that one more class would take."""
    handicap: float = 0.0
    """What the log-likelihood of an empty pick must be lowered by, for the odds to be fair."""


@dataclass(frozen=True)
class Discovery:
    """What the search hands to the rounds over all particles. `gains` has one for each."""

    model: Model
    junk: Junk
    gains: np.ndarray
    leverage: np.ndarray
    """`(K,)` what a particle's own part in these maps adds to its log-likelihood, on average."""
    findings: Findings

    def to_arrays(self) -> dict[str, Any]:
        arrays = {"gains": self.gains, "leverage": self.leverage}
        findings = json.dumps(asdict(self.findings))
        return self.model.to_arrays() | self.junk.to_arrays() | arrays | {"findings": findings}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Discovery":
        findings = Findings(**(saved := json.loads(str(arrays["findings"]))))
        findings.supports = [Support(**each) for each in saved["supports"]]
        model, junk = Model.from_arrays(arrays), Junk.from_arrays(arrays)
        return cls(model, junk, arrays["gains"], arrays["leverage"], findings)


class Explorer:
    """Carries out the search that a plan asks for. `workers` may be a cluster; the trial's are
    local.
    """

    def __init__(self, trial: Trial, plan: Plan, workers: Workers) -> None:
        self._trial, self._plan, self._workers = trial, plan, workers
        self._findings, self._references = Findings(), np.zeros((0, 0))

    def discover(
        self, first: Callable[[], Model] | None, given: list[np.ndarray], has_signal: bool
    ) -> Discovery:
        """From the maps that are `given`, or else from `first` and from random maps."""
        plan, findings = self._plan, self._findings
        self._check_normals()
        settled = self._from_given(given) if given else self._from_nothing(first, has_signal)
        support = findings.supports[0]
        if support.is_sound:
            settled = self._with_classes(self._in_one_hand(settled))
        if set(plan.symmetries) != {"C1"}:
            settled = self._with_symmetries(settled)
        model, frame = settled.model, settled.pool.frame
        if plan.is_from_nothing and not findings.uses_normals:
            model = _in_natural_frame(frame, settled)
        findings.setting = astuple(settled.pool.setting)
        findings.handicap = handicap(settled)
        findings.reach, members = frame.reach, settled.last.sums.members
        seen = settled.last.sums.count / settled.pool.source.n
        leverage = seen * frame.basis.layout.count / (members + 100) * (not plan.references)
        return Discovery(model, settled.junk, settled.pool.guides.gains, leverage, findings)

    def _settle(self, settled: Settled | None, model: Model) -> Settled:
        """Plain rounds from `model`, on the pool of an earlier result if there is one."""
        trial = self._trial
        references = self._references if self._references.shape == model.signals.shape else None
        pool = settled.pool if settled else trial.pool
        # Where nothing is left to be judged, those held back may help.
        positions = (
            trial.positions
            if self._plan.is_from_nothing
            else np.r_[trial.positions, trial.held_back]
        )
        new = settle(pool, model, positions, references, trial.workers, trial.tick)
        self._findings.rounds += new.rounds
        return new

    def _check_normals(self) -> None:
        """Drops the list's normals unless the particles bear them out."""
        pool = self._trial.pool
        self._findings.uses_normals = pool.guides.rotations is None and normals_fit(pool)
        if not self._findings.uses_normals:
            self._trial = replace(self._trial, pool=pool.guided(replace(pool.guides, normals=None)))

    def _from_nothing(self, first: Callable[[], Model] | None, has_signal: bool) -> Settled:
        """The best of a contest of starts, settled. Data without signal gets one pair only."""
        budget = FULL_BUDGET if has_signal else FULL_BUDGET[:1]
        contest = self._trial.contest([self._plan.seed], budget, first)
        self._findings.starts += [entry.describe() for entry in contest.entries]
        self._findings.winner = contest.best.name
        self._findings.supports.append(Support.of(contest))
        trial, model = self._trial, contest.best.climb.model
        if not contest.best.is_sound:
            return settle(trial.pool, model, trial.positions, None, trial.workers, trial.tick, 1)
        settled = self._settle(None, model)
        if self._findings.uses_normals and (turned_up := upright(settled)):
            return self._settle(settled, turned_up)
        return settled

    def _from_given(self, volumes: list[np.ndarray]) -> Settled:
        """One class for each `(L, L, L)` map, less those that end empty or as copies."""
        frame, findings = self._trial.pool.frame, self._findings
        signals = np.array(
            [with_energy(frame, frame.basis.signal_of(v), FIRST_ENERGY) for v in volumes]
        )
        if self._plan.references:
            self._references = signals
        models = [
            Model.of(x * (frame.basis.layout.band > 0), frame.diameter / frame.size)
            for x in signals
        ]
        model = models[0]
        for other in models[1:]:
            model = model.joined(other)
        settled = self._settle(None, replace(model, shares=model.shares / len(models)))
        is_filled = settled.last.sums.members > min(10, settled.last.sums.members.max() / 2)
        kept = [k for k in range(len(models)) if is_filled[k] and not is_copy(settled, k)] or [0]
        findings.winner = "reference" if self._plan.references else "listed poses"
        findings.supports = [Support(reference=k if self._plan.references else None) for k in kept]
        findings.merged = len(models) - len(kept)
        if findings.merged:
            self._references = self._references[kept]
            settled = self._settle(settled, settled.model[kept])
        return settled

    def _in_one_hand(self, settled: Settled) -> Settled:
        """The maps in the hand of most tomograms, made without the others."""
        trial, findings, source = self._trial, self._findings, settled.pool.source
        if settled.pool.frame.is_flat or self._plan.poses == "local":
            return settled
        every, tomograms = np.r_[trial.positions, trial.held_back], source.facts.tomograms
        for _ in range(_HAND_TRIES):
            hands, model = Hands.of(settled, every, self._workers), settled.model
            wrong = hands.mirrored.tolist()
            if hands.is_majority and self._plan.references:
                findings.is_reference_mirrored, wrong = True, []
            elif hands.is_majority:
                model, wrong = mirror_image(settled.pool.frame, model), hands.upright.tolist()
            if model is settled.model and wrong == findings.mirrored_tomograms:
                break
            findings.mirrored_tomograms = wrong
            positions, held_back = (
                each[~np.isin(tomograms[each], wrong)]
                for each in (trial.positions, trial.held_back)
            )
            self._trial = replace(
                trial,
                positions=positions,
                held_back=held_back if len(held_back) else positions[-2:],
            )
            settled = self._settle(settled, model)
        return settled

    def _with_classes(self, settled: Settled) -> Settled:
        """Adds classes up to the plan's number. With one, only tests for a second molecule."""
        plan, findings = self._plan, self._findings
        if plan.classes == 1:
            findings.second_molecule = second_share(self._trial, settled, plan.seed)
        while len(settled.model) + findings.merged < plan.classes:
            if not (extra := add_class(self._trial, settled, plan.seed)):
                break
            settled = extra.settled
            findings.rounds += settled.rounds
            if extra.contest:
                findings.supports.append(Support.of(extra.contest))
            else:
                findings.supports.append(
                    replace(findings.supports[extra.parent or 0], reference=None)
                )
        return settled

    def _with_symmetries(self, free: Settled) -> Settled:
        """Imposes the plan's groups, and notes how much of each map's signal that keeps."""
        frame, plan = free.pool.frame, self._plan
        model = with_symmetries(frame, free.model, plan.symmetries, plan.is_from_nothing)
        settled = self._settle(free, model)
        # The energy that a map keeps is what its particles bear out: twice their log-likelihood.
        for support, *pair in zip(
            self._findings.supports, _energies(settled), _energies(free), strict=True
        ):
            support.symmetry_fit = float(pair[0] / (pair[1] + 1e-30))
        return settled


def _energies(settled: Settled) -> np.ndarray:
    """`(K,)` of each shape, less its noise, times its share."""
    frame, model, members = settled.pool.frame, settled.model, settled.last.sums.members
    orders = np.array([len(model.group(k)) for k in range(len(model))])
    energies = np.array([energy_of(frame, signal) for signal in model.signals])
    noise = frame.basis.layout.count / (orders * members + 1)
    return energies**2 / (energies + noise) * model.shares


def _in_natural_frame(frame: Frame, settled: Settled) -> Model:
    """Each map without symmetry turned so that its particles' mean rotation is the identity.

    That does not depend on which start won. If they are all near that mean, it is put at a tilt
    of 90° instead: RELION's local searches do badly at the pole.
    """
    model, found = settled.model, settled.last
    signals, means = model.signals.copy(), model.rotation_means.copy()
    shares = settled.memberships
    for k in np.flatnonzero(model.symmetries == "C1"):
        drawn = Rotation.from_matrix(
            search_grid().rotations[found.posterior.nodes[:, k, DRAWS // 2]]
        )
        weights = shares[:, k] + 1e-9
        turn = drawn.mean(weights)
        if np.average((drawn * turn.inv()).magnitude() < _PRE_ORIENTED, weights=weights) > 0.5:
            turn = Rotation.from_euler("y", 90, degrees=True) * turn
        signals[k] = turned(frame, signals[k], turn.as_matrix())
        means[k] = np.average(rotation_features((drawn * turn.inv()).as_matrix()), 0, weights)
    return replace(model, signals=signals, rotation_means=means)
