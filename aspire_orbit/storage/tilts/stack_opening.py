"""From the rows that name tilt stacks to a checked list."""

import re

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FileFault, faults_named
from aspire_orbit.storage.lists import checking
from aspire_orbit.storage.lists.checking import Fault, Options
from aspire_orbit.storage.lists.facts import ParticleFacts, equal_ids, numbered, rows_of_each
from aspire_orbit.storage.lists.file_checks import FileChecks
from aspire_orbit.storage.lists.grid_checks import GridChecks
from aspire_orbit.storage.lists.listing import WHOLE_FILE, Listing
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star import pixel_size as sizes
from aspire_orbit.storage.star.poses import read_poses
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table, table_of
from aspire_orbit.storage.star.values import PREMULTIPLIED
from aspire_orbit.storage.tilts.geometry import Geometry, GeometryReader
from aspire_orbit.storage.tilts.optics import (
    is_inverted,
    read_flags,
    read_groups,
    read_marked_inverted,
    read_premultiplied,
)
from aspire_orbit.storage.tilts.optimisation_set import OptimisationSetWriter
from aspire_orbit.storage.tilts.reading import image_side
from aspire_orbit.storage.tilts.stack_list import Frames, StackList
from aspire_orbit.storage.tilts.visible_frames import marks_for_relion
from aspire_orbit.storage.tomograms.finding import find_table
from aspire_orbit.storage.tomograms.table import TomogramTable
from aspire_orbit.storage.volumes.headers import Header

_MARKS = re.compile(r"\[[01](,[01])*\]")
_BINNING = "rlnTomoSubtomogramBinning"


def open_stacks(listing: Listing, rows: Rows, checks: FileChecks, options: Options) -> StackList:
    """Find the tilt series of each row, and check its stack against it."""
    star = listing.star
    assert star is not None
    table = find_table(star, options.tomograms, options.data_folder)
    if table is None:
        raise FileFault(
            "lists 2-D tilt stacks, but no tomograms.star with their tilts is beside it. "
            "Give the optimisation set as the input, or --tomograms"
        )
    grids = GridChecks(listing, checks, image_side)
    if star.optics is None and PREMULTIPLIED not in rows:
        listing.premultiplied = True
        listing.warnings.append(
            f"{listing.name} has no optics table, so its stacks are taken to be multiplied by "
            "their CTFs, as RELION and Warp write them by default."
        )
    listed_pixels = _listed_pixel_sizes(listing, rows)
    stored = grids.settle(options, listed_pixels)[0]

    tomograms, names = numbered(rows.texts(labels.TOMOGRAM))
    reader = GeometryReader(table, needs_ctf=bool(read_flags(rows)[0].any()))
    places, geometries, faults = _find_series(listing.name, table, reader, tomograms, names)
    frames = _frames(listing, rows, tomograms, geometries, faults)
    causes = _stack_faults(checks, frames, grids.sizes)
    faults |= checking.file_faults(listing.boxes, causes, listing.name)
    checking.refuse_faults(faults, len(rows), options.skip_bad)

    poses = read_poses(rows, stored.pixel_sizes, listing.name, listing.warnings)
    rotations, shifts, normals = poses.in_tomogram()
    is_warp = _is_from_warp(table)
    if is_warp and poses.turns is not None:
        listing.warnings.append(
            f"{listing.name} is from Warp but has {labels.TURNS[0]} and the other subtomogram "
            "angles. They are part of the poses here, as in RELION. Warp and M ignore them."
        )
    units = stored.pixel_sizes if listed_pixels is None else listed_pixels
    picks = _picks(rows, table, places[tomograms], units if is_warp else None)
    if picks is None:
        listing.warnings.append(
            f"{listing.name} has no coordinates, so each particle gets the defocus of its "
            "tomogram's centre."
        )
    positions = None if picks is None else picks - shifts
    volume_ids = checks.volume_ids()
    checking.warn_of_repeats(listing, volume_ids)
    particles = StackList(
        **checking.shared_fields(listing, options, stored, dimensions=2),
        facts=ParticleFacts(
            tomograms, names, positions, rotations, shifts, normals, volume_ids, read_groups(rows)
        ),
        stacks=checks.volumes(),
        frames=frames,
        centres=np.zeros_like(shifts) if positions is None else positions,
        tomogram_table=table,
    )
    source = particles.whole_source()
    source.turns, source.writer = poses.turns, OptimisationSetWriter()
    source.tomograms, source.centred = table, picks
    source.columns |= marks_for_relion(rows, particles.stacks)
    source.files += [*filter(None, table.paths(labels.SERIES_FILE)), *star.set_values.values()]
    if star.optics is None and source.optics is not None:
        source.optics |= zip(labels.MICROSCOPE, reader.microscopes[places.max()], strict=True)
    _mark_as_stacks(star.tables)
    return checking.leaving_out(particles, faults)


def _listed_pixel_sizes(listing: Listing, rows: Rows) -> np.ndarray | None:
    """(rows,) in Å, from the optics table or else from the binning, whatever the options say."""
    found = np.zeros(len(rows))
    for stated in listing.stated_grids:
        part = slice(None) if stated.rows is None else stated.rows
        found[part] = stated.pixel_sizes.get(sizes.OPTICS, 0)
    if found.all():
        return found
    if rows.has([labels.SERIES_PIXEL, _BINNING]):
        return rows.positive(labels.SERIES_PIXEL) * rows.positive(_BINNING)
    return None


def _find_series(
    list_name: str,
    table: TomogramTable,
    reader: GeometryReader,
    tomograms: np.ndarray,
    names: list[str],
) -> tuple[np.ndarray, list[Geometry | None], dict[int, Fault]]:
    """Each tomogram's row in the table and its tilts, and the list's rows that have none."""
    places = np.zeros(len(names), int)
    geometries: list[Geometry | None] = [None] * len(names)
    faults: dict[int, Fault] = {}
    for tomogram, (name, rows) in enumerate(zip(names, rows_of_each(tomograms), strict=True)):
        try:
            with faults_named(f"The tomogram {name} (row {rows[0] + 1} of {list_name})"):
                if (place := table.index.find(name)) is None:
                    raise FileFault(
                        f"is not listed in {table.path}. "
                        "Add it there, or give the right --tomograms"
                    )
            places[tomogram], geometries[tomogram] = place, reader.read(place)
        except InputError as error:
            faults |= dict.fromkeys(rows.tolist(), Fault(str(error), "no tilt series"))
    return places, geometries, faults


def _frames(
    listing: Listing,
    rows: Rows,
    tomograms: np.ndarray,
    geometries: list[Geometry | None],
    faults: dict[int, Fault],
) -> np.ndarray:
    """(rows,) shared `Frames`. Rows that cannot have any hold None, and are added to `faults`."""
    has_marks = labels.VISIBLE in rows.table
    marks, texts = numbered(rows.texts(labels.VISIBLE) if has_marks else [""] * len(rows))
    has_ctf, flipped = read_flags(rows)
    premultiplied = read_premultiplied(rows, listing.premultiplied and PREMULTIPLIED not in rows)
    marked = read_marked_inverted(rows)
    frames = np.full(len(rows), None, object)
    for alike in rows_of_each(equal_ids(tomograms, marks, has_ctf, flipped, premultiplied, marked)):
        row = alike[0]
        if (geometry := geometries[tomograms[row]]) is None:
            continue
        count, text = len(geometry.projections), texts[marks[row]].replace(" ", "")
        visible = np.array([mark == "1" for mark in text[1::2]] if has_marks else [True] * count)
        if has_marks and not _MARKS.fullmatch(text):
            cause = f"has {text[:40]!r} for {labels.VISIBLE}. Write it as [0,1,1]"
        elif len(visible) != count:
            cause = (
                f"has {len(visible)} entries in {labels.VISIBLE}, but its tilt series has {count} "
                "rows. Give the tomograms.star that the stacks were extracted with"
            )
        elif not visible.any():
            cause = f"has no frame marked in {labels.VISIBLE}. Remove the row"
        else:
            flags = (bool(each[row]) for each in (has_ctf, flipped, premultiplied))
            inverted = is_inverted(geometry.optics["inverted"], premultiplied[row]) ^ marked[row]
            frames[alike] = Frames(geometry, visible, inverted, *flags)
            continue
        for bad in alike.tolist():
            faults[bad] = Fault(
                f"Row {bad + 1} of {listing.name} {cause}.", "unusable visible frames"
            )
    return frames


def _stack_faults(checks: FileChecks, frames: np.ndarray, box_sizes: np.ndarray) -> dict[int, str]:
    """One good stack vouches for all that have its length and its numbers of frames."""
    causes, good = {}, set()
    files = checks.column.files
    lengths = checks.stamps[files, 0].tolist()
    counts = {one: (len(one.visible), one.visible.sum()) for one in set(frames) if one}
    for row, (one, length, size) in enumerate(
        zip(frames, lengths, box_sizes.tolist(), strict=True)
    ):
        if one is None or (length, size, counts[one]) in good:
            continue

        def check(header: Header, _: int, one: Frames = one, size: int = size) -> int:
            return one.check(header, size)

        if cause := checks.fault(files.item(row), WHOLE_FILE, check):
            causes[row] = cause
        else:
            good.add((length, size, counts[one]))
    return causes


def _is_from_warp(table: TomogramTable) -> bool:
    series = table.rows.table.columns(["rlnTomoTiltSeriesName"]).get("rlnTomoTiltSeriesName", [""])
    return table.names[0].endswith(".tomostar") or "dummy_tiltseries" in series[0]


def _picks(
    rows: Rows, table: TomogramTable, places: np.ndarray, warp_units: np.ndarray | None
) -> np.ndarray | None:
    """(rows, 3) Å from the tomogram's centre. Warp counts coordinates in the stacks' pixels."""
    has_pixels = rows.has(labels.COORDINATES)
    if rows.has(labels.CENTRED) and (warp_units is None or not has_pixels):
        return rows.vectors(labels.CENTRED)
    if not has_pixels:
        return None
    with faults_named(table.path):
        pixel = table.rows.positive(labels.SERIES_PIXEL)[places, None]
        extent = table.rows.vectors(labels.TOMOGRAM_SIZE)[places] * pixel
    return (
        rows.vectors(labels.COORDINATES) * (pixel if warp_units is None else warp_units[:, None])
        - extent / 2
    )


def _mark_as_stacks(tables: list[Table]) -> None:
    """RELION takes the files of a list without this flag for 3-D boxes."""
    if not any(table.block.lower() == "general" or labels.ARE_STACKS in table for table in tables):
        general = table_of("general", {labels.ARE_STACKS: [1]})
        general.is_loop = False
        tables.insert(0, general)
