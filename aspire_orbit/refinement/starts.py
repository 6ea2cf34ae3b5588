"""Choosing where each half set starts, on a few particles at low resolution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.abinitio.methods import Method
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.refinement.halves import Agreement, Half, HalfSets
from aspire_orbit.refinement.maximisation import Estimate
from aspire_orbit.refinement.reference import Level
from aspire_orbit.so3.bands import split_bands

_AGREED = 0.9
_CLEARLY_AGREED = 0.95
_MOMENTS_AGREED = 0.8
_MOST_ROUNDS = 30
_CHUNKS = (2, 8, 32)
_STARTS = ("moments", "random 1", "random 2", "mirror image")


@dataclass(frozen=True)
class Contest:
    """The starts that were ranked, on the first `chunks` chunks of each half."""

    halves: list[Half]
    chunks: int
    starts: list[dict[str, object]]
    winners: list[str]


def moment_start(method: Method, moments: Moments, level: Level, seed: int) -> Estimate:
    """The low bands of a half set, from its moments, with little effort."""
    solution = method.solve(moments.estimates(level[1]), seed, quick=True)
    return Estimate.start(level, split_bands(solution.signal))


def choose_starts(
    sets: HalfSets,
    moment_maps: list[Estimate],
    group: np.ndarray,
    has_signal: bool,
    seed: int,
    tick: Callable[[], object],
) -> Contest:
    """Try starts, and then more particles, until the halves arrive at one map by themselves.

    Within a half the likelihood ranks them. The other half only says when to stop trying.
    """
    rng = np.random.default_rng(seed)
    decided = Agreement.of([Half.start(e) for e in moment_maps]).shape > _MOMENTS_AGREED
    for chunks in _CHUNKS:
        best: list[Half] = []
        starts, winners = [], [_STARTS[0]] * 2
        for number, name in enumerate(_STARTS if has_signal else _STARTS[:1]):
            if name == "mirror image":
                estimates = [_mirrored(half.estimate) for half in best]
            else:
                estimates = [scrambled(e, rng) if number else e for e in moment_maps]
            halves, rounds = settle(sets, [Half.start(e) for e in estimates], chunks, tick)
            free = [half.log_likelihood for half in halves]
            if len(group) > 1:
                halves, more = settle(sets, [h.symmetrised(group) for h in halves], chunks, tick)
                rounds += more
            likelihoods = [half.log_likelihood for half in halves]
            starts.append({"start": name, "rounds": rounds, "log_likelihood": likelihoods})
            if len(group) > 1:
                starts[-1]["log_likelihood_without_symmetry"] = free
            best = best or halves
            for index, half in enumerate(halves):
                if half.log_likelihood > best[index].log_likelihood:
                    best[index], winners[index] = half, name
            # Poor moment maps can share a bias from the wedge, so a random start gets its turn.
            enough = _AGREED if decided or number >= 2 else _CLEARLY_AGREED
            agreed = (decided or number >= 1) and Agreement.of(best).shape > enough
            if agreed:
                break
        if agreed or chunks >= sets.most_chunks or not has_signal:
            break
    return Contest(best, chunks, starts, winners)


def settle(
    sets: HalfSets, halves: list[Half], chunks: int, tick: Callable[[], object]
) -> tuple[list[Half], int]:
    """Rounds until each map stops changing, and how many the slower took."""
    current, rounds = dict(enumerate(halves)), 0
    while rounds < _MOST_ROUNDS and (moving := {i: h for i, h in current.items() if h.is_moving()}):
        current |= sets.run_round(moving, chunks)
        rounds += 1
        tick()
    return list(current.values()), rounds


def scrambled(estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """Each band in a random frame: the power of the map, and nothing of its shape."""
    frames = [np.linalg.qr(rng.standard_normal((len(band),) * 2))[0] for band in estimate.bands[1:]]
    bands = [frame @ band for frame, band in zip(frames, estimate.bands[1:], strict=True)]
    return Estimate.start(estimate.level, [estimate.bands[0], *bands])


def _mirrored(estimate: Estimate) -> Estimate:
    bands = [(-1) ** band * values for band, values in enumerate(estimate.bands)]
    return replace(Estimate.start(estimate.level, bands), shift_variance=estimate.shift_variance)
