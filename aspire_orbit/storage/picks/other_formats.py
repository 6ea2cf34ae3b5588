"""Dynamo, STOPGAP, M, old pytom and plain text picks, as RELION tables."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from aspire_orbit.storage.files.streams import FileFault, uncompressed_name
from aspire_orbit.storage.lists.star_input import M_X, STOPGAP_X, StarInput
from aspire_orbit.storage.picks.text_table import TextTable, axis_columns, read_table
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.table import table_of
from aspire_orbit.storage.star.text_rows import number, read_lines
from aspire_orbit.storage.tomograms.choosing import Finder

_TEXT_SUFFIXES = (".txt", ".coords", ".xyz", ".csv", ".tsv", ".pos", ".dat")
_STAR_SYNTAX = re.compile(r"_[a-z][\w-]*(\s+[^\s,;]+)?\s*$|loop_(\s|$)", re.IGNORECASE)
SCORE = "rlnAutopickFigureOfMerit"
_M_SOURCE = "wrpSourceName"
# From 1: tag; shifts; tdrot, tilt, narot; score; tomogram; class; coordinates.
_DYNAMO_COLUMNS = (1, 4, 5, 6, 7, 8, 9, 10, 20, 22, 24, 25, 26)
_TOMOGRAM_HEADING = re.compile(r"(_?rln)?(tomo(gram)?|micrograph)[_ ]?(name|num|id)?")


@dataclass
class Picks:
    """A list of picks as a RELION table."""

    star: StarInput
    # Set for a converted list, whose coordinates are voxels from 0: the number of each particle.
    tags: list[str] | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    finder: Finder | None = None  # if the reader had to look at the tomograms


def from_star(star: StarInput) -> Picks:
    """The picks of RELION, Warp, M, pytom-match-pick or STOPGAP."""
    table = star.particles
    if STOPGAP_X in table:
        return _from_stopgap(star)
    if labels.COORDINATES[0] not in table:
        table.labels = [re.sub("(?i)^ptm", "rln", label) for label in table.labels]
    if M_X in table and labels.COORDINATES[0] not in table and labels.CENTRED[0] not in table:
        _relabel_species(star)
    table.remove([labels.IMAGE])
    return Picks(star)


def read_plain_picks(path: str) -> Picks | None:
    """The picks of a Dynamo table or of x y z text. None if the file is neither."""
    name = uncompressed_name(path)
    if name.endswith(".tbl"):
        return _from_dynamo(path)
    if not name.endswith(_TEXT_SUFFIXES):
        return None
    if any(_STAR_SYNTAX.match(line) for _, line in islice(read_lines(path), 20)):
        return None
    return _from_text(path)


def _relabel_species(star: StarInput) -> None:
    """Give M's particles RELION's labels. Of the poses along the dose, the first is used."""
    table, rows = star.particles, star.rows()
    for row, name in enumerate(rows.texts(_M_SOURCE)):
        # A movie in MRC format would pass for a tomogram.
        if not name.lower().endswith(".tomostar"):
            raise FileFault(
                f"has {name!r} for {_M_SOURCE} in row {row + 1}, which names no .tomostar file. "
                "Give a species of tilt series, or export the particles as images"
            )
    coordinates = [f"wrpCoordinate{axis}1" for axis in "XYZ"]
    rows.vectors(coordinates)  # so that a fault is named by the file's own label
    theirs = [*coordinates, *(f"wrp{label[3:]}1" for label in labels.ANGLES)]
    ours = dict(zip(theirs, labels.COORDINATES + labels.ANGLES, strict=True))
    ours |= {_M_SOURCE: labels.MICROGRAPH, "wrpRandomSubset": labels.SUBSET}
    # Å from the corner are pixels of 1 Å.
    unit = {"rlnDetectorPixelSize": b"1", "rlnMagnification": b"10000"}
    table.remove([*unit, *(new for old, new in ours.items() if old in table)])
    table.rows = [b" ".join([*tokens, *unit.values()]) for tokens in table.tokens()]
    table.labels += unit
    for old, new in ours.items():
        if (at := table.position(old)) is not None:
            table.labels[at] = new


def _from_stopgap(star: StarInput) -> Picks:
    """The picks of a motive list, which counts voxels from 1 and turns about z, x and z."""
    rows = star.rows()
    places = rows.vectors([f"orig_{a}" for a in "xyz"]) + rows.vectors(
        [f"{a}_shift" for a in "xyz"], 0
    )
    phi, the, psi = rows.vectors(["phi", "the", "psi"], 0).T
    tomograms = _whole(rows.numbers("tomo_num"))
    tags = _whole(rows.numbers("subtomo_num") if "subtomo_num" in rows else range(1, len(rows) + 1))
    more: dict[str, Iterable[object]] = {}
    for label, theirs in ((SCORE, "score"), (labels.CLASS, "class")):
        if theirs in rows:
            more[label] = rows.texts(theirs)
    if "halfset" in rows:
        more[labels.SUBSET] = [{"A": 1, "B": 2}.get(t.upper(), 0) for t in rows.texts("halfset")]
    picks = converted(star, tomograms, tags, places - 1, [90 - phi, the, -90 - psi], more)
    firsts: dict[tuple[str, str], int] = {}
    for row, key in enumerate(zip(tomograms, tags, strict=True)):
        if firsts.setdefault(key, row) != row:
            picks.left_out[row] = "repeated subtomo_num"
    if picks.left_out:
        star.warnings.append(
            f"{len(picks.left_out):,} rows of {star.name} repeat a subtomo_num. "
            "The first of each is used."
        )
    return picks


def _from_dynamo(path: str) -> Picks:
    """The picks of a .tbl table, with their shifts added in."""
    text, parsed, width = read_table(path), [], None
    for line, found in text.rows:
        width = width or len(found)
        if len(found) != width or width < max(_DYNAMO_COLUMNS):
            raise FileFault(
                f"has {len(found)} columns in line {line}, but the rows of a Dynamo table have "
                f"one length, of at least {max(_DYNAMO_COLUMNS)}. Complete or remove the row"
            )
        parsed.append([number(found[column - 1], line) for column in _DYNAMO_COLUMNS])
    table = np.array(parsed)
    tdrot, tilt, narot, scores, tomograms, classes = table[:, 4:10].T
    more: dict[str, Iterable[object]] = {SCORE: scores, labels.CLASS: _whole(classes)}
    # Dynamo counts voxels from 1, and puts the middle of the first at 0.5.
    places, angles = table[:, 10:] + table[:, 1:4] - 0.5, [narot - 90, tilt, tdrot + 90]
    return converted(
        _input(path, text), _whole(tomograms), _whole(table[:, 0]), places, angles, more
    )


def _from_text(path: str) -> Picks:
    """The picks of a text file: x, y and z alone, or columns named in a first line."""
    text = read_table(path)
    headings = text.headings
    columns = axis_columns(headings) or [0, 1, 2]
    named = [at for at, word in enumerate(headings) if _TOMOGRAM_HEADING.fullmatch(word)]
    width = len(headings) or 3
    places, tomograms = [], []
    for line, found in text.rows:
        if len(found) != width:
            raise FileFault(
                f"has {len(found)} values in line {line}, not {width}. Give x, y and z alone, or "
                "name every column in a first line, as in: x y z score. "
                "Put quotes around a name that holds the delimiter"
            )
        places.append([number(found[column], line) for column in columns])
        tomograms.append(found[named[0]] if named else "")
    if any(tomograms) and not all(tomograms):
        line = text.rows[tomograms.index("")][0]
        raise FileFault(f"names no tomogram in line {line}. Write its name in every row")
    tags = _whole(range(1, len(places) + 1))
    return converted(
        _input(path, text), tomograms if any(tomograms) else None, tags, np.array(places), [], {}
    )


def _input(path: str, text: TextTable) -> StarInput:
    empty, files = table_of("particles", {}), [os.path.abspath(path)]
    return StarInput(path, [], empty, text.counted, files=files, warnings=text.warnings)


def converted(
    star: StarInput,
    tomograms: list[str] | None,
    tags: list[str],
    places: np.ndarray,
    angles: list[np.ndarray],
    more: Mapping[str, Iterable[object]],
) -> Picks:
    """Picks in RELION's columns, from `(n, 3)` places in voxels and Euler angles in degrees."""
    columns: dict[str, Iterable[object]] = {labels.TOMOGRAM: tomograms} if tomograms else {}
    columns.update(zip(labels.COORDINATES, places.round(6).T, strict=True))
    columns.update(zip(labels.ANGLES, np.round(angles, 6), strict=False))
    star.particles, star.optics = table_of("particles", {**columns, **more}), None
    star.tables = [star.particles]
    return Picks(star, tags)


def _whole(numbers: Iterable[float]) -> list[str]:
    return [f"{value:.15g}" for value in numbers]
