"""Matching the names that programs give to one tomogram."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from aspire_orbit.storage.files.streams import FileFault

_SUFFIXES = re.compile(r"(\.(mrcs?|rec|em|map|st|tomostar|zarr|mod|gz|bz2))+$", re.IGNORECASE)
# What RELION, Warp, IMOD, AreTomo and pickers add to the name of a tilt series.
_ADDITIONS = re.compile(
    r"^rec_|(\.mrc)?(_[0-9.]+apx|_bin[0-9]+|_rec|_vol|_particles|_picks|_coords)+$", re.IGNORECASE
)
_NUMBER = re.compile("[0-9]{1,18}")


def stem(name: str) -> str:
    """A name without its folders and its file type."""
    return _SUFFIXES.sub("", name.replace("\\", "/").rpartition("/")[2])


def _core(name: str) -> str:
    return _ADDITIONS.sub("", stem(name))


def _last_number(name: str) -> str:
    numbers = _NUMBER.findall(_core(name))
    return str(int(numbers[-1])) if numbers else ""


class NameIndex:
    """Finds a name among `names`: as it is, by its stem, by its core, or as a bare number."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._ways: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        for key in (str, stem, _core, _last_number):
            places = defaultdict(list)
            for place, name in enumerate(names):
                places[key(name)].append(place)
            self._ways.append((key, places))

    def has(self, name: str) -> bool:
        """Whether any name matches."""
        try:
            return self.find(name) is not None
        except FileFault:
            return True

    def find(self, name: str) -> int | None:
        """The place of the one name that matches. Several raise a `FileFault`."""
        for key, places in self._ways if _NUMBER.fullmatch(name) else self._ways[:-1]:
            if len(found := places.get(key(name), [])) > 1:
                first, second = (self._names[place] for place in found[:2])
                raise FileFault(
                    f"could be {first} or {second}. Give --tomograms that holds only one of them"
                )
            if found:
                return found[0]
        return None
