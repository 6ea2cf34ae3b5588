"""`rlnTomoVisibleFrames` for stacks that hold their hidden frames too, as older Warp wrote."""

from contextlib import suppress

import numpy as np

from aspire_orbit.storage.files.streams import FAULTS
from aspire_orbit.storage.lists.listing import Volumes
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.volumes.volume_file import VolumeFile


def marks_for_relion(rows: Rows, stacks: Volumes) -> dict[str, np.ndarray]:
    """The column with a 1 for every frame of such stacks, if there are any.

    RELION takes the slices of a stack for the visible frames, so each slice past a hidden one
    would get the tilt and the CTF of the next. The hidden slices are blank.
    """
    if labels.VISIBLE not in rows.table:
        return {}
    listed = rows.texts(labels.VISIBLE)
    marks, depths = listed.copy(), dict[tuple[int, int, int], int]()
    for row, text in enumerate(listed):
        if not (hidden := text.count("0")):
            continue
        total = hidden + text.count("1")
        # One stack speaks for all that have its length and its numbers of frames.
        if (key := (stacks.stamps.item(row, 0), total, hidden)) not in depths:
            with suppress(*FAULTS), VolumeFile(stacks.paths[row]) as file:
                depths[key] = file.header.shape[0]
        if depths.get(key) == total:
            marks[row] = text.replace("0", "1")
    return {} if marks == listed else {labels.VISIBLE: np.array(marks, object)}
