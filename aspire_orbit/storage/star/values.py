"""What the columns of a particle list say about all of its particles."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star import pixel_size

Columns = Mapping[str, Sequence[str]]

GROUP = "rlnOpticsGroup"
PREMULTIPLIED = "rlnCtfDataAreCtfPremultiplied"
CTF_CORRECTED = "rlnCtfDataAreCtfCorrected"
PHASE_FLIPPED = "rlnCtfDataArePhaseFlipped"
# RELION 3.1 keeps these in the optics table; older lists have them in every row.
SETTING_LABELS = (
    GROUP,
    PREMULTIPLIED,
    "rlnImagePixelSize",
    "rlnDetectorPixelSize",
    "rlnMagnification",
    "rlnPixelSize",
    "rlnImageSize",
    "rlnImageDimensionality",
)
_ABSENT = ("", "nan", "<na>", "none", "?", ".")
_FLAGS = {"true": 1.0, "false": 0.0}
_MICRONS_IN_ANGSTROM = 10_000
_GROUPS_NAMED = 6
_MOST_GRIDS = 32


def is_absent(text: str) -> bool:
    """Whether `text` is one of the ways in which writers say that there is no value."""
    return text.lower() in _ABSENT


def numbers(columns: Columns, label: str, block: str, first_row: int = 0) -> np.ndarray:
    """(rows,) the values of a column, NaN where absent."""
    texts = columns[label]
    with suppress(ValueError):
        return np.fromiter(map(float, texts), float, len(texts))
    values = {}
    for text in dict.fromkeys(texts):
        try:
            values[text] = float(text)
        except ValueError:
            if not is_absent(text) and text.lower() not in _FLAGS:
                row = first_row + texts.index(text)
                raise FileFault(
                    f"has {text!r} for {label} in row {row + 1} of data_{block}. "
                    "Write a number there, with a decimal point and no unit"
                ) from None
            values[text] = _FLAGS.get(text.lower(), math.nan)
    return np.fromiter(map(values.__getitem__, texts), float, len(texts))


def join_optics(
    particles: Mapping[str, np.ndarray], optics: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each particle's settings, with those of its optics group taking precedence."""
    if GROUP not in particles or GROUP not in optics:
        # Nothing says which groups are in use, so all of them must agree.
        return {**particles, **optics}
    order = np.argsort(optics[GROUP])
    known = optics[GROUP][order]
    if (np.diff(known) == 0).any():
        raise FileFault("has two optics groups with one number. Renumber them")
    places = np.searchsorted(known, particles[GROUP]).clip(max=len(known) - 1)
    if len(unknown := np.flatnonzero(known[places] != particles[GROUP])):
        raise FileFault(
            f"names optics group {particles[GROUP][unknown[0]]:g} in row {unknown[0] + 1}, "
            "which data_optics does not have. Add the group there"
        )
    return {**particles, **{label: values[order[places]] for label, values in optics.items()}}


@dataclass(frozen=True, eq=False)
class StatedGrid:
    """What a list says of the box and pixel size of some of its rows."""

    rows: np.ndarray | None = None  # None stands for all
    pixel_sizes: dict[str, float] = field(default_factory=dict)  # by source, the most trusted first
    size: int | None = None


def stated_grids(values: Mapping[str, np.ndarray], count: int) -> list[StatedGrid]:
    """One for each box and pixel size among `count` rows, in the order of their optics groups."""
    sources = _pixel_sizes_by_source(values)
    pixels = next(iter(sources.values()), np.full(count, np.nan))
    sizes = values.get("rlnImageSize", np.full(count, np.nan))
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan)
    kinds = _kinds(pixels, pixel_size.agree)
    is_by_row = all(len(each) == count for each in values.values())
    if kinds.max() >= (_MOST_GRIDS if is_by_row else 1):
        known = np.flatnonzero(~np.isnan(pixels))
        raise FileFault(
            f"mixes pixel sizes: {_name_groups(pixels, known, values.get(GROUP))}. Give each of at "
            f"most {_MOST_GRIDS} its own optics group, and name that in each row"
        )
    parts: list[np.ndarray | slice] = [slice(None)]
    if is_by_row and (kinds := kinds * _MOST_GRIDS**2 + _kinds(sizes, operator.eq)).any():
        order = np.argsort(values.get(GROUP, kinds * 0), kind="stable")
        parts = [np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds[order].tolist())]
    if len(parts) > _MOST_GRIDS:
        raise FileFault(f"has over {_MOST_GRIDS} box and pixel sizes. Extract the boxes alike")
    return [
        StatedGrid(
            None if isinstance(rows, slice) else rows,
            {name: first for name, each in sources.items() if (first := _first(each[rows]))},
            int(_first(sizes[rows])) or None,
        )
        for rows in parts
    ]


def _pixel_sizes_by_source(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The most trusted first, with NaN for a row that has none."""
    with np.errstate(all="ignore"):
        detector, magnification = values.get("rlnDetectorPixelSize"), values.get("rlnMagnification")
        sources = {pixel_size.OPTICS: values.get("rlnImagePixelSize")}
        if detector is not None and magnification is not None:
            if len(detector) != len(magnification):
                magnification = magnification[:1]
            sources[pixel_size.DETECTOR] = _MICRONS_IN_ANGSTROM * detector / magnification
        sources[pixel_size.COLUMN] = values.get("rlnPixelSize")
    return {
        source: np.where(is_stated, sizes, np.nan)
        for source, sizes in sources.items()
        if sizes is not None and (is_stated := (sizes > 0) & np.isfinite(sizes)).any()
    }


def _kinds(numbers: np.ndarray, are_alike: Callable[[float, float], bool]) -> np.ndarray:
    """Integers from 0 that are equal for alike numbers. NaN goes with the first number."""
    distinct, places = np.unique(np.nan_to_num(numbers, nan=_first(numbers)), return_inverse=True)
    kinds, leader = [0], distinct[0]
    for number in distinct[1:].tolist():
        is_new = not are_alike(number, leader)
        leader = number if is_new else leader
        kinds.append(kinds[-1] + is_new)
    return np.array(kinds)[places]


def _first(numbers: np.ndarray) -> float:
    """The first that is not NaN, or else 0."""
    return float(f"{np.nan_to_num(numbers[np.isnan(numbers).argmin()]):.8g}")


def is_premultiplied(values: Mapping[str, np.ndarray]) -> bool:
    """Whether the list says that any of its particles is multiplied by its CTF."""
    return bool((values.get(PREMULTIPLIED, np.zeros(1)) > 0).any())


def read_halves(subsets: Sequence[str]) -> np.ndarray | None:
    """(rows,) 0 or 1, if the subsets are 1 and 2 throughout and both occur."""
    try:
        values = {text: float(text) - 1 for text in set(subsets)}
    except ValueError:
        return None
    if set(values.values()) != {0, 1}:
        return None
    return np.fromiter(map(values.__getitem__, subsets), np.int8, len(subsets))


def _name_groups(sizes: np.ndarray, rows: np.ndarray, groups: np.ndarray | None) -> str:
    """Some of the differing pixel sizes in words, each with its optics group or its row."""
    if groups is not None and len(groups) == len(sizes) and np.ptp(groups[rows]) > 0:
        firsts = rows[np.unique(groups[rows], return_index=True)[1]]
        # Each distinct size is shown before any is shown twice.
        distinct = firsts[np.unique(sizes[firsts], return_index=True)[1]]
        shown = list(dict.fromkeys([*distinct, *firsts]))[:_GROUPS_NAMED]
        return ", ".join(f"{sizes[row]:g} Å in optics group {groups[row]:g}" for row in shown)
    firsts = np.sort(rows[np.unique(sizes[rows], return_index=True)[1]])
    return ", ".join(f"{sizes[row]:g} Å in row {row + 1}" for row in firsts[:_GROUPS_NAMED])
