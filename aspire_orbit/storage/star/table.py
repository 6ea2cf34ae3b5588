"""One table of a STAR file. Its values stay the text that they were."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FileFault

# A quote opens only at a token's start and closes only at its end; so does a comment open.
_TOKEN = re.compile(rb"""".*?"(?=\s|$)|'.*?'(?=\s|$)|#.*|\S+""")
_OPENING = re.compile(rb"""["'#](?<!\S.)""")
_SIMPLY_QUOTED = re.compile(rb""""(?<!\S.)([^"\0\t\v\f]+)"(?=\s)""")
_NEEDS_QUOTES = re.compile(r"""\s|^(["'#_;$]|data_|loop_|$)""", re.IGNORECASE)
_DOUBLE_QUOTE, _SINGLE_QUOTE, _HASH = b"\"'#"
# Bytes that no line contains.
_ROW_END, _QUOTED_SPACE = b"\0", b"\xff"
_BATCH_ROWS = 128


def split_row(line: bytes) -> list[bytes]:
    """The tokens of a line, with their quotes and without a trailing comment."""
    if not _has_quote_or_comment(line):
        return line.split()
    return [token for token in _TOKEN.findall(line) if token[0] != _HASH]


def unquote(token: bytes) -> str:
    """The value that a token stands for."""
    is_quoted = token[0] in b"\"'" and len(token) > 1 and token[0] == token[-1]
    return (token[1:-1] if is_quoted else token).decode()


def quote(value: str) -> bytes:
    """The token that stands for `value`."""
    if _NEEDS_QUOTES.search(value):
        marks = [mark for mark in "\"'" if not re.search(rf"{mark}\s|[\r\n]", value)]
        if not marks:
            raise InputError(f"{value!r} cannot be written in a STAR file. Rename it.")
        mark = min(marks, key=value.count)
        value = mark + value + mark
    return value.encode(errors="surrogateescape")


@dataclass
class Table:
    """A loop, or a run of label-value pairs as a single row. Labels match in any letter case."""

    block: str
    is_loop: bool = True
    labels: list[str] = field(default_factory=list)
    rows: list[bytes] = field(default_factory=list)
    commented: list[int] = field(default_factory=list)  # lines, from 1, of rows behind a #

    def __contains__(self, label: str) -> bool:
        return self.position(label) is not None

    def position(self, label: str) -> int | None:
        """Which column has `label`, if any."""
        labels = [known.lower() for known in self.labels]
        return labels.index(label.lower()) if label.lower() in labels else None

    def tokens(self, rows: Iterable[int] | None = None) -> Iterator[list[bytes]]:
        """The tokens of each of `rows` (default: all), checked to be one for each label."""
        width = len(self.labels)
        for row in range(len(self.rows)) if rows is None else rows:
            tokens = split_row(self.rows[row])
            if len(tokens) != width:
                remedy = (
                    "The row is cut short, or # opens a comment in it: complete or remove it"
                    if len(tokens) < width
                    else "Put quotes around values that contain spaces"
                )
                raise FileFault(
                    f"has {len(tokens)} values for {width} columns in row {row + 1} of "
                    f"data_{self.block}. {remedy}"
                )
            yield tokens

    def columns(self, labels: Sequence[str], part: range | None = None) -> dict[str, list[str]]:
        """The values under those of `labels` that the table has, in all rows or in `part`."""
        part = range(len(self.rows)) if part is None else part
        found = {label: at for label in labels if (at := self.position(label)) is not None}
        columns: dict[str, list[str]] = {label: [] for label in found}
        for start in part[::_BATCH_ROWS]:
            rows = range(start, min(start + _BATCH_ROWS, part.stop))
            if plain := self._split_plain(rows):
                for label, at in found.items():
                    values = b"\n".join(plain[at :: len(self.labels) + 1])
                    columns[label] += values.replace(_QUOTED_SPACE, b" ").decode().split("\n")
            else:
                for tokens in self.tokens(rows):
                    for label, at in found.items():
                        columns[label].append(unquote(tokens[at]))
        return columns

    def remove(self, labels: Iterable[str]) -> None:
        """Take the columns `labels` out, where the table has them."""
        gone = {self.position(label) for label in labels}
        kept = [at for at in range(len(self.labels)) if at not in gone]
        if len(kept) < len(self.labels):
            self.rows = [b" ".join(tokens[at] for at in kept) for tokens in self.tokens()]
            self.labels = [self.labels[at] for at in kept]

    def _split_plain(self, rows: range) -> list[bytes]:
        """Many rows split at once, each closed by `_ROW_END`. Empty if any row needs care."""
        text = (b" %s " % _ROW_END).join([*self.rows[rows.start : rows.stop], b""])
        if _DOUBLE_QUOTE in text:
            text = _SIMPLY_QUOTED.sub(lambda value: value[1].replace(b" ", _QUOTED_SPACE), text)
        if _has_quote_or_comment(text):
            return []
        tokens, width = text.split(), len(self.labels)
        return tokens if tokens[width :: width + 1] == [_ROW_END] * len(rows) else []


def table_of(block: str, columns: Mapping[str, Iterable[object]]) -> Table:
    """A loop that holds each value as `str` spells it."""
    tokens = [[quote(str(value)) for value in column] for column in columns.values()]
    return Table(block, True, list(columns), list(map(b" ".join, zip(*tokens, strict=True))))


def first_value(tables: Iterable[Table], label: str) -> str | None:
    """The first value under `label` in any of `tables`."""
    holder = next((table for table in tables if label in table and table.rows), None)
    return holder.columns([label], range(1))[label][0] if holder else None


def _has_quote_or_comment(text: bytes) -> bool:
    has_marks = _DOUBLE_QUOTE in text or _SINGLE_QUOTE in text or _HASH in text
    return has_marks and bool(_OPENING.search(text))
