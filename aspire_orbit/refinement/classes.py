"""One more class, if the particles bear it out.

A molecule unlike the others is looked for from nothing among the picks that they reject. A
variant of one of them shows as the largest variation among that class's own members.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.observation.frame import WEIGHT_SHELLS
from aspire_orbit.refinement.alignment import likeness
from aspire_orbit.refinement.climb import Effort, energy_of
from aspire_orbit.refinement.contest import (
    AGREED,
    DIFFERENT,
    FULL_BUDGET,
    LEAST_GAIN,
    PREDICTIVE,
    Contest,
    Trial,
    standard_score,
)
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import Pool
from aspire_orbit.refinement.residuals import residuals
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.refinement.settling import MOST_PARTICLES, MOST_ROUNDS, Settled, settle
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.refinement.update import rings
from aspire_orbit.so3.matching import rotation_derivatives

SAME_MAP = 0.95
"""Classes that correlate this well, once their noise is allowed for, are one."""
_QUICK_BUDGET = (Effort(64, 1200),)  # Finds a second molecule only if it is strong.
# A quick test searches the rejected picks if this share is rejected, or this share is not empty.
_MANY_REJECTED, _MUCH_JUNK = 0.4, 0.12
_FEW_REJECTED = 0.02  # A share that cannot hide a molecule worth a class.
_FEWEST_LEFT = 48  # Fewer picks than this give no map, and no variance to speak of.
_QUICK_ROUNDS = 3  # A real split gains from the first rounds on.
_QUICK_MEMBERS, _MEMBERS = 192, 1024  # Whose residuals are searched for a variation.
# A variation is tried if it is this many times the noise, and this share of the map's energy.
_LEAST_VARIATION, _LEAST_SHARE = 1.0, 0.015
_SHIFTS = 16  # The most that a particle tries. As in a contest, so that scores compare.


@dataclass(frozen=True)
class Addition:
    settled: Settled
    """With the new class last."""
    contest: Contest | None
    """If it was found from nothing."""
    parent: int | None
    """If it was split off."""


@dataclass(frozen=True)
class _Candidate:
    pool: Pool
    model: Model
    contest: Contest | None
    parent: int | None


def add_class(trial: Trial, settled: Settled, seed: int) -> Addition | None:
    """The first candidate that the particles held back bear out, and that is not a copy."""
    for candidate in _candidates(trial, settled, seed, is_quick=False):
        if new := _tried(trial, settled, candidate, most_rounds=MOST_ROUNDS):
            return Addition(new, candidate.contest, candidate.parent)
    return None


def second_share(trial: Trial, settled: Settled, seed: int) -> float | None:
    """The share of the picks that one more class would take, if a quick test finds one."""
    for candidate in _candidates(trial, settled, seed, is_quick=True):
        frame, model = candidate.pool.frame, candidate.model
        if candidate.contest:
            if likeness(frame, model.signals[-1], model.signals[0], DIFFERENT) < DIFFERENT:
                return float(2 * model.shares[-1] * candidate.contest.best.share)
        elif new := _tried(trial, settled, candidate, most_rounds=_QUICK_ROUNDS):
            return float(new.model.shares.min())
    return None


def _tried(
    trial: Trial, settled: Settled, candidate: _Candidate, most_rounds: int
) -> Settled | None:
    """The candidate after some rounds. None if it ends as a copy, or is a split that gains nothing
    on the particles held back.
    """
    pool, model = candidate.pool, candidate.model
    new = settle(pool, model, trial.positions, None, trial.workers, trial.tick, most_rounds)
    if not candidate.contest:
        gains = _held_back(trial, new) - _held_back(trial, settled)
        if standard_score(gains) < PREDICTIVE or _follows_the_ctf(new, candidate.parent or 0):
            return None
    return None if is_copy(new, len(model) - 1) else new


def _follows_the_ctf(settled: Settled, parent: int) -> bool:
    """Whether the particles' radial weights tell most of which side of a split they take."""
    found, pool, shares = settled.last, settled.pool, settled.memberships
    particles, sides = pool.take(found.positions), np.zeros(pool.source.n)
    assert particles is not None
    sides[found.positions] = shares[:, -1] - shares[:, parent]
    radial = np.c_[particles.weights[:, :WEIGHT_SHELLS], np.ones(len(particles))]
    told = radial @ np.linalg.lstsq(radial, sides[particles.positions])[0]
    return bool(told.var() > 0.5 * sides[particles.positions].var())


def is_copy(settled: Settled, k: int) -> bool:
    """Whether a class is the same map as an earlier one, in either hand."""
    frame, signals = settled.pool.frame, settled.model.signals
    energies = np.array([energy_of(frame, signal) for signal in signals])
    noise = frame.basis.layout.count / (settled.last.sums.members + 1)
    purity = np.sqrt(energies / (energies + noise))
    needed = SAME_MAP * purity[k] * purity[:k]
    return any(
        likeness(frame, signals[k], signals[j], least) >= least for j, least in enumerate(needed)
    )


def _held_back(trial: Trial, settled: Settled) -> np.ndarray:
    """`(n,)` the log-likelihood of each pick that was held back."""
    pool, model = settled.pool, settled.model
    found = pool.expect(model, trial.held_back, _SHIFTS, trial.workers)
    background = settled.junk.background(pool.frame, pool.features(found.positions))
    return model.responsibilities(found.posterior.evidence, background)[1]


def _candidates(trial: Trial, settled: Settled, seed: int, is_quick: bool) -> Iterator[_Candidate]:
    """Models with one more class: first a molecule from the rejected picks, then a split of each
    class.
    """
    model = settled.model
    rejected = 1 - model.shares.sum()
    is_worth_a_look = rejected >= _MANY_REJECTED or rejected * settled.junk.share >= _MUCH_JUNK
    has_rejects = is_worth_a_look if is_quick else rejected >= _FEW_REJECTED
    if has_rejects and (found := _among_rejected(trial, settled, seed, is_quick)):
        yield found
    for k in np.argsort(-model.shares).tolist():
        change = _largest_variation(trial, settled, k, _QUICK_MEMBERS if is_quick else _MEMBERS)
        if change is not None:
            split = model.joined(model[[k]])
            split.signals[[k, -1]] += [change, -change]
            split.shares[[k, -1]] /= 2
            yield _Candidate(settled.pool, split, None, k)


def _among_rejected(trial: Trial, settled: Settled, seed: int, is_quick: bool) -> _Candidate | None:
    """The model with a map found from nothing in the picks that it rejects, if they hold one."""
    pool, model = settled.pool, settled.model
    most = MOST_PARTICLES // 2 if is_quick else MOST_PARTICLES
    positions, evidence = settled.last.positions, settled.last.posterior.evidence
    rest = np.setdiff1d(np.r_[trial.held_back, trial.positions[:most]], positions)
    if any(map(pool.take, rest[:, None])):  # Outliers may be all that the last round left.
        more = pool.expect(model, rest, _SHIFTS, trial.workers)
        positions, evidence = (
            np.r_[positions, more.positions],
            np.r_[evidence, more.posterior.evidence],
        )
    background = settled.junk.background(pool.frame, pool.features(positions))
    left = positions[model.responsibilities(evidence, background)[0].sum(1) < 0.5]
    if len(left) < _FEWEST_LEFT:
        return None
    left = np.random.default_rng(seed).permutation(left)
    # They get a ball, a noise and a band of their own: their molecule may be far smaller.
    frame, held = pool.frame, max(16, len(left) // 6)
    diameter = pool.source[np.sort(left)].extent().diameter
    diameter = float(np.clip(diameter, frame.diameter / 2, frame.diameter))
    own = pool.under(Setting(diameter, diameter).for_smaller(diameter, left), left)
    contest = replace(trial, pool=own, positions=left[held:], held_back=left[:held]).contest(
        [seed, len(model)], _QUICK_BUDGET if is_quick else FULL_BUDGET[:2]
    )
    is_repeated = contest.agreement >= AGREED
    if (
        not contest.best.is_sound
        or contest.best.gain < LEAST_GAIN
        or (contest.has_rival and not is_repeated)
    ):
        return None
    found = replace(contest.best.climb.model, shares=np.array([(1 - model.shares.sum()) / 2]))
    if is_quick:
        return _Candidate(pool, model.joined(carried(found, own, pool)), contest, None)
    shared = pool.under(pool.setting.for_smaller(diameter, left), pool.order)
    joined = carried(model, pool, shared).joined(carried(found, own, shared))
    return _Candidate(shared, joined, contest, None)


def carried(model: Model, old: Pool, new: Pool) -> Model:
    """The same maps in the frame of another pool."""
    signals = [new.frame.basis.signal_of(old.frame.basis.volume_of(x)) for x in model.signals]
    return replace(model, signals=np.array(signals))


def _largest_variation(trial: Trial, settled: Settled, k: int, most: int) -> np.ndarray | None:
    """The change of a map, at one standard deviation, along which its members differ most.

    The direction comes from one half of them and its size from the other, so noise gives none.
    """
    frame, signal = settled.pool.frame, settled.model.signals[k]
    scale = np.sqrt(shells_of(frame).curvatures)
    left = residuals(settled, k, most)
    if len(left) < _FEWEST_LEFT:
        return None
    harmless = np.linalg.qr((_harmless_changes(settled, k) * scale).T)[0]
    left -= left.mean(0)
    left -= left @ harmless @ harmless.T

    def first_axis(rows: np.ndarray) -> np.ndarray:
        axis = np.linalg.eigh(rows @ rows.T)[1][:, -1] @ rows
        return axis / np.linalg.norm(axis)

    halves = left[::2], left[1::2]
    seen = np.mean([np.var(a @ first_axis(b)) for a, b in (halves, halves[::-1])])
    excess = seen - np.mean(left**2)
    if excess < max(_LEAST_VARIATION, _LEAST_SHARE * energy_of(frame, signal)):
        return None
    return first_axis(left) * np.sqrt(excess) / scale


def _harmless_changes(settled: Settled, k: int) -> np.ndarray:
    """`(m, count)`: what a small turn, a small shift or another radial filter does to a map."""
    frame, signal = settled.pool.frame, settled.model.signals[k]
    basis, ring = frame.basis, rings(frame)
    turns = [rotation_derivatives(band)[0].reshape(3, -1) for band in basis.layout.split(signal)]
    volume = basis.volume_of(signal)
    shifts = [basis.signal_of(slope) for slope in np.gradient(volume)]
    return np.vstack([np.hstack(turns), shifts, signal * (ring == np.unique(ring)[:, None])])
