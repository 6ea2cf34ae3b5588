"""From several lists to the tables of one."""

from collections.abc import Sequence

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.joining.columns import stacked, with_values
from aspire_orbit.storage.joining.names import separate_particles, separate_tomograms
from aspire_orbit.storage.joining.optics import renumber_groups
from aspire_orbit.storage.joining.part import Part
from aspire_orbit.storage.joining.tomograms import join_tomograms
from aspire_orbit.storage.lists.row_names import JoinedName
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.tilts.optics import DEFOCUS
from aspire_orbit.storage.tilts.stack_list import StackList

_TRAJECTORIES = "rlnTomoTrajectoriesFile"


def join_tables(parts: Sequence[Part]) -> StarInput:
    """The rows of all lists in order. Its warnings say what the join changed or lost."""
    counts, warnings = [len(part.particles.rows) for part in parts], list[str]()
    name = JoinedName.of([part.name for part in parts], counts)
    _refuse_partial_ctfs(parts)
    _complete_columns(parts)
    _share_half_sets(parts, warnings)
    group_names, tomogram_names = renumber_groups(parts), separate_tomograms(parts, warnings)
    separate_particles(parts)
    tomograms, dropped = join_tomograms(name, parts, tomogram_names, group_names)
    particles, lost = stacked("particles", [part.particles for part in parts])
    tables, optics = [particles], None
    if of_parts := [part.optics for part in parts if part.optics]:
        optics, lost_optics = stacked("optics", of_parts)
        tables, lost = [optics, particles], lost + lost_optics
    if lost := [*dict.fromkeys(lost + dropped)]:
        warnings.append(
            f"Only some of the lists have these columns, so they are left out: {', '.join(lost)}."
        )
    stars = [part.source.star for part in parts if part.source.star]
    if any(label.lower() == _TRAJECTORIES.lower() for s in stars for label in s.set_values):
        warnings.append(f"The lists' {_TRAJECTORIES} is not joined. Polish the new list again.")
    general = [t for star in stars[:1] for t in star.tables if t.block.lower() == "general"]
    files = [path for part in parts for path in part.source.files]
    star = StarInput(name, general + tables, particles, sum(counts), optics, files, {}, warnings)
    star.tomograms = tomograms
    return star


def centre_coordinates(star: StarInput, centred: np.ndarray) -> None:
    """Gives the picks as `(rows, 3)` Å from the centre, for lists that count in different units."""
    particles = with_values(star.particles, dict(zip(labels.CENTRED, centred.T, strict=True)))
    particles.remove(labels.COORDINATES)
    star.particles.labels, star.particles.rows = particles.labels, particles.rows
    star.warnings.append(
        "The lists have coordinates in different units, so all are given in Å from the tomogram's "
        f"centre, as {labels.CENTRED[0]} and the same for Y and Z."
    )


def _refuse_partial_ctfs(parts: Sequence[Part]) -> None:
    """No value in a row says that it has no CTF."""
    kind = parts[0].opened.kind
    if kind == "boxes":
        what, has = f"CTF volumes ({labels.CTF})", [part.opened.has_transfer for part in parts]
    elif kind == "images":
        what = f"a defocus ({DEFOCUS})"
        has = [bool(part.rows().lenient(DEFOCUS, 0).any()) for part in parts]
    else:
        return
    if any(has) and not all(has):
        raise InputError(
            f"{parts[has.index(True)].name} has {what}, but {parts[has.index(False)].name} has "
            "not, so they cannot be joined. Give that for all lists or for none."
        )


def _complete_columns(parts: Sequence[Part]) -> None:
    """Spells out what a list means by lacking a column that another has."""

    def lacking(label: str) -> list[Part]:
        found = [part for part in parts if label not in part.rows()]
        return found if len(found) < len(parts) else []

    for part in lacking("rlnDefocusV"):
        if DEFOCUS in part.particles:
            part.set({"rlnDefocusV": part.texts(DEFOCUS)})
    for part in lacking(labels.VISIBLE):
        if isinstance(part.opened, StackList):
            part.set({labels.VISIBLE: _every_tilt(part.opened)})
    for part in lacking(labels.SERIES_PIXEL):
        if part.opened.kind == "boxes":  # It is the unit of their coordinates.
            part.set({labels.SERIES_PIXEL: part.rows().lenient("rlnImagePixelSize")})
    # Angles that are all zero are no poses, and among real ones they would pass for such.
    if len({part.opened.facts.rotations is None for part in parts}) > 1:
        for part in parts:
            if part.opened.facts.rotations is None:
                part.particles.remove(labels.ANGLES)


def _every_tilt(stacks: StackList) -> list[str]:
    """`rlnTomoVisibleFrames` for each row."""
    counts = dict(zip(stacks.rows.tolist(), (len(f.visible) for f in stacks.frames), strict=True))
    return [f"[{','.join('1' * counts.get(row, 1))}]" for row in range(stacks.total_rows)]


def _share_half_sets(parts: Sequence[Part], warnings: list[str]) -> None:
    """Keeps those that lists have, and deals the other lists' particles in turn."""
    lacking = [part for part in parts if part.opened.halves is None]
    for part in lacking:
        if len(lacking) == len(parts):
            part.particles.remove([labels.SUBSET])
            continue
        rows, owners = part.opened.table_rows(np.arange(part.opened.total_rows))
        part.set({labels.SUBSET: owners[np.argsort(rows)] % 2 + 1})
        warnings.append(
            f"{part.name} has no half sets, so its particles were divided between those of the "
            "other lists."
        )
