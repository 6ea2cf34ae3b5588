"""`viewer.star`: the kept particles in their tomograms, as ArtiaX and cryohub read a list.

Both want `rlnCoordinateX` from the tomogram's corner, and both ignore `rlnTomoSubtomogramRot` and
its fellows. ArtiaX refuses most names in `rlnTomoName`, and cryohub a third table.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.lists.facts import numbered
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import read_poses, relion_angles_deg, turned
from aspire_orbit.storage.star.writer import Column, with_columns, write_star
from aspire_orbit.storage.tomograms.table import TomogramTable

VIEWER_LIST = "viewer.star"


class _Places(NamedTuple):
    """Where the centre of each particle's box lies."""

    angstroms: np.ndarray  # (n, 3) x, y, z from the tomogram's first voxel
    voxel_sizes: np.ndarray  # (n,) Å
    tomograms: list[str]  # (n,) the file if it is known, or else the name
    turns: np.ndarray | None = None  # (n, 3, 3) from the box's frame to the tomogram's


def has_viewer_list(particles: ParticleList) -> bool:
    """Whether the input says where its particles lie in their tomograms."""
    return _places(particles) is not None


def write_viewer_list(particles: ParticleList, poses: FoundPoses, folder: PathLike) -> None:
    """Write the whole pose of each particle, with its shift applied, if `has_viewer_list`."""
    if (places := _places(particles)) is None:
        return
    poses = poses.checked()
    kept = poses.indices
    turns = None if places.turns is None else places.turns[kept]
    rotations = poses.rotations if turns is None else turns @ poses.rotations
    centres = places.angstroms[kept] - turned(turns, poses.shifts)
    columns: dict[str, Column] = {
        **dict(zip(labels.COORDINATES, centres.T / places.voxel_sizes[kept], strict=True)),
        **dict(zip(labels.ANGLES, relion_angles_deg(rotations).T, strict=True)),
        "rlnImagePixelSize": places.voxel_sizes[kept],
        labels.MICROGRAPH: [places.tomograms[index] for index in kept.tolist()],
        # ArtiaX shows every row on the open tomogram, and selects by numbers only.
        "rlnOrbitTomogramNumber": numbered(places.tomograms)[0][kept] + 1,
        labels.CLASS: np.ones(len(kept), int) if poses.classes is None else poses.classes,
        **({} if poses.scores is None else {labels.SCORE: poses.scores}),
    }
    write_star(Path(folder, VIEWER_LIST), [with_columns("particles", None, None, columns)])


def _places(particles: ParticleList) -> _Places | None:
    if isinstance(particles, PickList):
        voxel, files = particles.pixel_size, [each.paths[0] for each in particles.tomograms]
        return _Places(particles.centres * voxel, np.full(particles.n, voxel), files)
    source, facts = particles.whole_source(), particles.facts
    if facts.positions is None or source.star is None:
        return None
    names = [facts.tomogram_names[index] for index in facts.tomograms.tolist()]
    if source.tomograms is not None and source.centred is not None:
        return _from_centred(source.centred[particles.rows], names, source.tomograms)
    return _of_boxes(particles, facts.positions, names) if particles.kind == "boxes" else None


def _of_boxes(particles: ParticleList, positions: np.ndarray, names: list[str]) -> _Places | None:
    """Boxes may have been turned when they were cut, and need no table of tomograms."""
    star = particles.whole_source().star
    assert star is not None and particles.stored is not None
    rows, pixel_sizes = star.rows(), particles.stored.pixel_sizes
    turns = read_poses(rows, 1.0, star.name, []).turns
    turns = None if turns is None else turns[particles.rows]
    centres = positions + turned(turns, particles.facts.shifts)
    if not rows.has(labels.CENTRED):
        if labels.SERIES_PIXEL in rows:
            pixel_sizes = rows.lenient(labels.SERIES_PIXEL)[particles.rows]
        return _Places(centres, pixel_sizes, names, turns) if (pixel_sizes > 0).all() else None
    try:
        path = star.set_values.get(labels.TOMOGRAMS_FILE)
        table = TomogramTable(path, None, []) if path else star.tomograms
    except InputError:  # The run itself does not need it.
        return None
    places = _from_centred(centres, names, table) if table else None
    return places._replace(turns=turns) if places else None


def _from_centred(centred: np.ndarray, names: list[str], table: TomogramTable) -> _Places | None:
    """From `(n, 3)` Å about each tomogram's centre. None unless `table` has the size of each."""
    tomograms, distinct = numbered(names)
    found = [table.index.find(name) for name in distinct]
    if None in found:
        return None
    at = np.array(found, int)[tomograms]
    pixels = table.optional(labels.SERIES_PIXEL)[at]
    sizes = np.stack([table.optional(label)[at] for label in labels.TOMOGRAM_SIZE], axis=1)
    corners = sizes * pixels[:, None] / 2
    if np.isnan(corners).any():
        return None
    binnings = np.nan_to_num(table.optional("rlnTomoTomogramBinning")[at], nan=1)
    has_files = labels.WHOLE_TOMOGRAM in table.rows
    files = table.rows.texts(labels.WHOLE_TOMOGRAM) if has_files else table.names
    shown = [
        file if Path(file).suffix else name for file, name in zip(files, table.names, strict=True)
    ]
    return _Places(centred + corners, pixels * binnings, [shown[row] for row in at.tolist()])
