"""The STAR lists of a result, which every kind of input gets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.accounting import check_rows, check_written
from aspire_orbit.storage.lists.listing import FileColumn
from aspire_orbit.storage.lists.particle_list import ParticleList, as_index
from aspire_orbit.storage.results import posed_rows
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.results.relion_limits import odd_box_warnings, path_warnings
from aspire_orbit.storage.star.frames import frame_from_table
from aspire_orbit.storage.star.poses import euler_matrices
from aspire_orbit.storage.star.writer import OutputTable, write_star


def write_results(
    particles: ParticleList,
    folder: PathLike,
    poses: FoundPoses,
    rejected: Mapping[int, str],
    final_folder: PathLike,
    rejected_poses: FoundPoses | None = None,
) -> list[str]:
    """Write `particles.star` and `rejected.star`, and the files of the input's own `writer`.

    `rejected` gives the reason for each index in the list. Paths in the files are those that
    hold once they are moved to `final_folder`. Returns warnings about going on in other programs.
    Every particle must be in `poses` or in `rejected`, and every input row is written once.
    `rejected_poses` has those of the rejected particles that were posed.
    """
    name, kept = particles.name, np.asarray(poses.indices, int)
    check_rows(name, particles.n, kept, np.array([*rejected], int))
    tables = _rejected_tables(particles, rejected, rejected_poses)
    left_out = write_star(Path(folder, "rejected.star"), tables)["particles"]
    used = write_star(Path(folder, "particles.star"), _tables(particles, poses))["particles"]
    # A selection may also name a row more than once.
    named, distinct = (
        particles.table_rows(r)[0] for r in (particles.rows, np.unique(particles.rows))
    )
    check_written(name, particles.listed_rows() + len(named) - len(distinct), used, left_out)
    warnings = _relion_warnings(particles, poses)
    if writer := particles.whole_source().writer:
        warnings += writer.write(particles, poses.checked(), folder, final_folder)
    return warnings


def results_table(particles: ParticleList, poses: FoundPoses) -> Any:
    """The rows of `particles.star`, as a `pandas.DataFrame`."""
    return frame_from_table(next(t for t in _tables(particles, poses) if t.block == "particles"))


def write_poses(
    particles: ParticleList,
    path: PathLike,
    *,
    indices: ArrayLike,
    angles_deg: ArrayLike,
    shifts_angstrom: ArrayLike,
    halves: ArrayLike,
    confidence: ArrayLike,
) -> list[str]:
    """Write one list, as `write_results` writes `particles.star`, and return its warnings.

    `angles_deg` is (m, 3) rot, tilt, psi and `shifts_angstrom` (m, 3) x, y, z, in the box's
    frame; `halves` is (m,) 0 or 1; `confidence` (m,).
    """
    poses = FoundPoses(
        as_index(indices, particles.n),
        euler_matrices(np.reshape(angles_deg, (-1, 3))),
        np.reshape(shifts_angstrom, (-1, 3)),
        np.asarray(halves),
        np.asarray(confidence),
    )
    write_star(path, _tables(particles, poses))
    return _relion_warnings(particles, poses)


def _tables(particles: ParticleList, poses: FoundPoses) -> list[OutputTable]:
    poses = poses.checked()
    rows, owners = particles.table_rows(particles.rows[poses.indices])
    columns = posed_rows.pose_columns(poses, owners, *particles.listed_poses(poses))
    if particles.stored and len(owners) and (grids := particles.stored.choices[poses.indices])[0]:
        # relion_reconstruct takes the box from the first row, and the pixel from the first group.
        order = np.argsort(owners != grids.argmin(), kind="stable")
        rows, columns = rows[order], {k: np.asarray(v)[order] for k, v in columns.items()}
    return posed_rows.posed_tables(particles.written_source(), rows, columns, poses.keeps_frame)


def _rejected_tables(
    particles: ParticleList, rejected: Mapping[int, str], poses: FoundPoses | None
) -> list[OutputTable]:
    """The rows that were left out, in the input's order."""
    # A selection from the list still answers for all of its rows.
    others = np.setdiff1d(np.arange(particles.total_rows), particles.rows)
    absent = dict.fromkeys(others.tolist(), "not selected") | particles.left_out
    posed = [] if poses is None else np.asarray(poses.indices, int).tolist()
    indices = [*posed, *sorted(rejected.keys() - posed)]
    reasons = [*(rejected[index] for index in indices), *absent.values()]
    gone = np.array([*particles.rows[indices], *absent], int)
    order = np.argsort(gone, kind="stable")
    rows, in_order = particles.table_rows(gone[order])
    owners, source = order[in_order], particles.written_source()
    words = [reasons[owner] for owner in owners.tolist()]
    if poses is None or not posed:
        return posed_rows.rejected_tables(source, rows, words)
    poses = poses.checked()
    places = np.argsort(owners, kind="stable")[: np.sum(owners < len(posed))]
    columns = posed_rows.pose_columns(poses, owners[places], *particles.listed_poses(poses))
    return posed_rows.partly_posed_tables(
        source, rows, words, places, columns, poses.keeps_frame, particles.input_grid().pixel_size
    )


def _relion_warnings(particles: ParticleList, poses: FoundPoses) -> list[str]:
    """What RELION will make of the list with these poses."""
    source = particles.whole_source()
    named = [c.paths for c in source.columns.values() if isinstance(c, FileColumn)]
    return [
        *particles.obstacles(as_index(poses.indices, particles.n)),
        *path_warnings(name for names in named for name in names),
        *odd_box_warnings(particles.input_grid().size, particles.kind == "picks"),
        *([] if poses.keeps_frame else posed_rows.prior_warnings(source)),
    ]
