"""Finding the tables of a STAR file.

General STAR readers take a row such as `data_bin4/1.mrc` for a new block, cut paths at `#` and
pad short rows. This one knows that RELION's files have one row a line.
"""

import re

from aspire_orbit.storage.files.limits import MAX_PARTICLES
from aspire_orbit.storage.files.streams import FileFault, PathLike
from aspire_orbit.storage.star.table import Table, split_row
from aspire_orbit.storage.star.text import read_line_batches

_LABEL = re.compile(rb"_([A-Za-z][\w-]*)(?=[\s#]|$)(.*)")
_LOOP = re.compile(rb"loop_(?=\s|$)\s*(.*)", re.IGNORECASE)
_BLOCK = re.compile(rb"data_(\S*)\s*(#.*)?", re.IGNORECASE)
_PATH_MARKS = re.compile(rb"[/\\.]")
_MAY_NOT_OPEN_A_ROW = frozenset(b"#_lL")
_NO_ROW = re.compile(rb"\s*(?:$|#|_[a-z][\w-]*(?:[\s#]|$)|loop_(?:\s|$)|data_\S*\s*(?:#|$))", re.I)
_NUMBER = re.compile(rb"[-+]?\.?[0-9][-+0-9.eE]*")


def read_star(path: PathLike) -> list[Table]:
    """The tables of a file, in order. Failures are among `streams.FAULTS`."""
    parser, counted = _Parser(), 0
    for lines in read_line_batches(path):
        parser.feed(lines)
        # Counted apart from the parser, so that a row that it drops shows.
        counted += list(map(_NO_ROW.match, lines)).count(None)
    tables = parser.finish()
    parsed = sum(len(table.rows) for table in tables if table.is_loop)
    if counted - len(parser.titles) > parsed:
        raise FileFault(
            f"has {counted - len(parser.titles):,} lines of values, but only {parsed:,} are rows "
            "of a loop. Put each row below the labels of its table"
        )
    return tables


def _is_row_of(table: Table, text: bytes) -> bool:
    """Whether a line outside the rows has a value for each label, and is no prose."""
    tokens = split_row(text)
    if not (table.is_loop and tokens and len(tokens) == len(table.labels)):
        return False
    return 2 * sum(bool(_NUMBER.fullmatch(t) or b".mrc" in t) for t in tokens) > len(tokens)


class _Parser:
    """Collects plain lines, and learns what they were from the next `loop_` or label."""

    def __init__(self) -> None:
        self._tables: list[Table] = []
        self._open_table: Table | None = None
        self._block: str | None = None
        self._plain: list[bytes] = []
        self._line = 0  # of the line in hand, from 1
        self.titles: list[bytes] = []  # the plain lines above the first table

    def feed(self, lines: list[bytes]) -> None:
        """Take the next lines of the file."""
        # A batch that was split at LF ends with an empty piece that is no line.
        for line in lines[:-1] if lines and not lines[-1] else lines:
            self._line += 1
            text = line.lstrip()
            if text and not (text[0] in _MAY_NOT_OPEN_A_ROW and self._take_syntax(text)):
                self._plain.append(text)
        if len(self._plain) > MAX_PARTICLES:
            raise FileFault(f"is past the limit of {MAX_PARTICLES:,} rows. Split the list")

    def finish(self) -> list[Table]:
        """The tables, once the last line has been read."""
        self._settle_plain_lines(is_at_end=True)
        if not self._tables:
            raise FileFault(
                "holds no STAR table. Give a STAR file, or name a list of picks .tbl or .txt"
            )
        for table in self._tables:
            if len({label.lower() for label in table.labels}) < len(table.labels):
                raise FileFault(f"has a label twice in data_{table.block}. Remove one of the two")
            if stray := next((text for text in self.titles if _is_row_of(table, text)), None):
                raise FileFault(
                    f"has the row {stray[:60].decode(errors='replace')!r} above its first table. "
                    "Move it below the labels, or remove it"
                )
        return self._tables

    def _take_syntax(self, text: bytes) -> bool:
        """Act on a comment, `loop_` or label. False if the line is none of them."""
        if loop := _LOOP.match(text):
            self._settle_plain_lines()
            self._start_table(is_loop=True)
            for token in split_row(loop[1]):
                if not self._take_syntax(token):
                    self._plain.append(token)
        elif label := _LABEL.match(text):
            self._settle_plain_lines()
            self._add_label(label[1].decode(), split_row(label[2]))
        elif text[:1] == b"#" and (table := self._open_table) and _is_row_of(table, text[1:]):
            table.commented.append(self._line)
        return bool(loop or label) or text.startswith(b"#")

    def _start_table(self, is_loop: bool) -> Table:
        self._open_table = Table(self._block or "", is_loop, rows=[] if is_loop else [b""])
        self._tables.append(self._open_table)
        return self._open_table

    def _add_label(self, label: str, values: list[bytes]) -> None:
        table = self._open_table or self._start_table(is_loop=False)
        if table.is_loop and sum(bool(_NUMBER.fullmatch(value)) for value in values) > 1:
            raise FileFault(
                f"has values after the label _{label} in line {self._line}. Give each row a line "
                "of its own, and put quotes around a name that starts with _"
            )
        table.labels.append(label)
        if not table.is_loop:
            if len(values) > 1:
                raise FileFault(f"has several values for _{label}. Put quotes around the value")
            table.rows[0] += b" " + (values[0] if values else b'""')

    def _settle_plain_lines(self, is_at_end: bool = False) -> None:
        """The last plain lines may open blocks. Those before them are the open loop's rows."""
        if not self._plain:
            return
        rows, self._plain = self._plain, []
        blocks: list[bytes] = []
        while rows and (block := _BLOCK.fullmatch(rows[-1])):
            # With no table of its own, `data_1.mrc` is a row, though perhaps one cut short.
            if (blocks or is_at_end) and _PATH_MARKS.search(block[1]):
                break
            blocks.append(block[1])
            rows.pop()
        if self._open_table and self._open_table.is_loop and self._open_table.labels:
            self._open_table.rows = rows
        elif rows and self._tables:
            raise FileFault(
                f"has the line {rows[0][:60].decode(errors='replace')!r} outside any loop. "
                "Put loop_ above the table's labels, or remove the line"
            )
        else:
            self.titles += rows
        self._open_table = None
        if blocks:
            self._block = blocks[0].decode()
