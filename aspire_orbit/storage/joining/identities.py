"""Telling whether moments that were made list by list are those of a joined input."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from aspire_orbit.storage.lists.listing import digest
from aspire_orbit.storage.lists.particle_list import ParticleList


def joined_digest(parts: Sequence[tuple[str, int]]) -> str:
    """The `names_digest` of lists with these digests and rows. It holds on any machine."""
    return parts[0][0] if len(parts) == 1 else digest([str(part) for part in parts])


def is_joined_from(particles: ParticleList, lists: Sequence[tuple[str, int]]) -> bool:
    """Whether `lists`, each an identity and a number of rows, are its lists in any order.

    One of them may itself be joined from lists that follow each other here.
    """
    parts = particles.whole_source().parts

    def key(run: Sequence[tuple[str, int]]) -> tuple[str, int]:
        rows = sum(count for _, count in run)
        alone = replace(particles, names_digest=joined_digest(run), total_rows=rows)
        return ParticleList.identity(alone), rows

    if not parts:
        return False
    # A repair changes an identity in a way that cannot be followed list by list.
    is_repaired = key(parts)[0] != particles.identity()
    left, start = Counter(lists), 0
    for stop in range(1, len(parts) + 1):
        found = key(parts[start:stop])
        if is_repaired and not left[found]:
            found = next((each for each in +left if each[1] == found[1]), found)
        if left[found]:
            left[found] -= 1
            start = stop
    return start == len(parts) and not left.total()
