"""The subset of particles that the search keeps in memory. Each is read when first needed."""

import copy
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.likelihood.expectation import Batch, Expectation, Posterior, Sums
from aspire_orbit.likelihood.junk import JunkClass
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import ParticlePriors
from aspire_orbit.likelihood.sampling import Sampling
from aspire_orbit.observation.observer import Observer
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

Progress = Callable[[int], object]
"""Is told how many more particles have been searched."""


@dataclass(frozen=True)
class EStep:
    """The result of an E step on some particles."""

    positions: np.ndarray
    """Of those that hold data."""
    posterior: Posterior
    sums: Sums


class ParticleCache:
    """Prepared particles, with their priors. Copies with other priors share the particles.

    :param order: The positions that may be used, shuffled, so that the first stand for all.
    """

    def __init__(
        self,
        source: VolumeSource,
        setup: SearchSetup,
        observer: Observer,
        expectation: Expectation,
        order: np.ndarray,
        priors: ParticlePriors,
    ) -> None:
        self.source, self.setup, self.order, self.priors = source, setup, order, priors
        self.observer, self.expectation = observer, expectation
        self._block_of = np.full(source.n, -1)
        self._block_of[order] = np.arange(len(order)) // tuning.BLOCK_SIZE
        self._locks = [threading.Lock() for _ in range(0, len(order), tuning.BLOCK_SIZE)]
        self._blocks: dict[int, Batch | None] = {}

    def with_priors(self, **changes: np.ndarray | None) -> "ParticleCache":
        """With these fields of the priors replaced. The shifts must stay as they are."""
        other = copy.copy(self)
        other.priors = replace(self.priors, **changes)  # type: ignore[arg-type]
        return other

    def with_expectation(self, expectation: Expectation) -> "ParticleCache":
        """An empty cache, whose particles will be prepared for another E step."""
        return ParticleCache(
            self.source, self.setup, self.observer, expectation, self.order, self.priors
        )

    def with_setup(self, setup: SearchSetup, order: np.ndarray) -> "ParticleCache":
        """An empty cache of these particles in another setup, with no junk class yet."""
        built = setup.build(self.source, self.observer.measurement, self.observer.is_inverted)
        priors = replace(self.priors, junk=np.zeros(self.source.n))
        return ParticleCache(self.source, setup, *built, order, priors)

    def take(self, positions: np.ndarray) -> Batch | None:
        """Those of these particles that hold data, in any order."""
        parts = [block[np.isin(block.positions, positions)] for block in self._blocks_of(positions)]
        return (Batch.joined(parts) or None) if parts else None

    def low_bands(self, positions: np.ndarray) -> np.ndarray:
        """The `Batch.low_bands` of particles that hold data, in the order given."""
        blocks = self._blocks_of(positions)
        known = np.concatenate([block.positions for block in blocks])
        return np.concatenate([block.low_bands for block in blocks])[indices_in(known, positions)]

    def staggered(self, positions: np.ndarray) -> np.ndarray:
        """With each two blocks swapped. Two threads, one in each order, then share the reading."""
        return positions[np.argsort(self._block_of[positions] ^ 1, kind="stable")]

    def expect(
        self, model: Model, positions: np.ndarray, max_shifts: int, workers: Workers | None = None
    ) -> EStep:
        """The E step at the model's resolution, on this thread unless `workers` are given."""
        sampling = Sampling.suited_to(model.basis, max_shifts, self.priors)
        projector = self.expectation.projector(model, sampling)

        def task(chunk: np.ndarray) -> tuple[np.ndarray, Posterior, Sums] | None:
            if (batch := self.take(chunk)) is None:
                return None
            return batch.positions, *projector.expect(batch, self.priors[batch.positions])

        chunks = np.array_split(positions, max(1, -(-len(positions) // tuning.TASK_SIZE)))
        done = [each for each in (workers.local.map if workers else map)(task, chunks) if each]
        if not done:
            raise self.no_data_error()
        used, posteriors, sums = zip(*done, strict=True)
        return EStep(np.concatenate(used), Posterior.joined([*posteriors]), reduce(add, sums))

    def no_data_error(self) -> InputError:
        return InputError(f"{self.source.name}: too few particles hold data. Give more of them.")

    def _blocks_of(self, positions: np.ndarray) -> list[Batch]:
        blocks = map(self._block, np.unique(self._block_of[positions]).tolist())
        return [block for block in blocks if block]

    def _block(self, number: int) -> Batch | None:
        """The `number`-th run of `order`, read once, by whichever thread asks first."""
        with self._locks[number]:
            if number not in self._blocks:
                chosen = self.order[number * tuning.BLOCK_SIZE :][: tuning.BLOCK_SIZE]
                positions = self.source.by_tomogram(chosen)
                block = read_batch(
                    self.source[positions], self.observer, self.expectation, self.priors[positions]
                )
                self._blocks[number] = block and replace(
                    block, positions=positions[block.positions]
                )
        return self._blocks[number]


@dataclass(frozen=True)
class Subset:
    """The cached particles, split into a training set and some that are held back to judge it."""

    cache: ParticleCache
    training: np.ndarray
    held_back: np.ndarray
    workers: Workers
    """Local ones, as the cache is in this process."""
    progress: Progress

    @property
    def everything(self) -> np.ndarray:
        return np.r_[self.training, self.held_back]

    def reaching(self, cycles: float) -> "Subset":
        """Itself, or the same particles held at a finer resolution if that is needed and
        possible."""
        basis = self.cache.expectation.basis
        return self._finer if basis.shell_at(cycles) > basis.limit else self

    @cached_property
    def _finer(self) -> "Subset":
        cache = self.cache
        if cache.expectation.is_flat or cache.setup.is_fine:
            return self
        training = self.training[: tuning.MAX_FINE_PARTICLES]
        finer = cache.with_setup(
            replace(cache.setup, is_fine=True), np.r_[self.held_back, training]
        )
        has_more = finer.expectation.basis.limit > cache.expectation.basis.limit
        return replace(self, cache=finer, training=training) if has_more else self

    @cached_property
    def junk_alone(self) -> JunkClass:
        """The null model for the starts: a junk class that is fitted to all picks."""
        # The first batches have read these particles anyway.
        batch = self.cache.take(self.training[: 2 * tuning.BLOCK_SIZE])
        if batch is None:
            raise self.cache.no_data_error()
        return JunkClass.fitted(self.cache.expectation.low_band_shapes, batch.low_bands, None)


def random_split(
    positions: np.ndarray, groups: np.ndarray, seed: int, is_flat: bool
) -> tuple[np.ndarray, int]:
    """A random subset in a random order, and how many of its first picks are to be held back.

    Particles of one of the source's `groups` share noise, so they are held back together.
    """
    order = np.random.default_rng(seed).permutation(positions)[: tuning.MAX_PARTICLES]
    most = np.clip(len(positions) // tuning.HELD_BACK_SHARE, *tuning.HELD_BACK_RANGE)
    most = max(most, tuning.HELD_BACK_IMAGES * is_flat)
    held = int(np.clip(len(order) // 8, min(8, len(order) // 2), most))
    runs = _runs(order, groups[order], max(held // tuning.HELD_BACK_RUNS, 1))
    _, firsts, run = np.unique(runs, return_index=True, return_inverse=True)
    is_held = np.zeros(len(order), bool)
    is_held[np.argsort(firsts[run], kind="stable")[:held]] = True
    return np.r_[order[is_held], order[~is_held]], held


def _runs(positions: np.ndarray, groups: np.ndarray, longest: int) -> np.ndarray:
    """`(n,)` equal for one group, or for at most `longest` successive rows of a larger one."""
    order = np.lexsort((positions, groups))
    starts, runs = np.searchsorted(groups[order], groups[order]), np.empty(len(order), int)
    runs[order] = starts + (np.arange(len(order)) - starts) // longest
    return runs


def read_batch(
    source: VolumeSource, observer: Observer, expectation: Expectation, priors: ParticlePriors
) -> Batch | None:
    """Those of a source's particles that hold data, re-centred by the priors' shifts."""
    parts = []
    for observations in observer.observe(source, expectation.basis.limit):
        if priors.shifts is not None:
            observations = observations.recentred(priors.shifts[observations.positions])
        parts.append(expectation.prepare(observations))
    return Batch.joined(parts) if parts else None


def indices_in(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the `wanted` positions stands among the `known` ones."""
    order = np.argsort(known)
    return order[np.searchsorted(known[order], wanted)]
