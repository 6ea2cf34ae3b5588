"""How messages name a row, also of an input that was joined from several lists."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

_LISTS_NAMED = 3


class JoinedName(str):
    """The name of several lists together, which knows the list that each row came from."""

    names: list[str]
    starts: list[int]

    @classmethod
    def of(cls, names: Sequence[str], counts: Sequence[int]) -> "JoinedName":
        """`counts` are the rows of each list."""
        shown = names if len(names) <= _LISTS_NAMED else [names[0], f"{len(names) - 1} more lists"]
        name = cls(" + ".join(shown))
        name.names, name.starts = list(names), [0, *accumulate(counts[:-1])]
        return name


def row_of(row: int, list_name: str) -> str:
    """`row 3 of particles.star`, for a row from 0."""
    if isinstance(list_name, JoinedName):
        which = bisect_right(list_name.starts, row) - 1
        row, list_name = row - list_name.starts[which], list_name.names[which]
    return f"row {row + 1} of {list_name}"
