"""The files beside `particles.star` that RELION 5 needs for tilt stacks."""

import os
from pathlib import Path

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.writer import pairs, write_star
from aspire_orbit.storage.tilts.stack_list import StackList


class OptimisationSetWriter:
    """Writes the set, and the table of tomograms unless the input's will do."""

    names: tuple[str, ...] = ("optimisation_set.star", "tomograms.star")

    def write(
        self, particles: ParticleList, poses: FoundPoses, folder: PathLike, final_folder: PathLike
    ) -> list[str]:
        assert isinstance(particles, StackList)
        star, table = particles.whole_source().star, particles.tomogram_table
        assert star is not None and table is not None
        final = os.path.abspath(final_folder)
        named = {
            labels.PARTICLES_FILE: os.path.join(final, "particles.star"),
            labels.TOMOGRAMS_FILE: table.path,
        }
        copy, series = os.path.join(final, "tomograms.star"), particles.corrected_series(table)
        if series or not table.stands_alone():
            write_star(Path(folder, "tomograms.star"), table.moved_to(copy, series))
            named[labels.TOMOGRAMS_FILE] = copy
        # The set's other maps and curves belong to another reference.
        named |= {
            k: v for k, v in star.set_values.items() if k.lower() == "rlntomotrajectoriesfile"
        }
        write_star(Path(folder, "optimisation_set.star"), [pairs("", named)])
        return []
