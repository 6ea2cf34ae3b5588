"""From a table of picks to a checked list."""

import hashlib
from dataclasses import replace
from functools import partial

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.lists.checking import Fault, Options
from aspire_orbit.storage.lists.facts import ParticleFacts, equal_ids, numbered, rows_of_each
from aspire_orbit.storage.lists.listing import FileColumn, Source, digest
from aspire_orbit.storage.picks import outside
from aspire_orbit.storage.picks.other_formats import Picks
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.picks.places import Places, coordinate_columns, read_places, voxel_size
from aspire_orbit.storage.picks.slips import Slip
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import POSE_LABELS, read_poses
from aspire_orbit.storage.tomograms.choosing import Chooser, Finder, Tomogram
from aspire_orbit.storage.tomograms.finding import list_stem

DEFAULT_BOX = 48  # Voxels, until the particle's extent is measured.
_NO_FILE = "None"


def open_picks(picks: Picks, options: Options, slip: Slip | None = None) -> PickList:
    """Find each pick's tomogram and voxel, and leave out those that have none."""
    star = replace(picks.star, files=[*picks.star.files], warnings=[*picks.star.warnings])
    rows = star.rows()
    rows.load([*labels.COORDINATES, *labels.CENTRED, *POSE_LABELS])
    label = next((it for it in (labels.TOMOGRAM, labels.MICROGRAPH) if it in rows.table), None)
    of_row, names = numbered(rows.texts(label) if label else [list_stem(star)] * len(rows))
    chooser = picks.finder or Chooser(star, names, options.tomograms, options.data_folder)
    opened, faults = _open_tomograms(chooser, names, of_row, is_nameless=label is None)
    checking.refuse_faults(faults, len(rows), options.skip_bad)
    usable = list(opened.values())
    star.warnings += [f"{one.files.paths[0]} {it}." for one in usable for it in one.files.doubts]
    given = options.pixel_size
    is_ours = picks.finder is None and labels.VOXEL_SIZE in rows
    if given is None and options.tomograms is None and is_ours:
        given = float(rows.positive(labels.VOXEL_SIZE)[0])
    voxel = voxel_size(usable, rows, given, star.warnings)

    # Rows without a tomogram borrow one until they are left out.
    tomograms = [opened.get(number, usable[0]) for number in range(len(names))]
    places = read_places(rows, tomograms, of_row, voxel, are_voxels=picks.tags is not None)
    if places.unit == "voxels" and picks.tags is None and label == labels.TOMOGRAM:
        star.warnings.append(
            f"The coordinates of {star.name} are taken as voxels of the tomograms. If they are in "
            "pixels of the tilt series, as RELION's do, put its tomograms.star beside the list."
        )
    sizes = np.array([one.files.shape[::-1] for one in tomograms])[of_row]
    series_pixels = np.array([one.series_pixel for one in tomograms])[of_row]
    is_centred = rows.has(labels.CENTRED)
    if slip:
        places = places._replace(voxels=slip.moved(places.voxels, sizes, is_centred))
    judged = np.delete(np.arange(len(rows)), [*faults, *picks.left_out])
    binnings = places.scales / places.pixels
    star.warnings += outside.judge(
        places.voxels[judged], sizes[judged], binnings[judged], voxel, places.unit, star.name
    )
    missed = judged[~outside.are_inside(places.voxels[judged], sizes[judged])]
    reasons = picks.left_out | dict.fromkeys(missed.tolist(), "outside the tomogram")

    centres = outside.nearest_voxels(places.voxels)
    roundings = (centres - places.voxels) * voxel
    poses = read_poses(rows, places.pixels, star.name, star.warnings)
    rotations, origins, normals = poses.in_tomogram()
    if slip:
        rotations, origins, normals = _turned(slip.turn, rotations, origins, normals)
    positions = (places.voxels - places.middles) * voxel - origins
    files = numbered(one.files.paths[0] for one in tomograms)[0][of_row]
    volume_ids = equal_ids(files, *centres.T)
    _warn_of_shared_files(star.name, {names[n]: one for n, one in opened.items()}, star.warnings)

    columns = _tomogram_columns(opened, len(names), of_row)
    if chooser.table:
        columns[labels.TOMOGRAMS_FILE] = np.full(len(rows), chooser.table.path, object)
    if given or labels.VOXEL_SIZE in rows:
        columns[labels.VOXEL_SIZE] = np.full(len(rows), f"{voxel:.8g}", object)
    if slip:
        columns |= coordinate_columns(rows, places, series_pixels, picks.tags is not None)
    if picks.tags is not None:
        columns |= _relion_columns(picks.tags, names, opened, of_row, places)
    read = [*star.files, *star.set_values.values(), *(p for one in usable for p in one.files.paths)]
    content = hashlib.sha256(of_row.astype("<i8").tobytes() + centres.astype("<i8").tobytes())
    particles = PickList(
        path=options.path,
        name=star.name,
        size=DEFAULT_BOX,
        pixel_size=voxel,
        rows=np.arange(len(rows)),
        total_rows=len(rows),
        halves=star.halves(),
        facts=ParticleFacts(
            of_row, names, positions, rotations, origins + roundings, normals, volume_ids
        ),
        names_digest=digest([*names, content.hexdigest()]),
        source=Source(
            star, read, columns, poses.turns, origin_pixels=places.pixels, writer=star.writer
        ),
        warnings=star.warnings,
        tomograms=np.array([one.files for one in tomograms], object)[of_row],
        centres=centres,
        roundings=roundings,
        is_centred=is_centred,
        binning=float(np.nan_to_num(voxel / series_pixels[0], nan=binnings[0])),
        has_given_box=options.box is not None,
        reopen=partial(open_picks, picks, options),
    )
    source, centred = particles.whole_source(), places.voxels - places.middles
    source.tomograms, source.centred = chooser.table, centred * places.scales[:, None]
    particles = checking.leaving_out(particles, faults, reasons)
    return particles if options.box is None else particles.with_box(options.box)


def _turned(
    turn: np.ndarray, rotations: np.ndarray | None, origins: np.ndarray, normals: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None]:
    """The poses in a turned tomogram. In a mirrored one they are those of the mirrored map."""
    if rotations is not None:
        rotations = turn @ rotations * [np.linalg.det(turn), 1, 1]
    return rotations, origins @ turn.T, None if normals is None else normals @ turn.T


def _open_tomograms(
    chooser: Finder, names: list[str], of_row: np.ndarray, is_nameless: bool
) -> tuple[dict[int, Tomogram], dict[int, Fault]]:
    """The usable tomograms by their number, and the rows of the others."""
    opened: dict[int, Tomogram] = {}
    faults: dict[int, Fault] = {}
    for number, (name, rows) in enumerate(zip(names, rows_of_each(of_row), strict=True)):
        try:
            opened[number] = chooser.open(name, rows.item(0), is_nameless)
        except InputError as error:
            faults |= dict.fromkeys(rows.tolist(), Fault(str(error), "no usable tomogram"))
    return opened, faults


def _warn_of_shared_files(list_name: str, opened: dict[str, Tomogram], warnings: list[str]) -> None:
    """Warns once if two tomogram names lead to one file."""
    users: dict[str, str] = {}
    for name, one in opened.items():
        if (other := users.setdefault(one.files.paths[0], name)) != name:
            warnings.append(
                f"The tomograms {other} and {name} of {list_name} are both cut from "
                f"{one.files.paths[0]}. If they differ, give --tomograms that names each."
            )
            return


def _tomogram_columns(
    opened: dict[int, Tomogram], count: int, of_row: np.ndarray
) -> dict[str, FileColumn | np.ndarray]:
    """Each row's files, so that a list that we write finds them from anywhere."""
    columns: dict[str, np.ndarray] = {}
    for number, one in opened.items():
        paths = one.files.paths
        wanted = labels.HALF_TOMOGRAMS if len(paths) > 1 else (labels.WHOLE_TOMOGRAM,)
        for label, path in zip(wanted, paths, strict=True):
            if label not in columns:
                columns[label] = np.full(count, _NO_FILE, object)
            columns[label][number] = path
    return {label: paths[of_row] for label, paths in columns.items()}


def _relion_columns(
    tags: list[str],
    names: list[str],
    opened: dict[int, Tomogram],
    of_row: np.ndarray,
    places: Places,
) -> dict[str, np.ndarray]:
    """What makes a converted list one that RELION 5, Warp and we can read."""
    better = [
        opened[number].name if number in opened else name for number, name in enumerate(names)
    ]
    tomograms = np.array(better if len(set(better)) == len(names) else names, object)[of_row]
    centred = (places.voxels - places.middles) * places.scales[:, None]
    return {
        labels.TOMOGRAM: tomograms,
        labels.PARTICLE: tomograms + "/" + np.array(tags, object),
        **dict(zip(labels.CENTRED, centred.T, strict=True)),
        "rlnDetectorPixelSize": places.scales,
        "rlnMagnification": np.full(len(tags), 10_000),
    }
