"""The heading and the rows of a text list of picks, and which of its lines are neither."""

import re
from dataclasses import dataclass, field

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.star.text_rows import (
    cells,
    delimiter,
    fields,
    is_number,
    read_lines,
    without_comment,
)

_AXIS_HEADING = re.compile(r"(?:_?rln)?(?:coord(?:inate)?|pos(?:ition)?)?[_ ]?([xyz])")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_NO_VALUE = re.compile(r"n/?a|<na>|null|none|\?|#.*", re.IGNORECASE)
_WORD = re.compile(r"""[^\s,;"']+""")
_DIGIT = re.compile(r"\d")
_LETTER_OR_DIGIT = re.compile(r"[^\W_]")
_DELIMITER_HINT = re.compile(r"sep=.", re.IGNORECASE)  # Excel's


@dataclass
class TextTable:
    """A file's rows as text. Lines count from 1."""

    headings: list[str] = field(default_factory=list)  # lower case; empty unless they name x, y, z
    rows: list[tuple[int, list[str]]] = field(default_factory=list)  # each with its line
    counted: int = 0  # the lines that hold a pick, counted without splitting them into columns
    warnings: list[str] = field(default_factory=list)


def read_table(path: str) -> TextTable:
    """Every row of a file. A line that may be a pick is a row, a warning or a `FileFault`."""
    lines = list(read_lines(path))
    heading_line, heading = _find_heading(lines)
    mark = delimiter(heading)
    table = TextTable([word.lower() for word in fields(heading)])
    titles, commented = [], []
    for line, text in lines:
        if _is_comment(text):
            if _holds_pick(text.lstrip("#% "), 0 < heading_line < line):
                commented.append(line)
        elif line > heading_line and not _is_decoration(text, heading):
            found = _values(text, line, mark, table.headings)
            if found and (table.rows or not _is_title(text, found, table.headings)):
                table.rows.append((line, found))
            elif found and (_DIGIT.search(text) or len(found) == 1 < len(table.headings)):
                titles.append(line)
    if not table.rows:
        raise FileFault("holds no rows of numbers. Give a list with at least one pick")
    table.counted = _count_picks(lines, heading_line, {line for line, _ in table.rows})
    if titles:
        table.warnings.append(
            f"Line {', '.join(map(str, titles[:8]))} of {path} is taken as a title, not as a pick."
        )
    if commented:
        table.warnings.append(
            f"{len(commented):,} lines of {path} look like picks but start with # or %, so they "
            f"are comments. The first is line {commented[0]}. Put quotes around a name that starts "
            "with either."
        )
    return table


def axis_columns(headings: list[str]) -> list[int]:
    """The columns of x, y and z. Empty unless `headings` name each once."""
    axes = [axis[1] if (axis := _AXIS_HEADING.fullmatch(text)) else "" for text in headings]
    return [axes.index(axis) for axis in "xyz"] if sorted(filter(None, axes)) == list("xyz") else []


def _find_heading(lines: list[tuple[int, str]]) -> tuple[int, str]:
    """The line above the picks that names x, y and z, and its text. 0 if there is none."""
    for line, text in lines:
        if not _is_comment(text) and _holds_pick(text, is_below_heading=False):
            break
        heading = without_comment(text.lstrip("#% "))
        if axis_columns([word.lower() for word in fields(heading)]):
            return line, heading
    return 0, ""


def _values(text: str, line: int, mark: str | None, headings: list[str]) -> list[str]:
    """A row's values. The heading's delimiter comes first, since names may hold the others."""
    bare = without_comment(text)
    if mark is None:
        guessed = fields(bare)
        if headings and len(guessed) != len(headings) == len(by_blanks := cells(bare, None)):
            return by_blanks
        return guessed
    width, by_heading = len(headings), list[str]()
    # `grid #3` is a name in any column but a coordinate's; `3 # doubtful` ends in a comment.
    for candidate in (text, bare):
        found = cells(candidate, mark)
        if found and found[-1].endswith("\n"):
            raise FileFault(
                f"has a quote in line {line} that the line does not close. "
                "Close it, and keep each row on one line"
            )
        if not any(found):
            return []
        while len(found) > width and not found[-1]:
            found.pop()
        by_heading = by_heading or found
        ends_in_comment = candidate != bare and (
            "# " in found[-1]
            or any("#" in found[at] for at in axis_columns(headings[: len(found)]))
        )
        if len(found) == width and not ends_in_comment:
            return found
    guessed = fields(bare)
    return guessed if len(guessed) == width or len(by_heading) == 1 else by_heading


def _is_comment(text: str) -> bool:
    return text[0] in "#%" and not _SPREADSHEET_ERROR.match(text)


def _is_decoration(text: str, heading: str) -> bool:
    """An empty row, a rule, Excel's hint, or the heading again where files were joined."""
    is_empty = not _LETTER_OR_DIGIT.search(text) and "?" not in text
    return is_empty or text == heading or bool(_DELIMITER_HINT.fullmatch(text))


def _is_title(text: str, found: list[str], headings: list[str]) -> bool:
    """Whether a line above the first row is a title or a line of units, and no damaged pick."""
    values = sum(is_number(value) or bool(_NO_VALUE.fullmatch(value)) for value in found)
    if _holds_pick(text, bool(headings)):
        return False
    if not headings:
        return 2 * values < len(found)
    is_whole = len(found) == len(headings)
    return not (values or (is_whole and not all(found[at] for at in axis_columns(headings))))


def _holds_pick(text: str, is_below_heading: bool) -> bool:
    """Whether a line has three numbers, by any delimiter. With no heading they must adjoin."""
    numbers = "".join("n" if is_number(word) else "-" for word in _WORD.findall(text))
    return numbers.count("n") >= 3 if is_below_heading else "nnn" in numbers


def _count_picks(lines: list[tuple[int, str]], heading_line: int, parsed: set[int]) -> int:
    """How many lines hold a pick. One that is not among the `parsed` is a `FileFault`."""
    count = 0
    for line, text in lines:
        if not _is_comment(text) and _holds_pick(text, 0 < heading_line < line):
            count += 1
            if line not in parsed:
                raise FileFault(
                    f"has numbers in line {line} that were not read as a pick. "
                    "Write the line as the other rows, or start it with #"
                )
    return count
