"""The sum of the likelihood over a grid of orientations and shifts, for any kind of particle.

An orientation is a view (rot and tilt) and a spin (psi). For one shift and one view, the match is a
short Fourier series in the spin, whose terms are products of the particle with that view.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.expectation import Batch, Posterior, Sums
from aspire_orbit.likelihood.kernels import PoseSampler, add_unspun
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import (
    ParticlePriors,
    grid_log_prior,
    mean_features,
    normal_components,
)
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.likelihood.symmetry import C1
from aspire_orbit.so3.view_grid import OrderLayout, ViewGrid, spin_waves
from aspire_orbit.workers import Map


@dataclass(frozen=True)
class _Samples:
    """A posterior, with the indices behind its `(n, K, samples)` poses."""

    posterior: Posterior
    nodes: np.ndarray
    """In each class's grid of orientations."""
    shifts: np.ndarray
    rows: np.ndarray
    """In `expansions`."""
    expansions: np.ndarray
    """`(rows, count)` z about each shift that each particle tried."""


class GridProjector(ABC):
    """A `Projector` that tries every orientation of a grid, at the shifts that may matter.

    Of the shifts that the prior allows, a particle tries those that its match with the maps'
    spherical averages leaves possible. A subclass says how particles and maps are expanded.

    :param shifts: `(M, 3)` in box lengths, shortest first.
    :param layout: Of the expansions of a particle.
    """

    def __init__(
        self,
        model: Model,
        sampling: Sampling,
        shifts: np.ndarray,
        layout: OrderLayout,
        parallel_map: Map,
    ) -> None:
        self.model, self._layout, self._parallel_map = model, layout, parallel_map
        # A prior for each particle tells symmetry mates apart, so all of them must be tried.
        groups = [C1] * len(model) if sampling.tries_all_mates else model.symmetries
        self.grids = [group.grid(sampling.angular_steps) for group in groups]
        self._log_priors = [
            np.log(grid.weights) + grid_log_prior(means, n, grid).ravel()
            for grid, means, n in zip(
                self.grids, model.rotation_means, model.rotation_counts, strict=True
            )
        ]
        squares = np.sum(shifts**2, axis=1) / model.shift_sigma**2
        # The nearest eight are always tried, or the spread of the shifts could never grow.
        allowed = max(9, np.count_nonzero(squares <= tuning.OFFSET_RANGE_SIGMAS**2))
        self.shifts, self._squares = shifts[:allowed], squares[:allowed]
        self._shift_priors = -self._squares / 2 - np.logaddexp.reduce(-self._squares / 2)
        self._max_shifts = min(sampling.max_shifts, len(self.shifts))

    @abstractmethod
    def sampled(self, batch: Batch) -> np.ndarray:
        """z on grids on which each shift is a change of index."""

    @abstractmethod
    def templates(self, k: int) -> np.ndarray:
        """Map `k` in every view, `in_vectors`."""

    @abstractmethod
    def expand(self, grids: np.ndarray, particles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """`(count, m)` the grids of `m` particles, each about one of the shifts, `by_order`."""

    @abstractmethod
    def spherical_matches(self, grids: np.ndarray, k: int) -> np.ndarray:
        """`(n, shifts)` twice the match of the particles' grids with band 0 of map `k`."""

    @abstractmethod
    def powers(self, weights: np.ndarray, k: int) -> np.ndarray:
        """`(n, spins or 1, views)` Σ W |x|² of map `k`, for weights as in `Batch.weights`."""

    @abstractmethod
    def backproject(self, by_view: np.ndarray, k: int) -> np.ndarray:
        """`(count,)` in the model's basis: the adjoint of `templates`, for `(views, ...)` sums."""

    @abstractmethod
    def sum_weights(
        self, weights: np.ndarray, nodes: np.ndarray, probabilities: np.ndarray, k: int
    ) -> np.ndarray:
        """A row of `Sums.weights`, from `(n, m)` orientations of each particle."""

    def posterior(self, batch: Batch, priors: ParticlePriors) -> Posterior:
        """A particle that fits about as well as it should at its first few shifts tries no more."""
        few = min(self._max_shifts, max(tuning.FIRST_PASS_SHIFTS, len(self.shifts) // 6))
        first = self._sample(batch, priors, few).posterior
        cell = np.array([np.log(grid.weights.mean()) for grid in self.grids])
        needed = np.maximum(
            (1 - tuning.GRID_LOSS) * first.powers + cell,
            priors.junk[:, None] + tuning.DECISIVE_LOG_ODDS,
        )
        rest = np.flatnonzero(~(first.log_likelihoods > needed).any(1))
        if self._max_shifts > few and len(rest):
            again = self._sample(batch[rest], priors[rest], self._max_shifts).posterior
            for name, values in vars(again).items():
                getattr(first, name)[rest] = values
        return first

    def log_likelihoods(self, batch: Batch, priors: ParticlePriors) -> np.ndarray:
        return self._sample(batch, priors, self._max_shifts).posterior.log_likelihoods

    def expect(self, batch: Batch, priors: ParticlePriors) -> tuple[Posterior, Sums]:
        samples = self._sample(batch, priors, self._max_shifts)
        posterior, model = samples.posterior, self.model
        probabilities = model.class_probabilities(posterior.log_likelihoods, priors.junk)
        by_class = [
            self._class_sums(batch, priors, samples, probabilities[:, k], k)
            for k in range(len(model))
        ]
        backprojections, weights, features, normals = map(np.array, zip(*by_class, strict=True))
        expected = np.exp(self._shift_priors) @ self._squares
        shift_power = np.sum(probabilities * self._squares[samples.shifts].mean(2))
        return posterior, Sums(
            len(batch),
            model.marginal(posterior.log_likelihoods, priors.junk).sum(),
            probabilities.sum(0),
            backprojections,
            weights,
            features,
            normals,
            float(shift_power / (expected + 1e-9)),
        )

    def _class_sums(
        self,
        batch: Batch,
        priors: ParticlePriors,
        samples: _Samples,
        probabilities: np.ndarray,
        k: int,
    ) -> tuple[np.ndarray, ...]:
        """The arrays of `Sums` for one class."""
        grid, nodes = self.grids[k], samples.nodes[:, k]
        few = nodes[:, tuning.SMOOTH_SAMPLES]
        rotations = samples.posterior.rotations[:, k, tuning.SMOOTH_SAMPLES]
        normals = np.zeros(self.model.normal_fractions.shape[1])
        if priors.normals is not None:
            cosines = np.einsum("ni,ndi->nd", priors.normals, rotations[..., 2])
            each = normal_components(cosines) * self.model.normal_fractions[k].reshape(-1, 1, 1)
            normals = (each / each.sum(0)).mean(2) @ probabilities
        by_view = sum_by_view(
            grid, self._layout, samples.expansions, samples.rows[:, k], nodes, probabilities
        )
        weights = (batch.weights * np.square(priors.scales)[:, None]).astype(np.float32)
        return (
            self.backproject(by_view, k),
            self.sum_weights(weights, few, probabilities, k),
            mean_features(grid, few, probabilities, self.model.symmetries[k]),
            normals,
        )

    def _sample(self, batch: Batch, priors: ParticlePriors, max_shifts: int) -> _Samples:
        """Sums each particle's posterior, and draws poses from it."""
        n, classes = len(batch), range(len(self.model))
        scales = (batch.grid_scales * priors.scales).astype(np.float32)
        grids = self.sampled(batch)
        owners, tried = self._choose_shifts(grids, scales, max_shifts)
        starts, shift_priors = np.searchsorted(owners, np.arange(n + 1)), self._shift_priors[tried]
        weights = batch.weights * np.square(priors.scales, dtype=np.float32)[:, None]
        powers = [self.powers(weights, k) for k in classes]
        log_priors = [self._orientation_priors(priors, k) for k in classes]
        log_likelihoods, scores = np.empty((2, n, len(classes)))
        draws = np.empty((n, len(classes), tuning.POSE_SAMPLES), np.int64)
        expansions = np.empty((len(owners), self._layout.count), np.float32)

        def sample_part(part: range) -> None:
            rows = slice(starts[part.start], starts[part.stop])
            expanded = self.expand(grids, owners[rows], tried[rows])
            expanded *= scales[owners[rows]]
            expansions[rows] = expanded.T
            for k, grid in enumerate(self.grids):
                sampler = PoseSampler(grid, self._layout, self.templates(k))
                own = slice(part.start, part.stop)
                prior = log_priors[k][own] if len(log_priors[k]) > 1 else log_priors[k]
                log_likelihoods[own, k], draws[own, k], scores[own, k] = sampler.draw(
                    expansions,
                    starts[part.start : part.stop + 1],
                    shift_priors,
                    prior,
                    powers[k][own],
                    tuning.POSE_SAMPLES,
                )

        list(self._parallel_map(sample_part, _parts(starts)))
        slots, nodes = np.divmod(draws, [[len(grid.weights)] for grid in self.grids])
        rows = slots + starts[:-1, None, None]

        def posterior_means(by_class: list[np.ndarray]) -> np.ndarray:
            """Of arrays that broadcast to `(n, spins, views)`."""
            means = []
            for k, (values, grid) in enumerate(zip(by_class, self.grids, strict=True)):
                whole = np.broadcast_to(values, (n, grid.steps, grid.views))
                means.append(
                    whole[np.arange(n)[:, None], *np.divmod(nodes[:, k], grid.views)].mean(1)
                )
            return np.array(means).T

        mean_powers = posterior_means(powers)
        posterior = Posterior(
            log_likelihoods,
            np.stack([grid.rotations_at(nodes[:, k]) for k, grid in enumerate(self.grids)], axis=1),
            self.shifts[tried[rows]],
            (scores - posterior_means(log_priors) + mean_powers - shift_priors[rows].mean(2)) / 2,
            mean_powers,
        )
        return _Samples(posterior, nodes, tried[rows], rows, expansions)

    def _choose_shifts(
        self, grids: np.ndarray, scales: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The particle and the shift of each pair to be tried, a particle's likeliest first."""
        posteriors = [
            softmax(
                tuning.SHIFT_TEMPERING * scales[:, None] * self.spherical_matches(grids, k)
                + self._shift_priors,
                axis=1,
            )
            for k in range(len(self.model))
        ]
        mass = np.mean(posteriors, axis=0)
        order = np.argsort(-mass, axis=1, kind="stable")[:, :most]
        sorted_mass = np.take_along_axis(mass, order, 1)
        is_needed = np.cumsum(sorted_mass, axis=1) - sorted_mass < tuning.SHIFT_COVERAGE
        is_needed[:, : tuning.MIN_SHIFTS] = True
        return np.nonzero(is_needed)[0], order[is_needed]

    def _orientation_priors(self, priors: ParticlePriors, k: int) -> np.ndarray:
        """`(n or 1, spins, views)` the log of each orientation's prior probability."""
        grid, log_prior = self.grids[k], self._log_priors[k]
        if priors.has_orientations:
            own = priors.orientation_log_prior(self.model.normal_fractions[k], grid.rotations)
            log_prior = own + np.log(grid.weights)
        return log_prior.reshape(-1, grid.steps, grid.views)


def sum_by_view(
    grid: ViewGrid,
    layout: OrderLayout,
    expansions: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """`(views, count)` the weighted sum of expansions in each view, with their spins undone.

    Each of n particles has m samples: `(n, m)` rows of `expansions`, and nodes of the grid.
    """
    used = probabilities > 1e-3
    pairs = (rows[used] * len(grid.weights) + nodes[used]).ravel()
    distinct, inverse = np.unique(pairs, return_inverse=True)
    masses = np.bincount(inverse, np.repeat(probabilities[used], rows.shape[1])) / rows.shape[1]
    by_view = np.zeros((grid.views, layout.count), np.float32)
    waves, at = spin_waves(grid, layout.ell_max), np.divmod(distinct, len(grid.weights))
    add_unspun(expansions, *at, masses.astype(np.float32), waves, layout.sizes, by_view)
    return by_view


def _parts(starts: np.ndarray) -> list[range]:
    """Runs of particles with about `ROWS_PER_PRODUCT` rows each, given each one's first row.

    They are of one size, and of an even number, so that two cores finish together.
    """
    count = 2 * max(1, round(starts[-1] / tuning.ROWS_PER_PRODUCT / 2))
    ends = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], count + 1)))
    return [range(*pair) for pair in pairwise(ends.tolist())]
