"""A simulated data set on disk, with the truth beside it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.crop import resample
from aspire_orbit.basis.grids import soft_ball
from aspire_orbit.errors import InputError
from aspire_orbit.so3.wigner import relion_angles
from aspire_orbit.source.export import box_folder
from aspire_orbit.source.phantom import phantom
from aspire_orbit.source.simulation import VolumeSimulation
from aspire_orbit.source.stack_simulation import StackSimulation
from aspire_orbit.workers import Workers

_BOX, _PHANTOM_SIDE = 32, 320.0  # Å
_PROJECT = ("optimisation_set.star", "tomograms.star", "tilt_series", "stacks")


def write_simulation(
    folder: Path,
    map_path: Path | None,
    box: int | None,
    pixel_size: float | None,
    overwrite: bool,
    progress: bool,
    stacks: bool = False,
    false_picks: int = 0,
    **settings: Any,
) -> Path:
    """Boxes or stacks, `truth.mrc`, and `known.star` with the true particles' poses.

    Gives the file to reconstruct from.
    """
    if false_picks and not stacks:
        raise InputError("--false-picks is for tilt stacks: give --stacks too")
    if box is not None and not storage.MIN_BOX_SIZE <= box <= storage.MAX_BOX_SIZE:
        raise InputError(f"--box must be {storage.MIN_BOX_SIZE} to {storage.MAX_BOX_SIZE}")
    star, known, truth = (folder / name for name in ("particles.star", "known.star", "truth.mrc"))
    outputs = [star, known, truth]
    outputs += [folder / name for name in _PROJECT] if stacks else [box_folder(star)]
    storage.refuse_replacing_inputs(outputs, [map_path] if map_path else [])
    storage.refuse_existing(outputs, overwrite)
    if map_path is None:
        volume, side = phantom(box or _BOX), _PHANTOM_SIDE
    else:
        original, stated = storage.read_map(map_path)
        if not np.ptp(original):
            raise InputError(f"{map_path}: the map is flat")
        size, side = box or len(original), len(original) * (stated or 1.0)
        volume = original if size == len(original) else resample(original[None], size)[0]
        volume = volume * soft_ball(size, size / 2, 2)  # Corners would turn out of the box.
    pixel_size = pixel_size or side / len(volume)
    simulation: StackSimulation | VolumeSimulation
    if stacks:
        settings.pop("premultiplied", None)  # Stacks always are, as RELION writes them.
        simulation = StackSimulation(volume, pixel_size, false_picks=false_picks, **settings)
        listing = _write_stacks(folder, simulation, pixel_size, progress)
        true = np.flatnonzero(simulation.is_particle)
    else:
        simulation = VolumeSimulation(volume, pixel_size=pixel_size, **settings)
        simulation.save(star, overwrite, progress=progress)
        listing, true = star, np.arange(simulation.n)
    storage.write_map(truth, volume, pixel_size)
    storage.write_poses(
        storage.open_particles(listing),
        known,
        indices=true,
        angles_deg=relion_angles(simulation.matrices[true]),
        shifts_angstrom=simulation.shifts[true] * pixel_size,
        halves=true % 2,
        confidence=np.ones(len(true)),
    )
    return listing


def _write_stacks(
    folder: Path, simulation: StackSimulation, pixel_size: float, progress: bool
) -> Path:
    """Writes a RELION 5 project of tilt stacks, and gives its path."""
    with Workers(progress=progress).bar("Writing", len(simulation.positions), " stacks") as bar:

        def counted() -> Iterator[np.ndarray]:
            for stack in simulation.stacks():
                yield stack
                bar.update()

        places = simulation.series, simulation.tomograms, simulation.positions
        return storage.write_tilt_stacks(folder, counted(), *places, pixel_size)
