"""Posed picks as a copick project of their own, laid over the user's."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit.storage.copick.pick_files import OUR_USER
from aspire_orbit.storage.copick.project import RUNS, Project
from aspire_orbit.storage.files.atomic import atomic_write
from aspire_orbit.storage.files.libraries import from_extra
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.facts import equal_ids, rows_of_each
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.results.found_poses import FoundPoses

_FOLDER = "copick"


@dataclass(frozen=True, eq=False)
class CopickWriter:
    """Writes a file for each run and class. The session is the number of the class."""

    project: Project
    object: str
    spacing: float  # Å a voxel, in the project
    instances: list[int]  # of each input row

    names = (_FOLDER,)

    def write(
        self, particles: ParticleList, poses: FoundPoses, folder: PathLike, final_folder: PathLike
    ) -> list[str]:
        assert isinstance(particles, PickList)
        models, kept = from_extra("copick.models", "copick"), particles.take(poses.indices)
        locations = (kept.centres - poses.shifts / kept.pixel_size) * self.spacing
        matrices = np.tile(np.eye(4), (kept.n, 1, 1))
        matrices[:, :3, :3] = poses.rotations
        classes = np.ones(kept.n, int) if poses.classes is None else poses.classes
        for alike in rows_of_each(equal_ids(kept.facts.tomograms, classes)) if kept.n else ():
            run = kept.facts.tomogram_names[kept.facts.tomograms[alike[0]]]
            session = classes[alike[0]]
            points = [
                models.CopickPoint(
                    location=dict(zip("xyz", locations[at].tolist(), strict=True)),
                    transformation_=matrices[at].tolist(),
                    instance_id=self.instances[kept.rows[at]],
                    score=float(poses.confidence[at]),
                )
                for at in alike[np.argsort(kept.rows[alike])]
            ]
            content = models.CopickPicksFile(
                pickable_object_name=self.object,
                user_id=OUR_USER,
                session_id=str(session),
                run_name=run,
                voxel_spacing=self.spacing,
                points=points,
            )
            name = f"{OUR_USER}_{session}_{self.object}.json"
            _write_json(Path(folder, _FOLDER, RUNS, run, "Picks", name), content.model_dump())
        _write_json(Path(folder, _FOLDER, "config.json"), self._config(particles, final_folder))
        return []

    def _config(self, particles: PickList, final_folder: PathLike) -> dict[str, Any]:
        """The user's, with our folder as the overlay. copick never writes to a static root."""
        roots, tomogram = self.project.roots, particles.tomograms[0].paths[0]
        static = next((it for it in roots if Path(tomogram).is_relative_to(it)), roots[0])
        return self.project.config | {
            "config_type": "filesystem",
            "overlay_root": f"local://{os.path.abspath(Path(final_folder, _FOLDER))}",
            "overlay_fs_args": {"auto_mkdir": True},
            "static_root": f"local://{static}",
            "static_fs_args": {"auto_mkdir": False},
        }


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content).encode() + b"\n")
