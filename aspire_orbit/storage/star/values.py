"""What the columns of a particle list say about all of its particles."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star import pixel_size

Columns = Mapping[str, Sequence[str]]

GROUP = "rlnOpticsGroup"
PREMULTIPLIED = "rlnCtfDataAreCtfPremultiplied"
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


def stated_pixel_sizes(values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The pixel size by each source that has one. The most trusted must be the same throughout."""
    with np.errstate(all="ignore"):
        detector, magnification = values.get("rlnDetectorPixelSize"), values.get("rlnMagnification")
        sources = {pixel_size.OPTICS: values.get("rlnImagePixelSize")}
        if detector is not None and magnification is not None:
            if len(detector) != len(magnification):
                magnification = magnification[:1]
            sources[pixel_size.DETECTOR] = _MICRONS_IN_ANGSTROM * detector / magnification
        sources[pixel_size.COLUMN] = values.get("rlnPixelSize")
    stated: dict[str, float] = {}
    for source, sizes in sources.items():
        if sizes is None or not len(rows := np.flatnonzero((sizes > 0) & np.isfinite(sizes))):
            continue
        if not stated and not pixel_size.agree(sizes[rows].min(), sizes[rows].max()):
            raise FileFault(
                f"mixes pixel sizes: {_name_groups(sizes, rows, values.get(GROUP))}. "
                "Extract all boxes at one pixel size, or make a list for each"
            )
        stated[source] = float(f"{sizes[rows[0]]:.8g}")
    return stated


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
