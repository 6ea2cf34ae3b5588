"""Which files RELION cannot read, though they are read here."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from aspire_orbit.storage.files.streams import FAULTS
from aspire_orbit.storage.volumes.headers import is_em
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_SAVE = (
    'In Python, SubtomogramSource(path).save("boxes/particles.star") writes one float32 MRC file a '
    "box. Run again on that list to get poses that RELION can use."
)
_UNPACK = "Rewrite them as plain .mrcs files, and name those in the list, before you go on there."
_FLOAT16 = "RELION before version 4 cannot read float16 files"
_SAMPLE_SIZE = 16  # Files that are opened. Those of one list are nearly always alike.
_MISREAD_IN_A_PATH = re.compile(r"[#%]|:(?!/)|  ")


def relion_warnings(*name_columns: Sequence[str], premultiplied: bool) -> list[str]:
    """One warning for each obstacle among some volumes spread over each column."""
    examples = _examples(name_columns, _obstacle)
    if premultiplied:
        # These come from RELION 4 or later, and earlier ones would square their weights again.
        examples.pop(_FLOAT16, None)
    return [f"{obstacle}, such as {name}. {_SAVE}" for obstacle, name in examples.items()]


def stack_warnings(paths: Sequence[str]) -> list[str]:
    """One warning for each obstacle among the files of some images or tilts."""
    examples = _examples([paths], _file_obstacle)
    examples.pop(_FLOAT16, None)  # It is RELION's own default for these since version 4.
    return [f"{obstacle}, such as {name}. {_UNPACK}" for obstacle, name in examples.items()]


def path_warnings(names: Iterable[str]) -> list[str]:
    """A warning if RELION would misread one of `names`."""
    if not (misread := next(filter(_MISREAD_IN_A_PATH.search, names), None)):
        return []
    return [
        f"RELION misreads paths with #, %, : or two spaces in a row, such as {misread}. "
        "Rename the folder or file, there and in the list."
    ]


def odd_box_warnings(size: int, are_picks: bool) -> list[str]:
    """A warning if the box is odd, since RELION centres only even boxes correctly."""
    if size % 2 == 0:
        return []
    remedy = f"Run with --box {size + 1}" if are_picks else f"Extract at {size + 1} pixels and run"
    return [
        f"The box is odd ({size} pixels), and RELION makes a wrong map from odd boxes with no "
        f"error. {remedy} again before you go on in RELION."
    ]


def _examples(
    name_columns: Iterable[Sequence[str]], obstacle_of: Callable[[str], str | None]
) -> dict[str, str]:
    """By obstacle, the first name with it among some that are spread over each column."""
    examples: dict[str, str] = {}
    for names in name_columns:
        for name in names[:: max(1, len(names) // _SAMPLE_SIZE)]:
            if obstacle := obstacle_of(name):
                examples.setdefault(obstacle, name)
    return examples


def _obstacle(name: str) -> str | None:
    """Why RELION cannot read this box, if it cannot."""
    if name.partition("@")[0].isdigit():
        return "RELION cannot read boxes from a volume stack"
    return _file_obstacle(name)


def _file_obstacle(name: str) -> str | None:
    if is_em(name):
        return "RELION cannot read EM files"
    try:
        with VolumeFile(name) as file:
            header, is_compressed = file.header, file.is_compressed
    except FAULTS:
        return None  # the list itself is sound, and reading reports a lost file
    if is_compressed:
        return "RELION cannot read compressed files"
    if header.to_zyx != (0, 1, 2):
        return "RELION ignores the axis order of files with permuted axes"
    if header.dtype.type is np.float16:
        return _FLOAT16
    return None
