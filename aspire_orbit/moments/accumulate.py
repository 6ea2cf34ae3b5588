"""The one pass over the particles."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from math import ceil

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.checkpoint import Checkpoint
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.sums import Sums
from aspire_orbit.observation.intensity import Intensity, read_blocks
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.simulation import VolumeSimulation
from aspire_orbit.workers import Workers

_TASK_VOXELS = 2**27  # Each task returns a whole second moment, so it must be worth that.
_LARGEST_TASK = 1024  # Boxes. Small ones would otherwise make too few tasks to share out.


def accumulate(
    source: VolumeSource,
    basis: FourierBessel,
    intensity: Intensity | None,
    third: bool,
    workers: Workers,
    checkpoint: Checkpoint,
) -> Sums:
    """Sums over all boxes. With no `intensity`, the source is a simulation of coefficients.

    Tasks are fixed slices, added in order, so the result depends neither on the workers nor on
    an interruption, and a task that is run twice counts once.
    """
    size, width = 4 * _LARGEST_TASK, basis.count
    task: Callable[[VolumeSource], Sums]
    task = partial(_sum_chunk, basis=basis, intensity=intensity, third=third)
    if intensity is not None and source.is_single_images:
        rows = ImageRows(basis)
        size, width, task = _LARGEST_TASK, rows.width, partial(rows.sums_of, intensity=intensity)
    elif intensity is not None:
        size = int(np.clip(_TASK_VOXELS // source.L**3, 16, _LARGEST_TASK))
    # An even number of equal tasks keeps two cores busy to the end.
    tasks = max(2, 2 * ceil(source.n / (2 * size)))
    size = max(1, ceil(source.n / tasks))
    saved = checkpoint.load()
    total, done = (Sums.from_arrays(saved), int(saved["tasks"])) if saved else (None, 0)
    with workers.bar("Moments", source.n, initial=min(done * size, source.n)) as bar:
        for sums in workers.map(task, islice(source.chunks(size), done, None)):
            if total is None:
                total = sums
            else:
                total.add(sums)
            bar.update(min(size, source.n - done * size))
            done += 1
            checkpoint.save(partial(_state, total, done), now=done * size >= source.n)
    return total or Sums.of(np.zeros((0, width)), np.zeros(0, int), basis, third)


def _state(sums: Sums, tasks: int) -> dict[str, object]:
    return sums.to_arrays() | {"tasks": tasks}


def _sum_chunk(
    chunk: VolumeSource, basis: FourierBessel, intensity: Intensity | None, third: bool
) -> Sums:
    """The sums of some boxes, each scaled to a common grey scale. Outliers are left out."""
    if intensity is None:
        assert isinstance(chunk, VolumeSimulation)
        return Sums.of(chunk.coefficients(), chunk.halves, basis, third)
    coefficients, gains, skipped = [], [], []
    for block in read_blocks(chunk):
        coefficients.append(basis.expand(block.boxes))
        gains.append(intensity.gains(block.spreads, block.peaks))
        skipped += [block.problems[position] for position in sorted(block.problems)]
    gain = np.concatenate(gains).astype(basis.dtype)
    kept = gain != 0
    rows = np.concatenate(coefficients)[kept] * gain[kept, None]
    sums = Sums.of(rows, chunk.halves[kept], basis, third)
    sums.outliers, sums.skipped = chunk.n - len(rows) - len(skipped), skipped
    return sums
