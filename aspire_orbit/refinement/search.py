"""The E step: each particle's likelihood, summed over every rotation and shift."""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from aspire_orbit.observation.frame import Frame, Particles, even_layout
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.posterior import DRAWS, PoseDrawer, add_unspun
from aspire_orbit.refinement.priors import (
    Guides,
    log_density,
    node_features,
    normal_components,
    search_grid,
)
from aspire_orbit.refinement.shells import shells_of
from aspire_orbit.so3.view_grid import BandLayout, Templates, spin_waves, turn_back
from aspire_orbit.workers import Map

_SHIFT_RANGE = 3.0  # Standard deviations.
# Shifts are dropped once the rest hold this much of a posterior that is widened by the doubt.
_COVERED, _DOUBT, _FEWEST_SHIFTS = 0.985, 0.7, 3
_FIRST_SHIFTS = 7  # Or a sixth of all, if that is more. They settle most strong particles.
# At its true pose a particle scores Σ W |x|². The grid keeps this share of that, or more.
_FAIR_FIT, _DECISIVE = 0.7, 12.0
_ROWS = 192  # Shifted copies in one product. Fewer waste BLAS, and more leave the cache.
_SUMMED_WEIGHT_BANDS = 10  # Summed over many poses, W is smooth.
_WEIGHT_DRAWS = slice(4, None, 8)  # W is smooth, so an eighth of the draws will do.


@dataclass(frozen=True)
class Posterior:
    """Of each particle's pose, in each of K classes."""

    evidence: np.ndarray
    """`(n, K)` the log-likelihood of each class, against nothing."""
    nodes: np.ndarray
    """`(n, K, DRAWS)` rotations of the search grid, drawn from the posterior."""
    shifts: np.ndarray
    """`(n, K, DRAWS)` the frame's shifts that go with them."""
    matches: np.ndarray
    """`(n, K)` the mean of Σ Re(z x̄)."""
    energies: np.ndarray
    """`(n, K)` the mean of Σ W |x|², which the match equals if the gain is right."""

    @classmethod
    def joined(cls, parts: list["Posterior"]) -> "Posterior":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass
class Sums:
    """Over particles, each weighted by the probability of its class and pose."""

    count: int
    log_likelihood: float
    members: np.ndarray
    """`(K,)`."""
    values: np.ndarray
    """`(K, count)`: z in the map's frame."""
    weights: np.ndarray
    """The lower bands of W in the map's frame."""
    rotations: np.ndarray
    normals: np.ndarray
    shift_power: float
    """Relative to what the prior expects of a particle."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Search:
    """A model, made ready to be compared with many particles.

    Of the shifts that the prior allows, a particle tries those that its match with the maps'
    spherical average leaves possible, and at most `most_shifts`. `spread` runs the parts of a
    batch, which are the same whichever threads take them.
    """

    def __init__(self, frame: Frame, model: Model, most_shifts: int, spread: Map = map) -> None:
        self.frame, self.model, self._spread = frame, model, spread
        grid, shells, basis = search_grid(), shells_of(frame), frame.basis
        self._maps = [Templates(grid, basis.layout, x) for x in model.signals]
        self._powers = [
            Templates(grid, frame.weight_layout, shells.power(x)) for x in model.signals
        ]
        self._log_priors = [
            np.log(grid.weights) + log_density(means, n, node_features()).astype(np.float32)
            for means, n in zip(model.rotation_means, model.rotation_counts, strict=True)
        ]
        squares = np.sum(frame.shifts**2, axis=1) / model.shift_sigma**2
        # The nearest eight are always tried, or the spread could never grow.
        self._squares = squares[: max(9, np.count_nonzero(squares <= _SHIFT_RANGE**2))]
        self._shift_priors = -self._squares / 2 - np.logaddexp.reduce(-self._squares / 2)
        self._most_shifts = min(most_shifts, len(self._squares))
        self._few_shifts = min(self._most_shifts, max(_FIRST_SHIFTS, len(self._squares) // 6))
        self._spheres = [basis.sphere_of(x) for x in model.signals]

    def posterior(self, particles: Particles, guides: Guides) -> Posterior:
        """A particle that fits about as well as it should at its first few shifts tries no more."""
        first = self._run(particles, guides, self._few_shifts)[0]
        expected = _FAIR_FIT * first.energies + np.log(search_grid().weights.mean())
        is_done = first.evidence > np.maximum(expected, guides.background[:, None] + _DECISIVE)
        if self._most_shifts > self._few_shifts and len(rest := np.flatnonzero(~is_done.any(1))):
            again = self._run(particles[rest], guides[rest], self._most_shifts)[0]
            for name, values in vars(again).items():
                getattr(first, name)[rest] = values
        return first

    def sums(self, particles: Particles, guides: Guides) -> tuple[Posterior, Sums]:
        """The posteriors, and the sums over them from which the M step makes new maps."""
        posterior, expanded, rows = self._run(particles, guides, self._most_shifts)
        shares, totals = self.model.responsibilities(posterior.evidence, guides.background)
        grid, layout = search_grid(), self.frame.basis.layout
        low = summed_weight_layout(self.frame)
        weights = np.ascontiguousarray(particles.weights[:, low.by_order])
        weights *= np.square(guides.gains)[:, None]
        own = np.broadcast_to(np.arange(len(particles))[:, None], (len(particles), DRAWS))
        parts: list[tuple[np.ndarray, ...]] = []
        for share, nodes, row in zip(
            shares.T, posterior.nodes.swapaxes(0, 1), rows.swapaxes(0, 1), strict=True
        ):
            few = nodes[:, _WEIGHT_DRAWS]
            normals = np.zeros(self.model.normal_shares.shape[1])
            if guides.normals is not None:
                cosines = np.einsum("ni,ndi->nd", guides.normals, grid.rotations[few, :, 2])
                each = normal_components(cosines)
                each *= self.model.normal_shares[len(parts)].reshape(-1, 1, 1)
                normals = (each / each.sum(0)).mean(2) @ share
            parts.append(
                (
                    _turned_back(layout, expanded, row, nodes, share),
                    _turned_back(low, weights, own[:, _WEIGHT_DRAWS], few, share),
                    share @ node_features()[few].mean(1),
                    normals,
                )
            )
        expected = np.exp(self._shift_priors) @ self._squares
        power = float(np.sum(shares * self._squares[posterior.shifts].mean(2)) / (expected + 1e-9))
        values, summed, rotations, normals = map(np.array, zip(*parts, strict=True))
        return posterior, Sums(
            len(particles), totals.sum(), shares.sum(0), values, summed, rotations, normals, power
        )

    def _run(
        self, particles: Particles, guides: Guides, most_shifts: int
    ) -> tuple[Posterior, np.ndarray, np.ndarray]:
        """Also gives the `(rows, count)` expansions about each centre, and each draw's row."""
        frame, grid, n = self.frame, search_grid(), len(particles)
        layout, scales = frame.basis.layout, (particles.scales * guides.gains).astype(np.float32)
        grids = particles.grids.reshape(-1, *particles.grids.shape[2:])
        owners, chosen = self._choose(particles.grids, scales, most_shifts)
        starts = np.searchsorted(owners, np.arange(n + 1))
        windows = frame.shift_steps[chosen] + np.outer(owners, [2, 0, 0, 0])
        energies, offsets = self._offsets(particles, guides)
        evidence, scores = np.empty((2, n, len(self.model)))
        draws = np.empty((n, len(self.model), DRAWS), np.int64)
        expanded, priors = np.empty((len(owners), layout.count), "f"), self._shift_priors[chosen]

        def search_part(part: range) -> None:
            drawer = PoseDrawer(spin_waves(grid, layout.ell_max), grid.views)
            first, last = part.start, part.stop
            rows = slice(starts[first], starts[last])
            signals = frame.basis.expand(grids, windows[rows])
            signals *= scales[owners[rows]]
            expanded[rows] = signals.T
            for k, templates in enumerate(self._maps):
                own = np.split(
                    templates.spin_series(signals), starts[first + 1 : last] - rows.start
                )
                for i, series in enumerate(own, first):
                    evidence[i, k], scores[i, k] = drawer.draw(
                        series, offsets[k][i], priors[starts[i] : starts[i + 1]], draws[i, k]
                    )

        list(self._spread(search_part, _parts(starts)))
        slots, nodes = np.divmod(draws, len(grid.weights))
        drawn = slots + starts[:-1, None, None]

        def at_draws(by_class: list[np.ndarray]) -> np.ndarray:
            pairs = zip(by_class, nodes.swapaxes(0, 1), strict=True)
            return np.array(
                [np.take_along_axis(v.reshape(n, -1), at, 1).mean(1) for v, at in pairs]
            ).T

        matches = (scores - at_draws(offsets) - priors[drawn].mean(2)) / 2
        return (
            Posterior(evidence, nodes, chosen[drawn], matches, at_draws(energies)),
            expanded,
            drawn,
        )

    def _choose(
        self, grids: np.ndarray, scales: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The particle and the shift of each trial, a particle's likeliest first."""
        steps, masses = self.frame.shift_steps[: len(self._squares)], []
        for sphere in self._spheres:
            scores = _DOUBT * scales[:, None] * self.frame.basis.correlate(grids, sphere, steps)
            masses.append(softmax(scores + self._shift_priors, axis=1))
        mass = np.mean(masses, axis=0)
        order = np.argsort(-mass, axis=1, kind="stable")[:, :most]
        sorted_mass = np.take_along_axis(mass, order, 1)
        is_needed = np.cumsum(sorted_mass, axis=1) - sorted_mass < _COVERED
        is_needed[:, :_FEWEST_SHIFTS] = True
        return np.nonzero(is_needed)[0], order[is_needed]

    def _offsets(self, particles: Particles, guides: Guides) -> tuple[list[np.ndarray], ...]:
        """By class, `(n, spins, views)`: Σ W |x|² at each rotation, and the log prior less that."""
        grid, layout = search_grid(), self.frame.weight_layout
        weights = particles.weights.T[layout.by_order] * np.square(guides.gains, dtype=np.float32)
        waves, energies, offsets = spin_waves(grid, layout.ell_max), [], []
        for k, templates in enumerate(self._powers):
            energies.append(waves @ templates.spin_series(weights))
            prior = self._log_priors[k]
            if guides.bind_rotations:
                prior = guides.log_density(self.model.normal_shares[k], None) + np.log(grid.weights)
            offsets.append(prior.reshape(-1, grid.steps, grid.views) - energies[-1])
        return energies, offsets


def _parts(starts: np.ndarray) -> list[range]:
    """Runs of particles with about `_ROWS` trial shifts each, from where each one's trials start.

    They are of one size, and of an even number, so that two cores finish together.
    """
    count = 2 * max(1, round(starts[-1] / _ROWS / 2))
    ends = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)))
    return [range(*pair) for pair in pairwise(ends.tolist())]


def summed_weight_layout(frame: Frame) -> BandLayout:
    """That of `Sums.weights`."""
    return even_layout(min(_SUMMED_WEIGHT_BANDS, frame.weight_layout.ell_max))


def _turned_back(
    layout: BandLayout, signals: np.ndarray, rows: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """`(count,)`: Σ share E[D(g)ᵀ signal], from `(n, draws)` rows of `signals` and nodes."""
    grid, used = search_grid(), shares > 1e-3
    pairs = (rows[used] * len(grid.weights) + nodes[used]).ravel()
    distinct, inverse = np.unique(pairs, return_inverse=True)
    masses = np.bincount(inverse, np.repeat(shares[used], rows.shape[1])) / rows.shape[1]
    by_view = np.zeros((grid.views, layout.count), np.float32)
    waves = spin_waves(grid, layout.ell_max)
    at = np.divmod(distinct, len(grid.weights))
    add_unspun(signals, *at, masses.astype(np.float32), waves, layout.sizes, by_view)
    return turn_back(grid, layout, by_view)
