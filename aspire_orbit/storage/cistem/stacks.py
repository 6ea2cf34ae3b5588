"""Finding the stack of a cisTEM list, which often does not name it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from aspire_orbit.storage.files.locating import Locator
from aspire_orbit.storage.files.streams import FAULTS, FileFault, PathLike, uncompressed_name
from aspire_orbit.storage.volumes.volume_file import VolumeFile

_SUFFIXES = (".mrc", ".mrcs")


def named_stacks(
    name: str, stacks: Sequence[str], data_folder: PathLike | None, warnings: list[str]
) -> list[str]:
    """The path of each of `stacks`. A single one may have been copied out of its project."""
    paths = Locator(name, data_folder, warnings).locate(stacks)
    if len(paths) == 1 and not os.path.exists(paths[0]):
        for folder in _folders(name, data_folder):
            if (moved := folder / PureWindowsPath(stacks[0]).name).is_file():
                warnings.append(f"{stacks[0]} does not exist, and was taken to be {moved}.")
                return [str(moved)]
    return paths


def unnamed_stack(name: str, count: int, data_folder: PathLike | None, warnings: list[str]) -> str:
    """The stack that is named like the list, or else the only one that fits its `count` images."""
    stem = Path(uncompressed_name(name)).stem
    for folder in _folders(name, data_folder):
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
        lengths = {path: _stack_length(path, count) for path in files}
        namesakes = [path for path in files if path.stem.lower() == stem and lengths[path] != 0]
        exact = [path for path in files if lengths[path] == count]
        found = namesakes or exact or [path for path in files if (lengths[path] or 0) > count]
        if len(found) > 1:
            raise FileFault(
                f"does not name its stack, and several fit: {', '.join(map(str, found[:4]))}. "
                "Put a link to the right one alone in a folder, and give that as --data-folder"
            )
        if found and not namesakes:
            warnings.append(
                f"{name} does not name its stack. It was taken to be {found[0]}, the only one "
                f"there that fits {count:,} images. If that is wrong, give --data-folder."
            )
        if found:
            return str(found[0])
    raise FileFault(
        f"does not name its stack, and none with {count:,} images or more is beside it or in "
        "--data-folder. Give the stack's folder as --data-folder"
    )


def _folders(name: str, data_folder: PathLike | None) -> list[Path]:
    """Best first. A project has its lists in Assets/Parameters, beside Assets/ParticleStacks."""
    own = Path(os.path.abspath(name)).parent
    given = [] if data_folder is None else [Path(os.path.abspath(data_folder))]
    return [path for path in (*given, own, own.parent / "ParticleStacks") if path.is_dir()]


def _stack_length(path: Path, count: int) -> int | None:
    """How many square images a file holds: 0 for a map, and None if it cannot be read."""
    with suppress(*FAULTS), VolumeFile(str(path)) as file:
        sections, rows, columns = file.header.shape
        is_map = sections == rows != count and path.suffix.lower() == ".mrc"
        return 0 if is_map or rows != columns else sections
    return None
