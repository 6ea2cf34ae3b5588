"""A copick project as picks."""

import os
from collections import Counter
from contextlib import suppress

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.copick.pick_files import PickFile, Points, read_chosen
from aspire_orbit.storage.copick.project import RUNS, read_project
from aspire_orbit.storage.copick.tomograms import RunTomograms, is_example
from aspire_orbit.storage.copick.writing import CopickWriter
from aspire_orbit.storage.files.streams import FileFault, uncompressed_name
from aspire_orbit.storage.lists.checking import Options
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.picks.other_formats import SCORE, Picks, converted
from aspire_orbit.storage.picks.places import voxel_size
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import relion_angles_deg
from aspire_orbit.storage.star.table import table_of
from aspire_orbit.storage.tomograms.choosing import Chooser, Finder


def read_copick(path: str, options: Options) -> Picks | None:
    """The picks of one object in all runs. None if `path` is no JSON file."""
    if os.path.isdir(os.path.join(path, RUNS)):
        raise FileFault("is the root of a copick project. Give its configuration, a .json file")
    if not uncompressed_name(path).endswith(".json"):
        return None
    star = StarInput(path, [], table_of("particles", {}), 0)
    project = read_project(path, options.data_folder, star.warnings)
    files = read_chosen(project, options.object, star.warnings)
    star.files += [project.path, *project.roots, *(file.path for file in files)]
    runs = [file.run for file, points in files.items() for _ in points.centres]
    star.listed_rows, counts = len(runs), Counter(runs)
    finder: Finder
    if options.tomograms is None or is_example(options.tomograms):
        picked_at = {points.spacing for points in files.values() if points.spacing}
        finder = RunTomograms(project, counts, picked_at, options.tomograms, star.warnings)
    else:
        finder = Chooser(star, list(counts), options.tomograms, options.data_folder)
    spacing = _spacing(finder, list(counts), star, options.pixel_size)
    tags = [str(number + 1) for count in counts.values() for number in range(count)]
    places = np.concatenate([points.centres for points in files.values()]) / spacing
    more = {
        SCORE: np.concatenate([points.scores for points in files.values()]),
        labels.VOXEL_SIZE: np.full(len(runs), spacing),
    }
    picks = converted(star, runs, tags, places, _angles(files, star.warnings), more)
    instances = [each for points in files.values() for each in points.instances]
    picks.finder = finder
    star.writer = CopickWriter(project, next(iter(files)).object, spacing, instances)
    return picks


def _spacing(finder: Finder, runs: list[str], star: StarInput, given: float | None) -> float:
    """The voxel in the project's own Å. A calibrated --pixel-size does not move the picks."""
    opened = []
    for run in runs:
        with suppress(InputError):  # Reported with its rows, when the picks are opened.
            opened.append(finder.open(run, 0, False))
    if not opened:
        return 1.0
    is_stated = all(one.voxel > 0 or one.files.pixel_size not in (None, 1) for one in opened)
    return voxel_size(opened, star.rows(), None if is_stated else given, [])


def _angles(files: dict[PickFile, Points], warnings: list[str]) -> list[np.ndarray]:
    """Rot, tilt and psi of every pick, or nothing unless all have them."""
    known = [points.rotations for points in files.values() if points.rotations is not None]
    if len(known) == len(files):
        return list(relion_angles_deg(np.concatenate(known)).T)
    if known:
        path = next(file.path for file, points in files.items() if points.rotations is None)
        warnings.append(f"{path} has no orientations that can be trusted, so none are used.")
    return []
