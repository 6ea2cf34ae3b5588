"""The compiled loops of the E step.

A spin is an in-plane angle (psi), a view is a direction of projection (rot and tilt), and a spin
series holds the Fourier coefficients of a score as a function of the spin.

Kernels are written as plain loops, because NumPy's functions take many times longer to compile.
"""

import math
from typing import Any

import numpy as np

from aspire_orbit.compiled import inlined, kernel
from aspire_orbit.likelihood.tuning import NEGLIGIBLE_LOG_ODDS
from aspire_orbit.simd import LANES, aligned, largest, load, maximum, splat, store
from aspire_orbit.so3.view_grid import OrderLayout, ViewGrid, spin_waves

_IMPOSSIBLE = -1e30  # The score of the views that only fill the last vector.
_STEP = np.uint64(LANES)  # Unsigned indices spare the test for negative ones.
_SHIFTS_AT_ONCE = 4  # They share each load of the templates.


def in_vectors(templates: np.ndarray) -> np.ndarray:
    """`(vectors, count * LANES)` from `(count, views)` templates: a run of views in each row."""
    count, views = templates.shape
    padded = np.zeros((count, -(-views // LANES) * LANES), np.float32)
    padded[:, :views] = templates
    vectors = aligned((padded.shape[1] // LANES, count, LANES))
    vectors[:] = padded.reshape(count, -1, LANES).swapaxes(0, 1)
    return vectors.reshape(len(vectors), -1)


class PoseSampler:
    """Sums particles' posteriors over all poses, and draws samples from them.

    :param templates: A map in every view of the grid, `in_vectors`.
    """

    def __init__(self, grid: ViewGrid, layout: OrderLayout, templates: np.ndarray) -> None:
        self._templates, self._sizes, self._views = templates, layout.sizes, grid.views
        # The orders are taken in pairs, so there may be one more, which stays empty.
        self._waves = spin_waves(grid, layout.ell_max + layout.ell_max % 2)
        self._series = aligned((_SHIFTS_AT_ONCE, self._waves.shape[1] * LANES))
        self._constants = aligned((grid.steps, len(templates) * LANES), _IMPOSSIBLE)
        self._scores = aligned((grid.steps * LANES,))

    def draw(
        self,
        expansions: np.ndarray,
        starts: np.ndarray,
        shift_priors: np.ndarray,
        log_priors: np.ndarray,
        powers: np.ndarray,
        samples: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For n particles: log Σ exp(score) over shifts and nodes, draws, and their mean score.

        Particle i has the rows from `starts[i]` to `starts[i + 1]`, one for each of its shifts. A
        score is a row of `expansions` times the template, plus the row's and the node's log prior,
        less the node's power. `log_priors` is `(n or 1, spins, views)`, and `powers` is
        `(n, spins or 1, views)`. The `(n, samples)` draws are evenly spaced in the posterior, and
        each is `shift * nodes + node`.
        """
        n, width = len(starts) - 1, self._constants.shape[1]
        results, draws = np.empty((2, n)), np.empty((n, samples), np.int64)
        buffers = np.empty((2, int(np.diff(starts).max()) * width), np.float32)
        given = (np.ascontiguousarray(each, np.float32) for each in (log_priors, powers))
        work = self._templates, self._sizes, self._waves, self._constants.ravel(), self._series
        _draw_all(
            expansions, starts, shift_priors, *given, *work, self._scores, buffers, results, draws
        )
        return results[0], draws, results[1]


@kernel
def _draw_all(
    expansions: np.ndarray,
    starts: np.ndarray,
    shift_priors: np.ndarray,
    log_priors: np.ndarray,
    powers: np.ndarray,
    templates: np.ndarray,
    sizes: np.ndarray,
    waves: np.ndarray,
    constants: np.ndarray,
    series: np.ndarray,
    scores: np.ndarray,
    buffers: np.ndarray,
    results: np.ndarray,
    draws: np.ndarray,
) -> None:
    """One call for many particles, so that threads seldom wait for Python's lock."""
    width, views = len(templates) * LANES, powers.shape[2]
    for i in range(len(draws)):
        for spin in range(len(waves)):
            prior, power = log_priors[i % len(log_priors), spin], powers[i, spin % powers.shape[1]]
            out = constants[spin * width :]
            for view in range(views):
                out[view] = prior[view] - power[view]
        rows, priors = (
            expansions[starts[i] : starts[i + 1]],
            shift_priors[starts[i] : starts[i + 1]],
        )
        tops, masses = buffers[0, : len(rows) * width], buffers[1, : len(rows) * width]
        best = _masses(
            rows, priors, templates, sizes, waves, constants, series, scores, tops, masses
        )
        total, results[1, i] = _draw(
            rows,
            priors,
            templates,
            sizes,
            waves,
            constants,
            series,
            scores,
            masses,
            views,
            draws[i],
        )
        results[0, i] = best + math.log(total + 1e-300)


@kernel
def _masses(
    expansions: np.ndarray,
    shift_priors: np.ndarray,
    templates: np.ndarray,
    sizes: np.ndarray,
    waves: np.ndarray,
    constants: np.ndarray,
    series: np.ndarray,
    scores: np.ndarray,
    tops: np.ndarray,
    masses: np.ndarray,
) -> float:
    """Fills `masses` with the posterior of each shift and view, over that of the best pose.

    Gives the score of that pose.
    """
    width, best = len(templates) * LANES, np.float32(_IMPOSSIBLE)
    for vector in range(len(templates)):
        for first in range(0, len(expansions), _SHIFTS_AT_ONCE):
            _spin_series(expansions, first, templates[vector], sizes, series)
            for shift in range(first, min(first + _SHIFTS_AT_ONCE, len(expansions))):
                top = _spin_scores(series[shift - first], waves, constants, vector * LANES, scores)
                with_prior, mass = top + splat(shift_priors[shift]), splat(0)
                highest = largest(with_prior)
                best = max(best, highest)
                if highest > best - NEGLIGIBLE_LOG_ODDS:
                    for spin in range(len(waves)):
                        mass += _exp(load(scores, spin * LANES) - top)
                store(tops, shift * width + vector * LANES, with_prior)
                store(masses, shift * width + vector * LANES, mass)
    for at in range(0, len(masses), LANES):
        store(masses, at, load(masses, at) * _exp(load(tops, at) - splat(best)))
    return float(best)


@kernel
def _draw(
    expansions: np.ndarray,
    shift_priors: np.ndarray,
    templates: np.ndarray,
    sizes: np.ndarray,
    waves: np.ndarray,
    constants: np.ndarray,
    series: np.ndarray,
    scores: np.ndarray,
    masses: np.ndarray,
    views: int,
    draws: np.ndarray,
) -> tuple[float, float]:
    """Walks along `masses`, and along the spins of each view that is due a draw.

    Gives the total mass, and the mean score of the draws.
    """
    width, spins, total = len(templates) * LANES, len(waves), 0.0
    for index in range(len(masses)):
        total += masses[index]
    step, scored, draw = total / len(draws), -1, 0
    due, reached, score = step / 2, 0.0, 0.0
    for index in range(len(masses)):
        ahead = reached + masses[index]
        if due < ahead and index % width < views:
            shift, view, lane = index // width, index % width, index % LANES
            if index // LANES != scored:
                _spin_series(expansions, shift, templates[view // LANES], sizes, series)
                _spin_scores(series[0], waves, constants, view - lane, scores)
                scored = index // LANES
            top, own = _IMPOSSIBLE, 0.0
            for spin in range(spins):
                top = max(top, scores[spin * LANES + lane])
            for spin in range(spins):
                own += _scalar_exp(scores[spin * LANES + lane] - top)
            for spin in range(spins):
                reached += masses[index] * _scalar_exp(scores[spin * LANES + lane] - top) / own
                while draw < len(draws) and due < (ahead if spin == spins - 1 else reached):
                    draws[draw] = (shift * spins + spin) * views + view
                    draw, due = draw + 1, due + step
                    score += scores[spin * LANES + lane] + shift_priors[shift]
        reached = ahead
    for left in range(draw, len(draws)):  # Only if no pose is possible at all.
        draws[left] = 0
    return total, score / len(draws)


@kernel
def _spin_series(
    expansions: np.ndarray, first: int, template: np.ndarray, sizes: np.ndarray, series: np.ndarray
) -> None:
    """Into each row of `series`, a_0, a_1, b_1, a_2, ... of one shift and one vector of views."""
    last = len(expansions) - 1
    z0, z1 = expansions[first], expansions[min(first + 1, last)]
    z2, z3 = expansions[min(first + 2, last)], expansions[min(first + 3, last)]
    s0, s1, s2, s3 = series[0], series[1], series[2], series[3]
    a0 = a1 = a2 = a3 = splat(0)
    for i in range(np.uint64(sizes[0])):
        t = load(template, i * _STEP)
        a0, a1 = a0 + splat(z0[i]) * t, a1 + splat(z1[i]) * t
        a2, a3 = a2 + splat(z2[i]) * t, a3 + splat(z3[i]) * t
    store(s0, 0, a0), store(s1, 0, a1), store(s2, 0, a2), store(s3, 0, a3)
    start = np.uint64(sizes[0])
    for order in range(1, len(sizes)):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
        size = np.uint64(sizes[order])
        for i in range(start, start + size):
            j = i + size
            plus, minus = load(template, i * _STEP), load(template, j * _STEP)
            p, m = splat(z0[i]), splat(z0[j])
            a0, b0 = a0 + p * plus + m * minus, b0 + m * plus - p * minus
            p, m = splat(z1[i]), splat(z1[j])
            a1, b1 = a1 + p * plus + m * minus, b1 + m * plus - p * minus
            p, m = splat(z2[i]), splat(z2[j])
            a2, b2 = a2 + p * plus + m * minus, b2 + m * plus - p * minus
            p, m = splat(z3[i]), splat(z3[j])
            a3, b3 = a3 + p * plus + m * minus, b3 + m * plus - p * minus
        cos, sin, start = (2 * order - 1) * LANES, 2 * order * LANES, start + size + size
        store(s0, cos, a0), store(s1, cos, a1), store(s2, cos, a2), store(s3, cos, a3)
        store(s0, sin, b0), store(s1, sin, b1), store(s2, sin, b2), store(s3, sin, b3)


@inlined
def _spin_scores(
    series: np.ndarray, waves: np.ndarray, constants: np.ndarray, view: int, scores: np.ndarray
) -> Any:
    """Into `scores`, one vector of views at every spin. Gives the largest of each view.

    The spins α, -α, π + α and π - α differ only in the signs of four sums: the cosines and the
    sines of the even and of the odd orders. Two such sets are done at once.
    """
    spins, top = len(waves), splat(_IMPOSSIBLE)
    for spin in range(0, spins // 4, 2):
        other = min(spin + 1, spins // 4 - 1)
        u, v = waves[spin], waves[other]
        ce0 = ce1 = load(series, 0)
        co0 = co1 = se0 = se1 = so0 = so1 = splat(0)
        for pair in range(np.uint64(len(u) // 4)):
            i = np.uint64(4) * pair + np.uint64(1)
            j, k, m = i + np.uint64(1), i + np.uint64(2), i + np.uint64(3)
            a, b = load(series, i * _STEP), load(series, j * _STEP)
            c, d = load(series, k * _STEP), load(series, m * _STEP)
            co0, so0, ce0, se0 = (
                co0 + splat(u[i]) * a,
                so0 + splat(u[j]) * b,
                ce0 + splat(u[k]) * c,
                se0 + splat(u[m]) * d,
            )
            co1, so1, ce1, se1 = (
                co1 + splat(v[i]) * a,
                so1 + splat(v[j]) * b,
                ce1 + splat(v[k]) * c,
                se1 + splat(v[m]) * d,
            )
        top = maximum(top, _four_spins(ce0, co0, se0, so0, spin, spins, constants, view, scores))
        top = maximum(top, _four_spins(ce1, co1, se1, so1, other, spins, constants, view, scores))
    return top


@inlined
def _four_spins(
    ce: Any,
    co: Any,
    se: Any,
    so: Any,
    spin: int,
    spins: int,
    constants: np.ndarray,
    view: int,
    scores: np.ndarray,
) -> Any:
    width, half = len(constants) // spins, spins // 2
    a = ce + co + (se + so) + load(constants, spin * width + view)
    b = ce + co - (se + so) + load(constants, (spins - 1 - spin) * width + view)
    c = ce - co + (se - so) + load(constants, (half + spin) * width + view)
    d = ce - co - (se - so) + load(constants, (half - 1 - spin) * width + view)
    store(scores, spin * LANES, a), store(scores, (spins - 1 - spin) * LANES, b)
    store(scores, (half + spin) * LANES, c), store(scores, (half - 1 - spin) * LANES, d)
    return maximum(maximum(a, b), maximum(c, d))


@inlined
def _exp(x: Any) -> Any:
    """Of a vector that is not positive, as the 16th power of a polynomial. It ends at 1e-9."""
    x = maximum(x * splat(1 / 16), splat(-1.5))
    y = splat(1) + x * (splat(1) + x * (splat(0.5) + x * (splat(1 / 6) + x * splat(1 / 24))))
    y *= y
    y *= y
    y *= y
    return y * y


@inlined
def _scalar_exp(x: float) -> float:
    return math.exp(x) if x > -NEGLIGIBLE_LOG_ODDS else 0.0


@kernel
def add_unspun(
    signals: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    waves: np.ndarray,
    sizes: np.ndarray,
    by_view: np.ndarray,
) -> None:
    """Add share × `signals[row]`, turned back by each node's spin, to that node's view.

    Signals are `by_order`, with these `sizes`, and `waves` is `spin_waves`.
    """
    for draw in range(len(rows)):
        signal, out = signals[rows[draw]], by_view[nodes[draw] % len(by_view)]
        wave, share = waves[nodes[draw] // len(by_view)], shares[draw]
        for index in range(sizes[0]):
            out[index] += share * signal[index]
        start = np.uint64(sizes[0])
        for order in range(1, len(sizes)):
            cos, sin = share * wave[2 * order - 1], share * wave[2 * order]
            size = np.uint64(sizes[order])
            for at in range(start, start + size):
                plus, minus = signal[at], signal[at + size]
                out[at] += cos * plus + sin * minus
                out[at + size] += cos * minus - sin * plus
            start += size + size
