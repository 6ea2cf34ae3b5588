"""A copick project's configuration and its folders.

copick's own root is never opened: it can connect to servers and make folders.
"""

import os
import re
from dataclasses import dataclass
from glob import escape, glob
from typing import Any

from aspire_orbit.storage.files.libraries import from_extra, parsed_as, read_json_object
from aspire_orbit.storage.files.streams import FileFault, PathLike

RUNS = "ExperimentRuns"
_LOCAL = re.compile(r"^(local|file):(//)?")
_ONLY_LOCAL = "Only local projects are read: copy it to this machine, with local:// roots"


@dataclass(frozen=True)
class Project:
    """A project on this machine."""

    path: str
    config: dict[str, Any]  # as the file has it
    roots: list[str]  # those that exist, the overlay last
    other_than_particles: set[str]  # the names of such objects as membranes

    def find(self, pattern: str) -> list[tuple[str, str]]:
        """The run and the path of all that matches `pattern` in a run's folder, root by root."""
        return [
            (os.path.relpath(path, runs).split(os.sep)[0], path)
            for runs in (os.path.join(root, RUNS) for root in self.roots)
            for path in sorted(glob(os.path.join(escape(runs), "*", pattern)))
        ]


def read_project(path: str, data_folder: PathLike | None, warnings: list[str]) -> Project:
    """Failures are among `streams.FAULTS`."""
    config = read_json_object(path)
    if (kind := config.get("config_type", "filesystem")) != "filesystem":
        raise FileFault(f"is a copick project of the type {kind}. {_ONLY_LOCAL}")
    if "overlay_root" not in config:
        raise FileFault("has no overlay_root. Give the configuration file of a copick project")
    stated = {key: config[key] for key in ("static_root", "overlay_root") if config.get(key)}
    for key, url in stated.items():
        # The URL is not repeated, as it may hold a password.
        if remote := re.search(r"(\w*)(://|::)", _LOCAL.sub("", str(url))):
            raise FileFault(f"has a remote {key} ({remote[0]}). {_ONLY_LOCAL}")
    library = from_extra("copick.impl.filesystem", "copick")
    with parsed_as("copick configuration"):
        objects = library.CopickConfigFSSpec(**config).pickable_objects
    roots = []
    for key, url in stated.items():
        if root := _locate(os.path.expanduser(_LOCAL.sub("", url)), path, data_folder, warnings):
            roots.append(root)
        elif key == "static_root" or not roots:  # copick makes an overlay when it first writes.
            raise FileFault(
                f"has the {key} {url}, which is not a folder with {RUNS}. Correct the path, or "
                "give the folder that holds the root as --data-folder"
            )
    others = {each.name for each in objects if not each.is_particle}
    return Project(os.path.abspath(path), config, [*dict.fromkeys(roots)], others)


def _locate(
    root: str, config: str, data_folder: PathLike | None, warnings: list[str]
) -> str | None:
    """Where copick would look; or, for a project that was moved, beside its configuration."""
    if os.path.isdir(os.path.join(root, RUNS)):
        return os.path.realpath(root)
    for base in filter(None, [data_folder, os.path.dirname(os.path.abspath(config))]):
        for tail in (root, os.path.basename(os.path.normpath(root))):
            if os.path.isdir(os.path.join(found := os.path.join(base, tail), RUNS)):
                if tail != root:
                    warnings.append(f"The root {root} of {config} is taken to be {found}.")
                return os.path.realpath(found)
    return None
