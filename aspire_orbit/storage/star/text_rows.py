"""The fields of a text file of numbers, as people and spreadsheets write it."""

import csv
import math
import re
from collections.abc import Iterator

from aspire_orbit.storage.files.limits import MAX_PARTICLES
from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star.text import read_line_batches

_COMMA_INSIDE = re.compile(r"[0-9],[0-9]")
_BLANK_INSIDE = re.compile(r"[^\s,]\s+[^\s,]")
# A quote opens only at the start of a value and closes only at its end. CSV doubles those inside.
_QUOTED = re.compile(r"""(?<![^\s,;])(?:"(?:[^"]|"")*"|'[^']*')(?![^\s,;])""")
_BETWEEN_BLANKS = re.compile(rf"{_QUOTED.pattern}(?!\S)|\S+")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[-+\d.,eEi'_\s]*|(?i:[-+]?(nan|inf))")
_IMAGINARY = re.compile(r"(?<=[\d.])[-+]\d+\.?\d*(?:[eE][-+]?\d+)?(?=i$)")
# In single precision, the arc cosine of 1 plus rounding is a few hundredths of a degree times i.
_ROUNDING = 0.1


def read_lines(path: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number from 1. Tabs at its end are empty cells."""
    number = count = 0
    for lines in read_line_batches(path):
        # A batch that was split at LF ends with an empty piece that is no line.
        for line in lines[:-1] if lines and not lines[-1] else lines:
            number += 1
            if text := line.decode().lstrip().rstrip(" "):
                count += 1
                yield number, text
        if count > MAX_PARTICLES:
            raise FileFault(f"is past the limit of {MAX_PARTICLES:,} rows. Split the list")


def delimiter(line: str) -> str | None:
    """The semicolon, tab or comma that parts a line outside its quotes. None stands for blanks.

    Commas between digits do not split a line that has blanks too: they may be decimal marks.
    """
    line = _masked(line).rstrip(",; \t")
    if ";" in line:
        return ";"
    if "\t" in line:
        # Numbers may be aligned with tabs and spaces alike.
        return "\t" if "\t\t" in line or re.search("[A-Za-z]", line) else None
    if "," in line and not (_COMMA_INSIDE.search(line) and _BLANK_INSIDE.search(line)):
        return ","
    return None


def cells(line: str, mark: str | None) -> list[str]:
    """The values of a line of CSV with the delimiter `mark`, or between blanks, without quotes.

    If a quote is left open, the last value ends in a line feed.
    """
    if mark is None:
        return [_unquoted(value) for value in _BETWEEN_BLANKS.findall(line)]
    try:
        found = next(csv.reader([line + "\n"], delimiter=mark, skipinitialspace=True))
    except csv.Error as error:
        raise FileFault(f"cannot be read as CSV: {error}. Give a list of picks") from error
    return [v if v.endswith("\n") else _unquoted(v.strip(), "'") for v in found]


def fields(line: str) -> list[str]:
    """The values of a line by its own delimiter, less trailing empty ones."""
    found = cells(line.rstrip(",; \t"), delimiter(line))
    while found and not found[-1]:
        found.pop()
    return found


def without_comment(line: str) -> str:
    """A line up to the first blank and # outside its quotes."""
    start = _masked(line).find(" #")
    return line if start < 0 else line[:start]


def is_number(text: str) -> bool:
    """Whether `text` is meant as a number, even if it is not one that `number` reads."""
    return bool(_NUMBER.fullmatch(text))


def number(text: str, line: int) -> float:
    """A finite number. MATLAB may write a real one as complex, with rounding for its i."""
    real = text.replace("−", "-")
    if imaginary := _IMAGINARY.search(real):
        if abs(float(imaginary[0])) > _ROUNDING:
            raise FileFault(
                f"has {text[:40]!r} in line {line}, a complex number that is far from real. "
                "Write a real number there"
            )
        real = real[: imaginary.start()]
    try:
        value = float(real)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise FileFault(
            f"has {text[:40]!r} in line {line}. "
            "Write a number there, with a decimal point and no unit"
        )
    return value


def _masked(line: str) -> str:
    """The line with filler for what is in quotes, so that no mark is found there."""
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), line)


def _unquoted(value: str, marks: str = "\"'") -> str:
    if len(value) > 1 and value[0] == value[-1] and value[0] in marks:
        return value[1:-1].replace(2 * value[0], value[0]).strip()
    return value
