"""The check that every row of a list is accounted for, when it is opened and when it is written."""

import numpy as np

from aspire_orbit.errors import InputError

_REPORT = "This is a fault of aspire-orbit: please report it, with the list."


def check_rows(name: str, listed: int, used: np.ndarray, left_out: np.ndarray) -> None:
    """Each of the `listed` rows, from 0, must be in exactly one of `used` and `left_out`."""
    times = np.bincount(np.concatenate([used, left_out]).astype(int), minlength=listed)
    wrong = np.flatnonzero(times != (np.arange(len(times)) < listed))
    if len(wrong):
        row = int(wrong[0])
        cause = "is not in the list" if row >= listed else "is counted twice"
        raise InputError(
            f"{name} has {listed:,} rows, but {len(used):,} are used and {len(left_out):,} are "
            f"left out: row {row + 1} {cause if times[row] else 'is in neither'}. {_REPORT}"
        )


def check_written(name: str, listed: int, kept: int, rejected: int) -> None:
    """The rows that went into the two result lists must add up to the `listed` ones."""
    if kept + rejected != listed:
        raise InputError(
            f"{name} has {listed:,} rows, but {kept:,} went to particles.star and {rejected:,} to "
            f"rejected.star. {_REPORT}"
        )


def name_rows(rows: list[int]) -> str:
    """Ascending rows from 0, as messages count them: `1-3, 7`."""
    runs = np.split(np.array(rows) + 1, np.flatnonzero(np.diff(rows) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
