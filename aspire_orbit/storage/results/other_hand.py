"""A result's lists of single images, for the map inverted through its centre.

Each projection of `r ↦ map(-r)` is that of the map, turned by 180° in its plane. So psi changes
by 180°, and rot, tilt and the origins stay.
"""

import os
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.storage.cryosparc.alignments import POSED
from aspire_orbit.storage.cryosparc.dataset import numbers, read_dataset, write_dataset
from aspire_orbit.storage.cryosparc.writing import moved_paths
from aspire_orbit.storage.files.streams import FileFault, faults_named
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.parser import read_star
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.writer import OutputTable, unchanged, with_columns, write_star

HALF_TURN = np.diag([-1.0, -1.0, 1.0])
"""About the beam. A particle's rotation g becomes `HALF_TURN @ g`."""
_TILT, _PSI = labels.ANGLES[1:]


def write_flipped_list(path: Path, original: Path, must_have_poses: bool) -> None:
    """Write the STAR file `original` with every pose and prior turned."""
    with faults_named(original):
        tables = read_star(original)
        if must_have_poses and not any(map(_has_poses, tables)):
            raise FileFault("has no poses, so it is not the list that the run wrote")
        flipped = [_turned(table) if _has_poses(table) else unchanged(table) for table in tables]
    write_star(path, flipped)


def write_flipped_dataset(path: Path, original: Path, final_folder: Path) -> None:
    """The same for cryoSPARC's `.cs` file, with its paths as they hold in `final_folder`."""
    with faults_named(original):
        fields = read_dataset(original)
        if len(next(iter(fields.values()))):
            # cryoSPARC's pose is the inverse of ours.
            poses = Rotation.from_rotvec(numbers(fields, f"{POSED}/pose", (3,)))
            turned = poses * Rotation.from_matrix(HALF_TURN)
            fields[f"{POSED}/pose"] = turned.as_rotvec().astype("f4")
    start = os.path.realpath(original.parent)
    write_dataset(path, {k: moved_paths(k, v, start, final_folder) for k, v in fields.items()})


def _has_poses(table: Table) -> bool:
    """A psi with no tilt is from a 2-D classification, which knows no hand."""
    return _TILT in table and _PSI in table


def _turned(table: Table) -> OutputTable:
    columns = {}
    for label, angles in Rows(table).own([_PSI, f"{_PSI}Prior"]).items():
        turned = np.where(angles > 0, angles - 180, angles + 180)
        # What is no angle stays, such as the 999 that RELION takes for no prior.
        pairs = zip(turned.tolist(), abs(angles) < 999, table.columns([label])[label], strict=True)
        columns[label] = [f"{new:.6f}" if is_angle else old for new, is_angle, old in pairs]
    return with_columns(table.block, table, None, columns)
