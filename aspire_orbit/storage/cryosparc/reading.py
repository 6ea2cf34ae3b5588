"""cryoSPARC's particles in RELION's labels."""

import os

import numpy as np

from aspire_orbit.storage.cryosparc.alignments import pose_columns
from aspire_orbit.storage.cryosparc.dataset import UID, Fields, integers, numbers, texts
from aspire_orbit.storage.cryosparc.joining import Particles, read_group, read_with_passthrough
from aspire_orbit.storage.cryosparc.labels import CTF_OF_ROWS, DEFOCUS, MICROSCOPE
from aspire_orbit.storage.cryosparc.writing import DatasetWriter
from aspire_orbit.storage.files.locating import EXPORTED, Locator
from aspire_orbit.storage.files.streams import FileFault, PathLike, faults_named, uncompressed_name
from aspire_orbit.storage.lists.converted import converted_input
from aspire_orbit.storage.lists.kinds import SCALE
from aspire_orbit.storage.lists.star_input import StarInput
from aspire_orbit.storage.star import labels, pixel_size
from aspire_orbit.storage.star.writer import Column

_UID_LABEL = "rlnOrbitUid"
_ABERRATIONS = ("ctf/shift_A", "ctf/tilt_A", "ctf/trefoil_A", "ctf/tetra_A", "ctf/anisomag")


def is_cryosparc(name: str) -> bool:
    """Whether a file is named as cryoSPARC's are."""
    return uncompressed_name(name).endswith((".cs", ".csg"))


def read_cryosparc(name: str, data_folder: PathLike | None) -> StarInput:
    """The particles of a `.cs` file and its passthrough files, or of a `.csg` file."""
    with faults_named(name):
        is_group = uncompressed_name(name).endswith(".csg")
        particles = read_group(name, data_folder) if is_group else read_with_passthrough(name)
        return _converted(name, particles, data_folder)


def _converted(name: str, particles: Particles, data_folder: PathLike | None) -> StarInput:
    fields, warnings = particles.fields, particles.warnings
    if not len(fields[UID]):
        raise FileFault("lists no particles. Give an output that has some")
    if "blob/path" not in fields:
        raise FileFault(
            "names no particle images: it has no blob/path, and no passthrough file beside it has "
            "one for its uids. Give extracted particles, with the job's passthrough file"
        )
    files, stacks = texts(fields, "blob/path")
    paths = Locator(particles.files["blob"], data_folder, warnings).locate(stacks)
    places = integers(fields, "blob/idx").tolist()
    images = [f"{place + 1}@{paths[file]}" for place, file in zip(places, files, strict=True)]
    optics = _optics(fields)
    columns: dict[str, Column] = {labels.IMAGE: images, _UID_LABEL: fields[UID]}
    columns |= _ctf_columns(name, fields, warnings)
    columns |= pose_columns(particles, optics[pixel_size.OPTICS])
    columns |= _location_columns(fields) | _filament_columns(fields)
    # The run compares the contrast of optics groups, so it need not trust what a sign means.
    apart = [numbers(fields, key) for key in ("ctf/exp_group_id", "blob/sign") if key in fields]
    star = converted_input(name, columns, optics, apart=apart)
    star.files = list(dict.fromkeys([os.path.abspath(name), *particles.files.values()]))
    star.warnings, star.writer = warnings, DatasetWriter(particles, files, paths)
    return star


def _optics(fields: Fields) -> dict[str, np.ndarray]:
    optics = {pixel_size.OPTICS: numbers(fields, "blob/psize_A")}
    if "blob/shape" in fields:
        optics["rlnImageSize"] = numbers(fields, "blob/shape", (2,))[:, 1]
    if DEFOCUS in fields:
        optics |= {label: numbers(fields, name) for name, label in MICROSCOPE.items()}
    if "location/micrograph_psize_A" in fields:
        optics["rlnMicrographPixelSize"] = numbers(fields, "location/micrograph_psize_A")
    return optics


def _ctf_columns(name: str, fields: Fields, warnings: list[str]) -> dict[str, np.ndarray]:
    if DEFOCUS not in fields:
        warnings.append(
            f"{name} has no {DEFOCUS}, and no passthrough file beside it has one for its uids. "
            "Unless these are class averages, copy the job's passthrough file there."
        )
        return {}
    columns = {
        label: factor * numbers(fields, key)
        for key, (label, factor) in CTF_OF_ROWS.items()
        if key in fields
    }
    if "ctf/scale" in fields and (scales := numbers(fields, "ctf/scale")).any():  # 0 is unset.
        columns[SCALE] = np.where(scales == 0, 1, scales)
    used = [
        k for k in _ABERRATIONS if k in fields and numbers(fields, k, fields[k].shape[1:]).any()
    ]
    if used:
        warnings.append(
            f"The aberrations of {name} ({', '.join(used)}) are not used, and particles.star does "
            "not have them. They stay in particles.cs."
        )
    return columns


def _location_columns(fields: Fields) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    if "location/micrograph_path" in fields:
        indices, names = texts(fields, "location/micrograph_path")
        names = [name.removeprefix(EXPORTED) for name in names]
        if all(names):
            columns[labels.MICROGRAPH] = np.array(names, object)[indices]
    if not columns and "location/micrograph_uid" in fields:
        columns[labels.MICROGRAPH] = integers(fields, "location/micrograph_uid")
    if columns and "location/center_x_frac" in fields and "location/micrograph_shape" in fields:
        height, width = numbers(fields, "location/micrograph_shape", (2,)).T
        columns[labels.COORDINATES[0]] = width * numbers(fields, "location/center_x_frac")
        columns[labels.COORDINATES[1]] = height * numbers(fields, "location/center_y_frac")
    return columns


def _filament_columns(fields: Fields) -> dict[str, Column]:
    if "filament/filament_uid" not in fields:
        return {}
    # RELION's IDs have 32 bits.
    tubes = np.unique(integers(fields, "filament/filament_uid"), return_inverse=True)[1]
    columns: dict[str, Column] = {"rlnHelicalTubeID": tubes + 1}
    if "filament/filament_pose" in fields:
        tilt, psi = labels.AXIS_PRIORS
        columns[tilt] = np.full(len(tubes), 90.0)
        columns[psi] = 90 - np.degrees(numbers(fields, "filament/filament_pose"))
        columns["rlnAnglePsiFlipRatio"] = np.full(len(tubes), 0.5)
    if "filament/position_A" in fields:
        columns["rlnHelicalTrackLengthAngst"] = numbers(fields, "filament/position_A")
    return columns
