"""The compiled loops of the E step.

A spin is an in-plane angle (psi), a view is a direction of projection (rot and tilt), and a spin
series holds the Fourier coefficients of a score as a function of the spin.

Kernels are written as plain loops, because NumPy's functions take many times longer to compile.
"""

import math

import numpy as np

from aspire_orbit.compiled import inlined, kernel
from aspire_orbit.likelihood.tuning import NEGLIGIBLE_LOG_ODDS


class PoseSampler:
    """Sums a particle's posterior over all poses, and draws samples from it. `waves` is
    `spin_waves`."""

    def __init__(self, waves: np.ndarray, views: int) -> None:
        self._waves, self._rows = waves, np.empty((8, views), np.float32)

    def draw(
        self, series: np.ndarray, offsets: np.ndarray, shift_priors: np.ndarray, draws: np.ndarray
    ) -> tuple[float, float]:
        """The log of Σ exp(score) over all shifts and nodes, and the mean score of the draws.

        `series` is `(shifts, 2 L + 1, views)`, and `(spins, views)` offsets are added to every
        shift's scores. `draws` is filled with evenly spaced draws, each `shift * nodes + node`.
        """
        masses, rows = np.empty(len(series) * len(offsets)), self._rows
        return _draw(
            series, offsets, shift_priors, self._waves, rows, rows.view(np.int32), masses, draws
        )


@kernel
def _draw(
    series: np.ndarray,
    offsets: np.ndarray,
    shift_priors: np.ndarray,
    waves: np.ndarray,
    rows: np.ndarray,
    row_bits: np.ndarray,
    masses: np.ndarray,
    draws: np.ndarray,
) -> tuple[float, float]:
    """First the mass of each shift and spin, over all views; then a view for each draw."""
    spins, views = offsets.shape
    best = -1e30
    for shift in range(len(series)):
        for spin in range(spins // 4):
            _four_parts(series[shift], waves[spin], rows)
            for quarter in range(4):
                at = spins - 1 - spin if quarter & 1 else spin
                at = (at + quarter // 2 * (spins // 2)) % spins
                _join_parts(rows, quarter, offsets[at])
                top = _largest(rows[4], row_bits[4])
                best, mass = max(best, top + shift_priors[shift]), -math.inf
                if top + shift_priors[shift] > best - NEGLIGIBLE_LOG_ODDS:
                    mass = top + shift_priors[shift] + math.log(_exponentials(rows, top))
                masses[shift * spins + at] = mass
    total = 0.0
    for index in range(len(masses)):
        masses[index] = math.exp(masses[index] - best)
        total += masses[index]
    step = total / len(draws)
    draw, due, reached, score = 0, step / 2, 0.0, 0.0
    for index in range(len(masses)):
        ahead = reached + masses[index]
        if due < ahead:
            shift, at = index // spins, index % spins
            _four_parts(series[shift], waves[at], rows)
            _join_parts(rows, 0, offsets[at])
            unit = masses[index] / _exponentials(rows, _largest(rows[4], row_bits[4]))
            view, reached = 0, reached + unit * rows[5, 0]
            while draw < len(draws) and due < ahead:
                while reached < due and view < views - 1:
                    view += 1
                    reached += unit * rows[5, view]
                draws[draw] = index * views + view
                draw, due = draw + 1, due + step
                score += rows[4, view] + shift_priors[shift]
        reached = ahead
    for left in range(draw, len(draws)):  # Only if no pose is possible at all.
        draws[left] = 0
    return best + math.log(total + 1e-300), score / len(draws)


@inlined
def _four_parts(series: np.ndarray, wave: np.ndarray, rows: np.ndarray) -> None:
    """Into rows 0 to 3, the terms at one spin: cosines of even and odd orders, then sines."""
    last = len(series) - 1
    for part in range(4):
        out, first = rows[part], (3, 1, 4, 2)[part]
        for view in range(len(out)):
            out[view] = series[0, view] * np.float32(part == 0)
        for term in range(first, last + 1, 16):  # Four at a time, which saves loads and stores.
            a, b, c, d = term, min(term + 4, last), min(term + 8, last), min(term + 12, last)
            wa, wb = wave[a], wave[b] * np.float32(b == term + 4)
            wc, wd = wave[c] * np.float32(c == term + 8), wave[d] * np.float32(d == term + 12)
            sa, sb, sc, sd = series[a], series[b], series[c], series[d]
            for view in range(len(out)):
                out[view] += wa * sa[view] + wb * sb[view] + wc * sc[view] + wd * sd[view]


@inlined
def _join_parts(rows: np.ndarray, quarter: int, offset: np.ndarray) -> None:
    """Into row 4, the scores at α, -α, π + α or π - α, which differ in their parts' signs."""
    sine, odd = np.float32(1 - 2 * (quarter & 1)), np.float32(1 - (quarter & 2))
    a, b, c, d, out = rows[0], rows[1], rows[2], rows[3], rows[4]
    for view in range(len(out)):
        out[view] = a[view] + odd * b[view] + sine * (c[view] + odd * d[view]) + offset[view]


@inlined
def _largest(values: np.ndarray, bits: np.ndarray) -> np.float32:
    """The largest float32, by way of its bits: only a maximum of integers becomes vector code."""
    top = np.int32(-(2**31))
    for index in range(len(bits)):
        top = max(top, np.int32(bits[index] ^ ((bits[index] >> 31) & 0x7FFFFFFF)))
    return np.int32(top ^ ((top >> 31) & 0x7FFFFFFF)).view(np.float32)


@inlined
def _exponentials(rows: np.ndarray, top: np.float32) -> np.float32:
    """Into row 5, exp(row 4 - `top`) as the 16th power of a polynomial. Gives their sum."""
    scores, out, total = rows[4], rows[5], np.float32(0)
    for view in range(len(out)):
        x = (scores[view] - top) * np.float32(1 / 16)
        x = x if x > np.float32(-1.5) else np.float32(-1.5)
        y = np.float32(0.5) + x * (np.float32(1 / 6) + x * np.float32(1 / 24))
        y = np.float32(1) + x * (np.float32(1) + x * y)
        y *= y
        y *= y
        y *= y
        out[view] = y * y
        total += y * y
    return total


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
