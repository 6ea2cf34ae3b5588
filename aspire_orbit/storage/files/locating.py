"""Finding the files that a list names, by one rule for the whole list."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice
from pathlib import Path

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.star.text import LEGACY_ENCODING

EXPORTED = ">"  # cryoSPARC's mark on a path that starts at the folder of the file that holds it.
AS_STACK = ":mrcs"  # RELION's mark on a stack of images with another ending.
_SAMPLE_SIZE = 48  # Names on which each rule is tried.
_DRIVE = re.compile(r"[A-Za-z]:(?=/)")
_LEADING_DOTS = re.compile(r"(\.\.?/)*")
# How a name with accents may be spelled on disk, if not as in the list.
_RESPELLINGS: tuple[Callable[[str], str], ...] = (
    lambda name: unicodedata.normalize("NFC", name),
    lambda name: unicodedata.normalize("NFD", name),
    lambda name: name.encode(LEGACY_ENCODING, "replace").decode(errors="surrogateescape"),
)


@dataclass(frozen=True)
class _Rule:
    """Names that start with `old` are found with `new` in its place."""

    old: str
    new: str

    def apply(self, names: Sequence[str]) -> list[str]:
        new, skip = self.new, len(self.old)
        return [new + name[skip:] for name in names]


class Locator:
    """Resolves the paths in one STAR file. What the user should know goes to `warnings`."""

    def __init__(self, star: PathLike, data_folder: PathLike | None, warnings: list[str]) -> None:
        self._warnings = warnings
        self._given = [] if data_folder is None else [Path(data_folder).resolve()]
        self._chosen: list[_Rule] = []
        here = Path.cwd()
        above = [*Path(os.path.abspath(star)).parents, *Path(star).resolve().parents]
        # A working folder that does not contain the list may well be another data set's.
        usual = [here, *above] if here in above else [*above, here]
        self._bases = list(dict.fromkeys(self._given + usual))
        self._export_bases = list(dict.fromkeys([*self._given, above[0], *usual]))

    def locate(self, names: Sequence[str]) -> list[str]:
        """The absolute path of each name, whether or not a file is there."""
        names = [name.replace("\\", "/").removesuffix(AS_STACK) for name in names]
        if _shared_folders(names):
            return self._locate_alike(names)
        kinds = [(_is_absolute(n.removeprefix(EXPORTED)), n.startswith(EXPORTED)) for n in names]
        found = {}
        for kind in sorted(set(kinds)):
            alike = [name for name, its in zip(names, kinds, strict=True) if its == kind]
            found[kind] = iter(self._locate_alike(alike))
        return [next(found[kind]) for kind in kinds]

    def _locate_alike(self, names: list[str]) -> list[str]:
        """The paths of names that begin alike, by the first rule that finds most of them."""
        bases = self._bases
        if names[0].startswith(EXPORTED):
            names, bases = [name.removeprefix(EXPORTED) for name in names], self._export_bases
        shared = _shared_folders(names)
        are_absolute = _is_absolute(names[0])
        sample = names[:: -(-len(names) // _SAMPLE_SIZE)]
        if are_absolute and any(map(_exists, sample)):
            return _respelled(names)
        if are_absolute and not shared:  # several drives
            names, sample = ([_DRIVE.sub("", n, count=1) for n in of] for of in (names, sample))
            shared = _shared_folders(names)
        rules = [rule for rule in self._chosen if shared.startswith(rule.old)]
        rules = [rule for rule in rules if _is_absolute(rule.old) == are_absolute]
        # The rule that found the boxes also holds for their CTFs, if it finds any.
        if rules and any(map(_exists, rules[0].apply(sample))):
            return _respelled(rules[0].apply(names))
        rules += self._rules(shared, sample, are_absolute, bases)
        hits = [sum(map(_exists, rule.apply(sample))) for rule in rules]
        if not any(hits):
            return names if are_absolute else rules[0].apply(names)
        # Order outranks completeness: a few lost files must not lead to another data set.
        rule = next(r for r, count in zip(rules, hits, strict=True) if 2 * count >= max(hits))
        self._report(rule, [r for r, count in zip(rules, hits, strict=True) if count], sample)
        self._chosen.append(rule)
        return _respelled(rule.apply(names))

    def _rules(
        self, shared: str, sample: Sequence[str], are_absolute: bool, bases: Sequence[Path]
    ) -> Iterator[_Rule]:
        """Candidates, best first. Only folders that all names share are dropped."""
        ends = [slash.end() for slash in re.finditer("/", shared)]
        # Base names repeat across tomograms, so at least one folder must match too.
        prefixes = [shared[:end] for end in ends if all("/" in name[end:] for name in sample)]
        if are_absolute:
            for some in (self._given, bases):
                yield from (_Rule(prefix, _folder(base)) for prefix in prefixes for base in some)
            return
        dots = shared.removesuffix(_LEADING_DOTS.sub("", shared, count=1))
        for base in bases:
            yield _Rule(dots, _folder((base / dots).resolve()))
            if base in self._given:
                yield from (_Rule(prefix, _folder(base)) for prefix in prefixes)

    def _report(self, rule: _Rule, working: Sequence[_Rule], sample: Sequence[str]) -> None:
        """Warns where the rule that was chosen is a guess, or another would find files too."""
        if any(Path(rule.new) in (given, (given / rule.old).resolve()) for given in self._given):
            return
        example = next(name for name in sample if _exists(*rule.apply([name])))
        (used,) = _respelled(rule.apply([example]))
        others = _respelled([path for other in working for path in other.apply([example])])
        rivals = [p for p in others if os.path.exists(p) and not os.path.samefile(p, used)]
        if rivals:
            doubt = f"though {rivals[0]} exists too"
        elif self._given:
            doubt = "which is not below --data-folder"
        elif _is_absolute(rule.old):
            doubt = "because the path as written does not exist"
        elif any(not _is_absolute(r.old) for r in self._chosen):
            doubt = "which starts at another folder than the boxes do"
        else:
            return
        self._warnings.append(
            f"{example} was taken to be {used}, {doubt}; likewise the other rows. "
            "If that is wrong, give --data-folder."
        )


def _shared_folders(names: Sequence[str]) -> str:
    """The longest start of all names that ends with a slash."""
    shared, last = min(names), max(names)
    while shared and not (shared.endswith("/") and last.startswith(shared)):
        shared = shared[:-1]
    return shared


def _is_absolute(name: str) -> bool:
    return name[:1] == "/" or name[1:3] == ":/"


def _folder(path: Path) -> str:
    return path.as_posix().rstrip("/") + "/"


def _exists(path: str) -> bool:
    return os.path.exists(_on_disk(path))


def _respelled(paths: list[str]) -> list[str]:
    sample = islice(filterfalse(str.isascii, paths), _SAMPLE_SIZE)
    return paths if all(map(os.path.exists, sample)) else [_on_disk(path) for path in paths]


def _on_disk(path: str) -> str:
    """`path`, or the spelling of its accents under which it exists."""
    if path.isascii() or os.path.exists(path):
        return path
    folder, _, name = path.rpartition("/")
    folder = _on_disk(folder)
    spellings = (f"{folder}/{respell(name)}" for respell in (str, *_RESPELLINGS))
    return next(filter(os.path.exists, spellings), path)
