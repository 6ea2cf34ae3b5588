"""What a list says of each particle besides its pixels."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class ParticleFacts:
    """Poses are in the box's frame, with particle(r) = map(Eᵀ (r + t)). Vectors are (x, y, z)."""

    tomograms: np.ndarray  # (n,) indices into `tomogram_names`
    tomogram_names: list[str]
    positions: np.ndarray | None  # (n, 3) Å of the particle's centre, from a point of its tomogram
    rotations: np.ndarray | None  # (n, 3, 3) E
    shifts: np.ndarray  # (n, 3) t in Å
    normals: np.ndarray | None  # (n, 3) where the list expects the map's z axis
    volume_ids: np.ndarray  # (n,) equal for particles that are the same stored pixels
    # (n,) rlnOpticsGroup of images and tilts; 1 where the list has none
    optics_groups: np.ndarray = field(default_factory=lambda: np.ones(0, int))
    filaments: np.ndarray | None = None  # (n,) equal for segments of one filament; -1 for none
    micrograph_positions: np.ndarray | None = None  # (n, 2) Å, of single images

    def __post_init__(self) -> None:
        if not len(self.optics_groups):
            object.__setattr__(self, "optics_groups", np.ones(len(self.tomograms), int))

    def __getitem__(self, indices: np.ndarray) -> "ParticleFacts":
        taken: dict[str, Any] = {
            name: value[indices] if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }
        return ParticleFacts(**taken)

    def __getstate__(self) -> dict[str, Any]:
        """A worker's few particles carry only the names of their own tomograms."""
        used = {int(i): self.tomogram_names[i] for i in np.unique(self.tomograms)}
        return vars(self) | {"tomogram_names": (len(self.tomogram_names), used)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        count, used = state["tomogram_names"]
        vars(self).update(state, tomogram_names=[used.get(i, "") for i in range(count)])


def numbered(names: Iterable[str]) -> tuple[np.ndarray, list[str]]:
    """The index of each name among the distinct ones, and those in order of appearance."""
    index: dict[str, int] = {}
    return np.fromiter((index.setdefault(name, len(index)) for name in names), int), list(index)


def equal_ids(*columns: np.ndarray) -> np.ndarray:
    """(n,) integers from 0 that are equal where all the (n,) `columns` are."""
    order = np.lexsort(columns)
    changes = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
    ids = np.zeros(len(order), int)
    ids[order[1:]] = np.cumsum(changes)
    return ids


def rows_of_each(groups: np.ndarray) -> list[np.ndarray]:
    """For each value from 0 that (n,) `groups` holds, the rows that hold it, in order."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
