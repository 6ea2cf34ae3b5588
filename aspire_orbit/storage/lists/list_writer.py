"""What a format adds to a result, so that its own program can take the poses back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.results.found_poses import FoundPoses

if TYPE_CHECKING:
    from aspire_orbit.storage.lists.particle_list import ParticleList


class ListWriter(Protocol):
    """A format has at most one. Its reader puts it into the list's `Source`."""

    @property
    def names(self) -> tuple[str, ...]:
        """All that it may write into the result's folder."""

    def write(
        self, particles: ParticleList, poses: FoundPoses, folder: PathLike, final_folder: PathLike
    ) -> list[str]:
        """Writes the kept particles into `folder`, which becomes `final_folder`. Gives warnings."""
