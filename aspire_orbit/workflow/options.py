"""What the user asks of the search and the refinement."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.workflow.tuning import MAX_CLASSES


class PoseMode(StrEnum):
    """What is done with the poses in the list."""

    SEARCH = "search"
    """They are ignored."""
    LOCAL = "local"
    """They are the centres of local searches."""
    KEEP = "keep"
    """They are used as they are."""

    @classmethod
    def named(cls, name: str) -> "PoseMode":
        if name not in [*cls]:
            raise InputError(f"unknown --poses {name!r}: use {', '.join(cls)}")
        return cls(name)


def symmetry_names(given: Any) -> tuple[str, ...]:
    """From None, a name, names with commas between them, one of ASPIRE's groups, or a sequence."""
    parts = given if isinstance(given, list | tuple) else [given]
    names = [name.strip().upper() for part in parts if part for name in str(part).split(",")]
    return tuple(names)


@dataclass(frozen=True)
class Options:
    """The options of `reconstruct` that bear on poses and classes."""

    classes: int = 1
    symmetries: tuple[str, ...] = ()
    """One for all classes, or one for each. With none, the particles decide."""
    poses: PoseMode = PoseMode.SEARCH
    references: tuple[np.ndarray, ...] = ()
    """Maps on the grid of the boxes."""
    diameter: float | None = None
    """In voxels. None leaves it to the data."""
    seed: int = 0
    keep_all: bool = False
    """Whether picks that score as junk stay in the map and in the list."""

    def __post_init__(self) -> None:
        for symmetry in self.symmetries:
            try:
                point_group(symmetry)
            except ValueError as error:
                raise InputError(str(error)) from None
        if self.seed < 0:
            raise InputError("the seed must be zero or more")
        if not 1 <= self.classes <= MAX_CLASSES:
            raise InputError(f"--classes must be 1 to {MAX_CLASSES}, not {self.classes}")
        if len(self.symmetries) not in (0, 1, self.classes):
            raise InputError(
                f"--symmetry names {len(self.symmetries)} groups for {self.classes} classes: "
                "give one for all, or one for each"
            )
        if len(self.references) > self.classes:
            raise InputError(f"{len(self.references)} references need as many --classes")
        if self.poses is PoseMode.KEEP and (self.classes > 1 or self.references):
            raise InputError(
                "--poses keep averages the particles as they are listed, so it takes neither "
                "--classes nor --reference. Use --poses local."
            )

    def check(self, source: VolumeSource) -> None:
        """Refuses what these particles cannot give."""
        if self.poses is not PoseMode.SEARCH and source.facts.rotations is None:
            raise InputError(
                f"{source.name} has no angles, so --poses {self.poses} has nothing to start from. "
                "Leave it out, or give a list with poses."
            )

    @property
    def groups(self) -> tuple[Symmetry, ...]:
        return tuple(map(Symmetry, self.symmetries))

    @property
    def is_reference_free(self) -> bool:
        """Otherwise a reference or the listed poses fix the frame of the answer."""
        return self.poses is PoseMode.SEARCH and not self.references

    def describe(self) -> tuple[object, ...]:
        """For a `digest`."""
        settings = self.classes, self.symmetries, str(self.poses), self.diameter, self.seed
        # Only if set, so that checkpoints from releases without the option still resume.
        return *settings, *self.references, *["keep all"] * self.keep_all
