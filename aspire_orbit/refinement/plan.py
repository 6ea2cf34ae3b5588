"""What the user asks of a refinement."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.base import VolumeSource

POSES = ("search", "local", "keep")
MOST_CLASSES = 16  # Each costs a whole search.


def symmetry_names(given: Any) -> tuple[str, ...]:
    """From None, a name, names with commas between them, one of ASPIRE's groups, or a sequence."""
    parts = given if isinstance(given, list | tuple) else [given]
    names = [name.strip().upper() for part in parts if part for name in str(part).split(",")]
    return tuple(names) or ("C1",)


@dataclass(frozen=True)
class Plan:
    """The options of `reconstruct` that only a refinement uses."""

    classes: int = 1
    symmetries: tuple[str, ...] = ("C1",)
    """One for all classes, or one for each."""
    poses: str = "search"
    references: tuple[np.ndarray, ...] = ()
    """Maps on the grid of the boxes."""
    diameter: float | None = None
    """In voxels. None leaves it to the data."""
    seed: int = 0

    def __post_init__(self) -> None:
        for symmetry in self.symmetries:
            try:
                point_group(symmetry)
            except ValueError as error:
                raise InputError(str(error)) from None
        if self.poses not in POSES:
            raise InputError(f"unknown --poses {self.poses!r}: use {', '.join(POSES)}")
        if self.seed < 0:
            raise InputError("the seed must be zero or more")
        if not 1 <= self.classes <= MOST_CLASSES:
            raise InputError(f"--classes must be 1 to {MOST_CLASSES}, not {self.classes}")
        if len(self.symmetries) not in (1, self.classes):
            raise InputError(
                f"--symmetry names {len(self.symmetries)} groups for {self.classes} classes: "
                "give one for all, or one for each"
            )
        if len(self.references) > self.classes:
            raise InputError(f"{len(self.references)} references need as many --classes")
        if self.poses == "keep" and (self.classes > 1 or self.references):
            raise InputError(
                "--poses keep averages the particles as they are listed, so it takes neither "
                "--classes nor --reference. Use --poses local."
            )

    def check(self, source: VolumeSource) -> None:
        """Refuses what these particles cannot give."""
        if self.poses != "search" and source.facts.rotations is None:
            raise InputError(
                f"{source.name} has no angles, so --poses {self.poses} has nothing to start from. "
                "Leave it out, or give a list with poses."
            )

    @property
    def is_from_nothing(self) -> bool:
        """Otherwise the user has fixed the frame of the answer."""
        return self.poses == "search" and not self.references

    def describe(self) -> tuple[object, ...]:
        """For a `digest`."""
        return self.classes, self.symmetries, self.poses, self.diameter, self.seed, *self.references
