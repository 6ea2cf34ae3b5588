"""The particles that the search keeps in memory. They are read when they are first asked for."""

import copy
import threading
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.observation.frame import Frame, Particles
from aspire_orbit.observation.observer import Observer
from aspire_orbit.refinement.junk import is_loud, whitened
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.priors import Guides
from aspire_orbit.refinement.search import Posterior, Search, Sums
from aspire_orbit.refinement.setting import Setting
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workers import Workers

BLOCK = 128  # Particles that are read together.
TASK = 64  # Particles that one thread searches at a time.


@dataclass(frozen=True)
class Expectation:
    """The result of an E step."""

    positions: np.ndarray
    """Of the particles that could be used."""
    posterior: Posterior
    sums: Sums


class Pool:
    """`order` lists the positions that may be used, shuffled, so that the first stand for all."""

    def __init__(
        self,
        source: VolumeSource,
        setting: Setting,
        built: tuple[Observer, Frame],
        order: np.ndarray,
        guides: Guides,
    ) -> None:
        self.source, self.setting, (self.observer, self.frame) = source, setting, built
        self.order, self.guides = order, guides
        self._block_of = np.full(source.n, -1)
        self._block_of[order] = np.arange(len(order)) // BLOCK
        self._locks = [threading.Lock() for _ in range(0, len(order), BLOCK)]
        self._blocks: dict[int, Particles | None] = {}

    def guided(self, guides: Guides) -> "Pool":
        """The same particles, read only once, under other guides with the same shifts."""
        other = copy.copy(self)
        other.guides = guides
        return other

    def reframed(self, frame: Frame) -> "Pool":
        return Pool(self.source, self.setting, (self.observer, frame), self.order, self.guides)

    def under(self, setting: Setting, order: np.ndarray) -> "Pool":
        """These particles in another setting, with nothing yet known of the false picks."""
        built = setting.build(self.source, self.observer.measurement, self.observer.is_inverted)
        guides = replace(self.guides, background=np.zeros(self.source.n))
        return Pool(self.source, setting, built, order, guides)

    def take(self, positions: np.ndarray) -> Particles | None:
        """Those of these particles that hold data, in any order."""
        parts = []
        for number in np.unique(self._block_of[positions]).tolist():
            if block := self._block(number):
                parts.append(block[np.isin(block.positions, positions)])
        return (Particles.joined(parts) or None) if parts else None

    def staggered(self, positions: np.ndarray) -> np.ndarray:
        """With each two blocks swapped: a thread in each order then reads half of them."""
        return positions[np.argsort(self._block_of[positions] ^ 1, kind="stable")]

    def features(self, positions: np.ndarray) -> np.ndarray:
        """The `whitened` low bands of particles that hold data, in the order given."""
        blocks = [self._block(number) for number in np.unique(self._block_of[positions]).tolist()]
        known = np.concatenate([block.positions for block in blocks if block])
        low_bands = np.concatenate([block.low_bands for block in blocks if block])
        order = np.argsort(known)
        return whitened(self.frame, low_bands[order[np.searchsorted(known[order], positions)]])

    def quiet(self, particles: Particles, like: Particles) -> Particles:
        """Without those that are far louder than the ones they should be `like`."""
        features = (whitened(self.frame, each.low_bands) for each in (particles, like))
        return particles[~is_loud(*features)]

    def expect(
        self, model: Model, positions: np.ndarray, most_shifts: int, workers: Workers | None = None
    ) -> Expectation:
        """The E step, on this thread unless `workers` are given."""
        search = Search(self.frame, model, most_shifts)

        def task(chunk: np.ndarray) -> tuple[np.ndarray, Posterior, Sums] | None:
            particles = self.take(chunk)
            if particles is None:
                return None
            return particles.positions, *search.sums(particles, self.guides[particles.positions])

        chunks = np.array_split(positions, max(1, -(-len(positions) // TASK)))
        done = [each for each in (workers.local.map if workers else map)(task, chunks) if each]
        if not done:
            raise self.emptiness()
        used, posteriors, sums = zip(*done, strict=True)
        return Expectation(np.concatenate(used), Posterior.joined([*posteriors]), reduce(add, sums))

    def emptiness(self) -> InputError:
        return InputError(f"{self.source.name}: too few particles hold data. Give more of them.")

    def _block(self, number: int) -> Particles | None:
        """The `number`-th run of `order`, read once whichever thread asks first."""
        with self._locks[number]:
            if number not in self._blocks:
                positions = self.source.by_tomogram(self.order[number * BLOCK :][:BLOCK])
                guides = self.guides[positions]
                block = load(self.source[positions], self.observer, self.frame, guides)
                self._blocks[number] = block and replace(
                    block, positions=positions[block.positions]
                )
        return self._blocks[number]


def load(
    source: VolumeSource, observer: Observer, frame: Frame, guides: Guides
) -> Particles | None:
    """Those of a source's particles that hold data, about the centres that the guides give."""
    parts = []
    for batch in observer.observe(source, frame.radius):
        if guides.shifts is not None:
            batch = batch.recentred(guides.shifts[batch.positions])
        parts.append(frame.particles(batch))
    return Particles.joined(parts) if parts else None
