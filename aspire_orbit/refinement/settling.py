"""Plain rounds of expectation and maximisation, which learn all that a climb leaves fixed."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.alignment import correlation
from aspire_orbit.refinement.climb import energy_of
from aspire_orbit.refinement.contest import Tick
from aspire_orbit.refinement.junk import Junk
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.peaks import SAME_POSE
from aspire_orbit.refinement.pool import BLOCK, Expectation, Pool
from aspire_orbit.refinement.posterior import DRAWS
from aspire_orbit.refinement.priors import search_grid
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.refinement.update import solved, with_priors, with_shares
from aspire_orbit.workers import Workers

_SHIFTS = 24  # The most that a particle tries: enough to measure their spread.
MOST_ROUNDS = 8  # Two or three are usual.
# The log of a change in energy that counts as far off, and for how many rounds.
_SCALED, _SCALING_ROUNDS = 0.35, 4
_MAP_NOISE = 1 / 40  # Of the map's energy: more particles would not change the poses.
MOST_PARTICLES = 2048  # In a round. The later rounds over all particles use the rest.
_GAIN_PRIOR = 8.0  # In units of energy: tomograms differ in contrast by about a quarter.
_GAIN_RANGE = 0.4, 2.5  # A gain outside it tells of bad picks, not of contrast.
_SETTLED_CHANGE = 0.03  # One less the correlation of the maps of two rounds.
_WIDENING = 1.15  # Shifts whose spread still grows this much in a round need more rounds.
# The shifts reach this many steps once so many standard deviations exceed the first reach.
_WIDE_REACH, _SHIFT_RANGE = 5, 2.6


@dataclass(frozen=True)
class Settled:
    """A model that plain rounds no longer change, with the E step of the last."""

    pool: Pool
    """With the gains and the background that were learned."""
    model: Model
    junk: Junk
    last: Expectation
    rounds: list[dict[str, float]]

    @property
    def log_likelihood(self) -> float:
        """The mean over the last round's picks."""
        return self.last.sums.log_likelihood / self.last.sums.count

    @property
    def memberships(self) -> np.ndarray:
        """`(n, K)` the probability that each pick of the last round is of each class."""
        return _memberships(self.pool, self.model, self.last)


def settle(
    pool: Pool,
    model: Model,
    positions: np.ndarray,
    references: np.ndarray | None,
    workers: Workers,
    tick: Tick,
    most_rounds: int = MOST_ROUNDS,
) -> Settled:
    """Rounds on the first of these particles, until maps, shares and shifts stop changing."""
    rounds: list[dict[str, float]] = []
    while True:
        frame, background = pool.frame, pool.guides.background
        if (
            frame.reach < _WIDE_REACH
            and _SHIFT_RANGE * model.shift_sigma > frame.reach * frame.basis.spacing
        ):
            pool = pool.reframed(frame := replace(frame, reach=_WIDE_REACH))
        found = pool.expect(model, positions[: _needed(pool, model)], _SHIFTS, workers)
        tick(len(found.positions))
        before, model = (
            model,
            with_priors(frame, solved(frame, model, found.sums, references), found.sums),
        )
        pool, junk = _with_junk(_with_gains(pool, before, found), before, found)
        # A map whose scale is still far off would lose its particles to the junk, for good.
        growth = max(map(partial(_growth, frame), before.signals, model.signals))
        if growth > _SCALED and len(rounds) < _SCALING_ROUNDS:
            pool = pool.guided(replace(pool.guides, background=background))
        else:
            model = with_shares(
                model, found.posterior.evidence, pool.guides.background[found.positions]
            )
        change = 1 - min(
            correlation(frame, *pair) for pair in zip(before.signals, model.signals, strict=True)
        )
        is_widening = model.shift_sigma > _WIDENING * before.shift_sigma
        rounds.append(
            {
                "particles": found.sums.count,
                "ell_max": frame.basis.layout.ell_max,
                "log_likelihood": float(found.sums.log_likelihood / found.sums.count),
                "confidence": _confidence(found),
                "half_agreement": 0.0,
                "change": change,
            }
        )
        is_settled = change < _SETTLED_CHANGE and growth < _SCALED and not is_widening
        if is_settled or len(rounds) >= most_rounds:
            return Settled(pool, model, junk, found, rounds)


def _memberships(pool: Pool, model: Model, found: Expectation) -> np.ndarray:
    background = pool.guides.background[found.positions]
    return model.responsibilities(found.posterior.evidence, background)[0]


def _growth(frame: Frame, before: np.ndarray, after: np.ndarray) -> float:
    """The size of the log of the ratio of two maps' energies, band 0 included."""
    first, second = (shells_of(frame).curvatures @ signal**2 + 1e-30 for signal in (before, after))
    return float(abs(np.log(second / first)))


def _confidence(found: Expectation) -> float:
    """The mean share of a particle's draws that lie near one of them, in its likeliest class."""
    posterior = found.posterior
    turns = search_grid().quaternions[
        posterior.nodes[np.arange(len(found.positions)), posterior.evidence.argmax(1)]
    ]
    return float(np.mean(abs(turns @ turns[:, DRAWS // 2, :, None]) > np.cos(SAME_POSE / 2)))


def _needed(pool: Pool, model: Model) -> int:
    """How many particles a round must take, for the weakest map to have `_MAP_NOISE`."""
    pairs = zip(model.signals, model.shares, strict=True)
    told = min(energy_of(pool.frame, signal) * share for signal, share in pairs)
    wanted = pool.frame.basis.layout.count / (_MAP_NOISE * told + 1e-9)
    return BLOCK * int(np.ceil(np.clip(wanted, 2 * BLOCK, MOST_PARTICLES) / BLOCK))


def _with_gains(pool: Pool, model: Model, found: Expectation) -> Pool:
    """The pool with each tomogram's gain: its match over that expected, shrunk towards one."""
    guides, tomograms = pool.guides, pool.source.facts.tomograms
    shares = _memberships(pool, model, found)
    gains, own = guides.gains[found.positions], tomograms[found.positions]
    matches = np.sum(shares * found.posterior.matches, axis=1) / gains
    energies = np.sum(shares * found.posterior.energies, axis=1) / gains**2
    overall = max(matches.sum() / (energies.sum() + 1e-30), 1e-3)
    matched, expected = (
        np.bincount(own, each, tomograms.max() + 1) for each in (matches / overall, energies)
    )
    fitted = ((matched + _GAIN_PRIOR) / (expected + _GAIN_PRIOR)).clip(*_GAIN_RANGE)
    return pool.guided(replace(guides, gains=fitted[tomograms]))


def _with_junk(pool: Pool, model: Model, found: Expectation) -> tuple[Pool, Junk]:
    """The class for false picks, fitted anew, and the pool with its log-likelihoods."""
    features = pool.features(found.positions)
    weights = np.log(model.shares / model.shares.sum())
    evidence = np.logaddexp.reduce(found.posterior.evidence + weights, axis=1)
    junk, background = Junk.fitted(pool.frame, features, evidence), pool.guides.background.copy()
    background[found.positions] = junk.background(pool.frame, features)
    return pool.guided(replace(pool.guides, background=background)), junk
