"""Keeping apart what different lists call by one name: tomograms, micrographs and particles."""

import os
from collections.abc import Hashable, Sequence

import numpy as np

from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.joining.part import Part
from aspire_orbit.storage.joining.tomograms import listed_tomograms, tomogram_key
from aspire_orbit.storage.lists.kinds import SERIES_GROUP
from aspire_orbit.storage.lists.listing import FileColumn
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.tilts.series_list import SeriesList

_GROUP_NUMBER = "rlnGroupNumber"
_Marks = dict[str, set[Hashable]]  # Two things of one name are the same if they share a mark.


def separate_tomograms(parts: Sequence[Part], warnings: list[str]) -> list[dict[str, str]]:
    """Names each row's tomogram or micrograph in one column. Gives each list's names, old to new.

    A name that an earlier list has for another file gets the list's number in front.
    """
    if isinstance(parts[0].opened, SeriesList):  # Their tomogram is in the particle's name.
        return [{} for _ in parts]
    own = [_own_names(part) for part in parts]
    is_tomogram = [its == labels.TOMOGRAM for its, _ in own]
    is_picks = parts[0].opened.kind == "picks"
    label = labels.TOMOGRAM if (any if is_picks else all)(is_tomogram) else labels.MICROGRAPH
    known: _Marks = {}
    renamed = []
    for part, (its, names) in zip(parts, own, strict=True):
        new = {}
        for name, marks in _marks(part, its, names).items():
            free = name
            while free in known and known[free].isdisjoint(marks):
                free = part.own(free)
            known.setdefault(free, set()).update(marks)
            new[name] = free
        part.set({label: [new[name] for name in names]})
        if changed := [name for name in new if new[name] != name]:
            warnings.append(
                f"{len(changed):,} tomograms or micrographs of {part.name} have the names of "
                f"others in an earlier list. They are kept apart: {changed[0]} is now "
                f"{new[changed[0]]}."
            )
        renamed.append(new)
    return renamed


def separate_particles(parts: Sequence[Part]) -> None:
    """Gives each list its own names of particles, and its own groups for RELION's noise."""
    for label in (labels.PARTICLE, SERIES_GROUP):
        taken: set[str] = set()
        for part in parts:
            names = part.texts(label)
            while not taken.isdisjoint(names):
                part.set({label: (names := [*map(part.own, names)])})
            taken.update(names)
    if all(_GROUP_NUMBER in part.particles for part in parts):
        count = 0
        for part in parts:
            numbers = Rows(part.particles).lenient(_GROUP_NUMBER)
            distinct, groups = np.unique(numbers, return_inverse=True)
            part.set({_GROUP_NUMBER: count + 1 + groups})
            count += len(distinct)


def _own_names(part: Part) -> tuple[str | None, list[str]]:
    """The list's column of tomograms or micrographs. With none, a row's is its file's folder."""
    star = part.source.star
    for label in (labels.TOMOGRAM, labels.MICROGRAPH):
        if label in part.source.columns or (star and label in star.particles):
            return label, part.texts(label)
    if not isinstance(files := part.source.columns.get(labels.IMAGE), FileColumn):
        return None, part.opened.facts.tomogram_names[:1] * len(part.particles.rows)
    folders = [os.path.dirname(path) for path in files.paths]
    return None, [folders[file] for file in files.files.tolist()]


def _marks(part: Part, label: str | None, names: list[str]) -> _Marks:
    """What tells each of the list's tomograms or micrographs from another of its name."""
    firsts = {name: row for row, name in reversed([*enumerate(names)])}
    firsts = dict(sorted(firsts.items(), key=lambda item: item[1]))
    if part.opened.kind in ("picks", "stacks"):
        table, places = listed_tomograms(part, firsts)
        columns = part.particles.columns([labels.WHOLE_TOMOGRAM, *labels.HALF_TOMOGRAMS])
        files = columns.values() if part.opened.kind == "picks" else ()
        return {
            name: {tomogram_key(table, places.get(name), [column[row] for column in files])}
            for name, row in firsts.items()
        }
    star, images = part.source.star, part.source.columns[labels.IMAGE]
    assert isinstance(images, FileColumn)
    paths = Locator(star.name, None, []).locate([*firsts]) if star and label else [""] * len(firsts)
    marks: _Marks = {}
    for (name, row), path in zip(firsts.items(), paths, strict=True):
        if os.path.isfile(path):
            marks[name] = {os.path.realpath(path)}
            continue
        # With no file to compare, a name means one thing in a folder of particles or a project.
        image = images.paths[images.files[row]]
        marks[name] = {os.path.realpath(os.path.dirname(image))}
        if star:
            listed = star.particles.columns([labels.IMAGE], range(row, row + 1))[labels.IMAGE][0]
            if project := image.removesuffix(listed.rpartition("@")[2]):
                marks[name].add(("project", os.path.realpath(project)))
    return marks
