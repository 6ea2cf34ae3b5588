"""Refusing, before a run, the paths that its STAR files could not hold."""

import os

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.listing import FileColumn
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.star.table import quote
from aspire_orbit.storage.tilts.stack_list import StackList


def refuse_unwritable_paths(particles: ParticleList, folder: PathLike) -> None:
    """Raises the `InputError` that `write_results` into `folder` would."""
    for column in particles.whole_source().columns.values():
        if isinstance(column, FileColumn):
            for path in column.paths:
                quote(path)
        elif column.dtype.kind in "OU":
            for text in dict.fromkeys(column.tolist()):
                quote(text)
    if isinstance(particles, StackList):  # Its optimisation set names these.
        quote(os.path.join(os.path.abspath(folder), "particles.star"))
        if (table := particles.tomogram_table) is not None and table.stands_alone():
            quote(str(table.path))
