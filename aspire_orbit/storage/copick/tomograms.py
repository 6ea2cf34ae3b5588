"""Which of a run's tomograms the boxes are cut from."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.copick.project import Project
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named
from aspire_orbit.storage.star.pixel_size import agree
from aspire_orbit.storage.tomograms.choosing import Tomogram
from aspire_orbit.storage.tomograms.opening import open_tomogram

_SPACING = re.compile(r"VoxelSpacing([0-9]{1,6}(?:\.[0-9]+)?)")
# Denoisers remove the fine detail that an average would recover.
_DENOISED = re.compile("denois|isonet|care|topaz|ddw|dewedge", re.IGNORECASE)


class _Version(NamedTuple):
    spacing: float
    type: str

    def __str__(self) -> str:
        return f"{self.type} at {self.spacing:g} Å"


class RunTomograms:
    """One spacing and type for all `runs`: that of `example`, or else the most suitable."""

    table = None

    def __init__(
        self,
        project: Project,
        runs: Collection[str],
        picked_at: Collection[float],
        example: PathLike | None,
        warnings: list[str],
    ) -> None:
        found: dict[_Version, dict[str, str]] = defaultdict(dict)
        for run, path in project.find(os.path.join("VoxelSpacing*", "*.zarr")):
            if run in runs and (version := _version(path)):
                found[version][run] = path
        if not found:
            raise FileFault(
                "has no tomogram in any run with picks. Give a folder of tomograms that are named "
                "after the runs as --tomograms"
            )
        held = ", ".join(map(str, sorted(found)))
        fitting = [each for each in found if example is None or _is_like(each, example)]
        if not fitting:
            raise FileFault(f"has no tomograms like {example} in its runs with picks, but {held}")

        def rank(version: _Version) -> tuple[object, ...]:
            was_picked = any(agree(version.spacing, each) for each in picked_at)
            is_denoised, is_plain = bool(_DENOISED.search(version.type)), version.type == "wbp"
            lacking = len(runs) - len(found[version])
            return lacking, not was_picked, is_denoised, version.spacing, not is_plain, version.type

        self._project, self._version = project, min(fitting, key=rank)
        self.paths = found[self._version]
        if len(fitting) > 1:
            warnings.append(
                f"The tomograms {self._version} of {project.path} are used, out of {held}. "
                "For others, give one run's .zarr as --tomograms."
            )

    def open(self, name: str, row: int, is_nameless: bool) -> Tomogram:
        """The tomogram of the run `name`. Raises an `InputError` that names it."""
        if name not in self.paths:
            raise InputError(
                f"The run {name} of {self._project.path} has picks, but no tomogram "
                f"{self._version}."
            )
        with faults_named(self.paths[name]):
            files = open_tomogram((self.paths[name],))
        # The folder's name is rounded, but it is all that copick goes by.
        stated, spacing = files.pixel_size, self._version.spacing
        if not stated or abs(stated - spacing) > 1e-3:
            doubt = f"states voxels of {stated} Å, but they are taken as its folder's {spacing:g} Å"
            is_at_odds = stated is not None and not agree(stated, spacing)
            files = replace(files, pixel_size=spacing, doubts=files.doubts + (doubt,) * is_at_odds)
        return Tomogram(name, files, math.nan, math.nan, np.full(3, np.nan))


def is_example(path: PathLike) -> bool:
    """Whether `--tomograms` names a spacing's folder in a project, or a tomogram in one."""
    return any(map(_SPACING.fullmatch, os.path.abspath(path).split(os.sep)[-2:]))


def _version(path: str) -> _Version | None:
    folder, name = os.path.abspath(path).split(os.sep)[-2:]
    spacing = _SPACING.fullmatch(folder)
    if not spacing or not float(spacing[1]) or name.endswith("_features.zarr"):
        return None
    return _Version(float(spacing[1]), name.removesuffix(".zarr"))


def _is_like(version: _Version, example: PathLike) -> bool:
    path = os.fspath(example)
    return version in (_version(path), _version(os.path.join(path, version.type)))
