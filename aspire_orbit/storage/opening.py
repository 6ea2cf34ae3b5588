"""The one way in for particles: from any kind of input to a checked list."""

import math
import os
from dataclasses import replace
from typing import Any

from aspire_orbit.errors import InputError
from aspire_orbit.storage.boxes.opening import open_boxes
from aspire_orbit.storage.cistem.reading import from_cistem
from aspire_orbit.storage.copick.reading import read_copick
from aspire_orbit.storage.cryosparc.reading import is_cryosparc, read_cryosparc
from aspire_orbit.storage.files.streams import PathLike, faults_named, uncompressed_name
from aspire_orbit.storage.imod.reading import read_imod
from aspire_orbit.storage.joining.inputs import listed_inputs
from aspire_orbit.storage.joining.opening import open_joined
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.class_averages import from_class_list
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.kinds import has_images, kind_of
from aspire_orbit.storage.lists.neighbours import add_neighbours
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.lists.plain_listing import VOLUME_SUFFIXES, list_folder, list_stack
from aspire_orbit.storage.lists.star_input import StarInput, read_input
from aspire_orbit.storage.lists.star_listing import list_star
from aspire_orbit.storage.picks.opening import open_picks
from aspire_orbit.storage.picks.other_formats import from_star, read_plain_picks
from aspire_orbit.storage.star.pixel_size import OPTION
from aspire_orbit.storage.tilts.image_list import open_images
from aspire_orbit.storage.tilts.series_list import open_series
from aspire_orbit.storage.tilts.stack_opening import open_stacks


def open_particles(
    path: Any,
    *,
    pixel_size: float | None = None,
    data_folder: PathLike | None = None,
    skip_bad: bool = False,
    tomograms: PathLike | None = None,
    box: int | None = None,
    object: str | None = None,
) -> ParticleList:
    """Open a list of boxes, tilt stacks, picks or images, and check its files.

    `path` is a list, an optimisation set, an MRC stack or a folder of boxes; or a pandas table,
    or the dict of tables that `starfile.read` gives. `pixel_size` in Å overrides the input's.
    `data_folder` is where the list's paths start. `tomograms` is a `tomograms.star`, a Dynamo map
    file, a tomogram or a folder of them. Picks are cut at `box` voxels, 48 by default.
    `object` chooses among those of a copick project or of IMOD models.
    A list of paths is joined into one.
    Particles with a missing or unusable file raise `InputError`, or with `skip_bad` are left out.
    """
    if pixel_size is not None and not 0 < pixel_size < math.inf:
        raise InputError(f"{OPTION} must be a positive number of Å, not {pixel_size}.")
    if data_folder is not None and not os.path.isdir(data_folder):
        raise InputError(f"--data-folder {os.fspath(data_folder)} is not a folder. Check the path.")
    if tomograms is not None and not os.path.exists(tomograms):
        raise InputError(f"--tomograms {os.fspath(tomograms)} does not exist. Check the path.")
    options = Options("table", pixel_size, data_folder, skip_bad, tomograms, box, object)
    lists = [_open_checked(each, options) for each in listed_inputs(path)]
    return open_joined(lists, options, _open_star) if len(lists) > 1 else lists[0]


def _open_checked(path: Any, options: Options) -> ParticleList:
    """One list, with warnings on the options that it has no use for."""
    if is_path := isinstance(path, str | os.PathLike):
        options = replace(options, path=path)
    of_object = _open_object(os.fspath(path), options) if is_path else None
    particles = of_object or _open(os.fspath(path) if is_path else path, options)
    particles.check_complete()
    with faults_named(particles.name):
        add_neighbours(particles)
    for option, is_idle in (
        ("--box", options.box not in (None, particles.size)),
        ("--tomograms", options.tomograms is not None and particles.kind in ("boxes", "images")),
    ):
        if is_idle:
            particles.warnings.append(
                f"{option} is ignored: {particles.name} is a list of {particles.kind}, not picks."
            )
    if options.object is not None and of_object is None:
        particles.warnings.append(
            f"--object is ignored: {particles.name} is neither a copick project nor an IMOD model."
        )
    return particles


def _open_object(path: str, options: Options) -> ParticleList | None:
    """The picks of a copick project or of IMOD models. None for any other input."""
    with faults_named(path):
        picks = read_copick(path, options) or read_imod(path, options)
        return open_picks(picks, options) if picks else None


def _open(given: Any, options: Options) -> ParticleList:
    """Tells the kind of input from its name and its columns, and opens it as that."""
    if isinstance(given, str):
        if os.path.isdir(given):
            listing = list_folder(given)
            return open_boxes(listing, None, FileChecks(listing.boxes), options)
        if uncompressed_name(given).endswith(VOLUME_SUFFIXES):
            listing, are_images = list_stack(given)
            open_kind = open_images if are_images else open_boxes
            return open_kind(listing, None, FileChecks(listing.boxes), options)
        with faults_named(given):
            if picks := read_plain_picks(given):
                return open_picks(picks, options)
    if isinstance(given, str) and is_cryosparc(given):
        star = read_cryosparc(given, options.data_folder)
    else:
        star = read_input(given, options.data_folder, (from_cistem, from_class_list))
    return _open_star(star, options)


def _open_star(star: StarInput, options: Options) -> ParticleList:
    with faults_named(star.name):
        if not has_images(star):
            return open_picks(from_star(star), options)
        rows = star.rows()
        listing = list_star(star, rows, options.data_folder)
        checks = FileChecks(listing.boxes)
        kind = kind_of(star, rows, listing, checks)
        if kind in ("stacks", "series"):
            return (open_stacks if kind == "stacks" else open_series)(
                listing, rows, checks, options
            )
        return (open_boxes if kind == "boxes" else open_images)(listing, rows, checks, options)
