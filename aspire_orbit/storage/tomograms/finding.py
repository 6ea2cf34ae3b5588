"""Finding the `tomograms.star` that belongs to a list."""

import os
from contextlib import suppress

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FAULTS, PathLike, uncompressed_name
from aspire_orbit.storage.lists.star_input import StarInput, read_set
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.parser import read_star
from aspire_orbit.storage.star.table import first_value
from aspire_orbit.storage.tomograms.table import TomogramTable


def find_table(
    star: StarInput, given: PathLike | None, data_folder: PathLike | None
) -> TomogramTable | None:
    """The table that was `given`, or that the list or its set names, or that lies beside it.

    An optimisation set that leads to it is added to `star.files`.
    """
    if star.tomograms:
        return star.tomograms
    path = None
    if given is not None and os.path.isdir(given):
        path = _by_name(os.fspath(given), "")
    elif given is not None and uncompressed_name(given).endswith(".star"):
        path = _named_in_set(os.fspath(given), star, data_folder) or os.fspath(given)
    path = path or star.set_values.get(labels.TOMOGRAMS_FILE)
    if not path and not values.is_absent(
        own := first_value(star.tables, labels.TOMOGRAMS_FILE) or ""
    ):
        path = own if os.path.exists(own) else None
    path = path or _beside(star, data_folder)
    if not path:
        return None
    table = TomogramTable(path, data_folder, star.warnings)
    star.files.append(table.path)
    return table


def files_in(folder: str, *endings: str) -> list[str]:
    """The paths of the visible files with one of `endings`, in order. No folder has none."""
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    wanted = (n for n in names if uncompressed_name(n).endswith(endings) and n[0] != ".")
    return [path for name in wanted if os.path.isfile(path := os.path.join(folder, name))]


def list_stem(star: StarInput) -> str:
    """The list's file name without its type."""
    name = os.path.basename(star.name)
    return os.path.splitext(name[: len(uncompressed_name(name))])[0]


def _beside(star: StarInput, data_folder: PathLike | None) -> str | None:
    """The list of tomograms in the list's folder: that which a set names, or one named alike."""
    folder = os.path.dirname(os.path.abspath(star.name))
    others = {}
    for path in files_in(folder, "optimisation_set.star"):
        with suppress(*FAULTS):
            named = read_set(path, read_star(path), data_folder, [])
            if not (tomograms := named.get(labels.TOMOGRAMS_FILE)):
                continue
            if os.path.realpath(named.pop(labels.PARTICLES_FILE, "")) == os.path.realpath(
                star.name
            ):
                star.files.append(path)
                star.set_values = named
                return tomograms
            if os.path.exists(tomograms):
                others[os.path.realpath(tomograms)] = path
    if found := _by_name(folder, list_stem(star)):
        return found
    if len(others) == 1:
        ((tomograms, path),) = others.items()
        star.files.append(path)
        star.warnings.append(
            f"The tomograms of {star.name} are taken from {tomograms}, which {path} names for "
            "another list. If that is wrong, give --tomograms."
        )
        return tomograms
    return _by_name(os.fspath(data_folder), list_stem(star)) if data_folder else None


def _by_name(folder: str, stem: str) -> str | None:
    found = {os.path.basename(path): path for path in files_in(folder, "tomograms.star")}
    for name in (f"{stem}_tomograms.star", "tomograms.star"):
        if name in found:
            return found[name]
    return next(iter(found.values())) if len(found) == 1 and not stem else None


def _named_in_set(path: str, star: StarInput, data_folder: PathLike | None) -> str | None:
    """The tomograms that an optimisation set names. None if `path` is no such set."""
    if not uncompressed_name(path).endswith("optimisation_set.star"):
        return None
    with suppress(*FAULTS):
        named = read_set(path, read_star(path), data_folder, star.warnings)
        if tomograms := named.get(labels.TOMOGRAMS_FILE):
            star.files.append(os.path.abspath(path))
            return tomograms
    raise InputError(f"{path} has no {labels.TOMOGRAMS_FILE}. Give a tomograms.star.")
