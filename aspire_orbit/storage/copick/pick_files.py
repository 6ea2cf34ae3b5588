"""Which files of picks in a project are used, and what each holds."""

import os
from dataclasses import dataclass

import numpy as np

from aspire_orbit.storage.copick.project import Project
from aspire_orbit.storage.files.libraries import from_extra, parsed_as, read_json_object
from aspire_orbit.storage.files.streams import FileFault, faults_named

OUR_USER = "aspire-orbit"
_ROTATION_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class PickFile:
    """A file `USER_SESSION_OBJECT.json`. As in copick, its name says whose it is."""

    path: str
    run: str
    user: str
    session: str
    object: str

    @property
    def names(self) -> tuple[str, str, str]:
        """What `--object` may be to choose it. The last is copick's own way to name a set."""
        whose = f"{self.object}:{self.user}"
        return self.object, whose, f"{whose}/{self.session}"


@dataclass(frozen=True, eq=False)
class Points:
    """The picks of one file."""

    centres: np.ndarray  # (n, 3) x, y, z in Å from the tomogram's corner
    rotations: np.ndarray | None  # (n, 3, 3) from the object to the tomogram, if they are known
    scores: np.ndarray  # (n,)
    instances: list[int]
    spacing: float | None  # of the tomogram that was picked in


def read_chosen(
    project: Project, wanted: str | None, warnings: list[str]
) -> dict[PickFile, Points]:
    """The files with points of the object `wanted`, or of the only one."""
    files = _list_files(project, warnings)
    chosen = [each for each in files if wanted in (None, *each.names) and _has_points(each)]
    if wanted is None:
        chosen = [e for e in chosen if e.object not in project.other_than_particles] or chosen
    objects = sorted({each.object for each in chosen})
    if len(objects) > 1:
        raise FileFault(f"has picks of {', '.join(objects)}. Choose one with --object")
    if not objects:
        if held := sorted({each.names[-1] for each in files if _has_points(each)}):
            raise FileFault(f"has no picks of {wanted}. Give --object one of: {', '.join(held)}")
        raise FileFault("has no picks in any run. Give a project with picks")
    sets = sorted({each.names[-1] for each in chosen})
    # Picks that we posed would repeat those from which they came.
    posed = {each.run for each in chosen if each.user == OUR_USER}
    used = [each for each in chosen if each.user == OUR_USER or each.run not in posed]
    if len(sets) > 1:
        how = "They are joined"
        if len(used) < len(chosen):
            how = f"Where a run has those of {OUR_USER}, only they are used"
        warnings.append(
            f"{project.path} has several sets of picks: {', '.join(sets)}. {how}. "
            "To use one, give its name as --object."
        )
    return {each: _read(each) for each in sorted(used, key=lambda one: (one.run, one.names))}


def _list_files(project: Project, warnings: list[str]) -> list[PickFile]:
    found: dict[tuple[str, str], PickFile] = {}
    misnamed, covered = [], []
    for run, path in project.find(os.path.join("Picks", "*.json")):
        name = os.path.basename(path).removesuffix(".json")
        if len(parts := name.split("_")) != 3 or not all(parts):
            misnamed.append(path)
            continue
        if (run, name) in found:
            covered.append(found[run, name].path)
        found[run, name] = PickFile(path, run, *parts)
    for paths, cause in (
        (misnamed, "its name is not USER_SESSION_OBJECT.json"),
        (covered, "the overlay has a file of the same name"),
    ):
        if paths:
            more = f" The same holds for {len(paths) - 1:,} more." * (len(paths) > 1)
            warnings.append(f"{paths[0]} is not read: {cause}.{more}")
    return list(found.values())


def _has_points(file: PickFile) -> bool:
    with faults_named(file.path):
        return bool(read_json_object(file.path).get("points"))


def _read(file: PickFile) -> Points:
    with faults_named(file.path), parsed_as("file of copick picks"):
        content = from_extra("copick.models", "copick").CopickPicksFile(
            **read_json_object(file.path)
        )
        if content.unit.lower() != "angstrom":
            raise FileFault(f"has the unit {content.unit!r}. Write its picks in angstrom")
        points = content.points
        matrices = np.array([point.transformation for point in points], float)
        locations = np.array([[p.location.x, p.location.y, p.location.z] for p in points])
        is_finite = np.isfinite(locations).all(1) & np.isfinite(matrices).all((1, 2))
        if not is_finite.all():
            raise FileFault(f"has a value that is not a number in point {is_finite.argmin() + 1}")
    rotations = matrices[:, :3, :3]
    return Points(
        locations + matrices[:, :3, 3],
        rotations if content.trust_orientation and _are_orientations(rotations) else None,
        np.nan_to_num(np.array([point.score for point in points], float)),
        [point.instance_id or 0 for point in points],
        content.voxel_spacing,
    )


def _are_orientations(matrices: np.ndarray) -> bool:
    """Whether all are rotations, and not just the identity that copick trusts by default."""
    with np.errstate(all="ignore"):
        errors = abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max()
        are_rotations = errors < _ROTATION_ERROR and (np.linalg.det(matrices) > 0).all()
    return bool(are_rotations and not np.allclose(matrices, np.eye(3)))
