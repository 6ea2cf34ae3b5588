"""The particles of an input that has no list: a folder of boxes or one stack."""

import os
import re
from contextlib import suppress

import numpy as np

from aspire_orbit.storage.files.limits import MAX_PARTICLES
from aspire_orbit.storage.files.streams import FileFault, faults_named, uncompressed_name
from aspire_orbit.storage.lists.listing import FileColumn, Listing, digest
from aspire_orbit.storage.results.published import RESULT_MAP
from aspire_orbit.storage.volumes.headers import Header
from aspire_orbit.storage.volumes.volume_file import VolumeFile

VOLUME_SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".em")
_ENDING = r"(?i:(\.[a-z2]+)+)$"
_NOT_A_PARTICLE = re.compile(
    rf"(^|[_.-])ctf(?![a-z])|_(weights|multi|div|average){_ENDING}", re.IGNORECASE
)
_RESULT_LISTS = ("particles.star", "rejected.star")
_GIVE_THEIR_LIST = "Give the optimisation set or the particle list, which has the tilts' geometry"
_NEEDS_PICKS = (
    "A whole tomogram cannot be used alone: picks are needed. "
    "Give a list of picks as the input, and this file as --tomograms"
)
# A few large cubes in a file that is not marked as a stack are a tomogram.
_LARGE_SIDE, _FEW_CUBES = 128, 16
_DIGITS = re.compile("([0-9]+)")
# Where a box's name becomes its CTF's: in RELION 4 and 5, Warp, RELION 3, and by hand.
_CTF_NAMINGS = (
    (re.compile(rf"_data(?={_ENDING})"), "_weights"),
    (re.compile(rf"(?=_[0-9.]+A{_ENDING})"), "_ctf"),
    (re.compile(rf"(?=[0-9]+{_ENDING})"), "_ctf"),
    (re.compile(rf"(?={_ENDING})"), "_ctf"),
)


def list_stack(path: str) -> tuple[Listing, bool]:
    """The volumes or images of one file, and whether they are images."""
    with faults_named(path), VolumeFile(path) as file:
        sections, rows, side = file.header.shape
        is_marked = file.header.stacked_sections is not None
        are_images = not is_marked and uncompressed_name(path).endswith(".mrcs")
        if uncompressed_name(path).endswith("_stack2d.mrcs"):
            raise FileFault(f"holds the tilts of one particle. {_GIVE_THEIR_LIST}")
        if not (is_marked or are_images):
            _refuse_single_volume(file.header)
        count = sections if are_images else file.header.cubes[0]
        if count > MAX_PARTICLES:
            raise FileFault(f"claims {count:,} particles, past the limit of {MAX_PARTICLES:,}")
        file.require(1 if are_images else side)
    boxes = FileColumn([os.path.abspath(path)], np.zeros(count, int), np.arange(count))
    listing = Listing(path, digest([os.path.basename(path)]), boxes)
    if are_images and rows == side and sections % side == 0:
        listing.warnings.append(
            f"{path} is read as {count:,} 2-D images, as its name says. If it holds volumes of "
            f"{side}³, name it .mrc."
        )
    elif not (is_marked or are_images):
        listing.warnings.append(
            f"The header of {path} does not mark it as a volume stack. It is read as {count} "
            f"volumes of {side}³, which is wrong if it holds 2-D images (name it .mrcs) "
            "or a tomogram."
        )
    return listing, are_images


def _refuse_single_volume(header: Header) -> None:
    """Tells a tomogram or a map from a stack of boxes, by how many cubes it would hold."""
    sections, rows, side = header.shape
    count = sections // side if rows == side and sections % side == 0 else 0
    if count < (_FEW_CUBES if side > _LARGE_SIDE else 2):
        images = " If it holds 2-D images, name it .mrcs." if rows == side else ""
        raise FileFault(
            f"is a single volume of {side} × {rows} × {sections}, not a stack of boxes.{images} "
            f"{_NEEDS_PICKS}"
        )


def list_folder(path: str) -> Listing:
    """The boxes in a folder or, if it has none, in the folders directly inside it."""
    root = os.path.realpath(path)
    with faults_named(path):
        entries = _without_results(_visible(root))
        volumes = _volumes(entries)
        below = []
        if len(_particles(volumes)) >= 2:
            below = _folders_of_boxes(root, set(entries).difference(volumes))
        else:
            _point_to_list(entries)
            folders = [name for name in entries if os.path.isdir(os.path.join(root, name))]
            volumes += _volumes(
                [f"{f}/{n}" for f in folders for n in _without_results(_visible(f"{root}/{f}"))]
            )
        names = sorted(_particles(volumes), key=_natural_order)
        if not names:
            raise FileFault("holds no .mrc or .em boxes. Give their folder, or a STAR file")
        if names[0].lower().endswith("_stack2d.mrcs"):
            raise FileFault(f"holds 2-D tilt stacks. {_GIVE_THEIR_LIST}")
    listing = Listing(path, digest(names), _column(root, names))
    others = set(volumes).difference(names)
    if ctf_names := _pair_with_ctfs(names, others):
        listing.transfers = _column(root, ctf_names)
    if unused := sorted(others.difference(ctf_names)):
        listing.warnings.append(
            f"{len(unused)} volumes in {path} are not used, because their names are not those of "
            f"particles or of their CTFs: {', '.join(unused[:3])}. To use them, give a STAR file."
        )
    if below:
        listing.warnings.append(
            f"{path} has boxes of its own, so the volumes in its folders are not used: "
            f"{', '.join(below[:3])}. To use them all, give a STAR file."
        )
    return listing


def _folders_of_boxes(root: str, names: set[str]) -> list[str]:
    found = []
    for name in sorted(names):
        with suppress(OSError):  # a file, or a folder that may not be read
            if _particles(_volumes(_without_results(_visible(os.path.join(root, name))))):
                found.append(name)
    return found


def _visible(folder: str) -> list[str]:
    return [name for name in os.listdir(folder) if not name.startswith(".")]


def _without_results(entries: list[str]) -> list[str]:
    """A run may have written its results beside the boxes."""
    if "summary.json" not in entries:
        return entries
    return [name for name in entries if not (RESULT_MAP.fullmatch(name) or name in _RESULT_LISTS)]


def _may_be_particle(name: str) -> bool:
    return not (_NOT_A_PARTICLE.search(name) or RESULT_MAP.fullmatch(name))


def _volumes(names: list[str]) -> list[str]:
    return [name for name in names if uncompressed_name(name).endswith(VOLUME_SUFFIXES)]


def _particles(volumes: list[str]) -> list[str]:
    names = [name for name in volumes if _may_be_particle(os.path.basename(name))]
    # Among numbered boxes, a name with no number is a template, a mask or an average.
    numbered = [name for name in names if _DIGITS.search(_stem(name))]
    return numbered if 2 * len(numbered) > len(names) else names


def _stem(name: str) -> str:
    return os.path.basename(uncompressed_name(name)).rpartition(".")[0]


def _point_to_list(entries: list[str]) -> None:
    if lists := sorted(name for name in entries if uncompressed_name(name).endswith(".star")):
        raise FileFault(f"is not a folder of boxes. Give a list in it: {', '.join(lists[:5])}")


def _natural_order(name: str) -> tuple[list[int | str], str]:
    parts = _DIGITS.split(name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _pair_with_ctfs(names: list[str], others: set[str]) -> list[str]:
    for place, text in _CTF_NAMINGS if others else ():
        ctf_names = [place.sub(text, name, count=1) for name in names]
        if not others.isdisjoint(ctf_names) and set(names).isdisjoint(ctf_names):
            return ctf_names
    return []


def _column(root: str, names: list[str]) -> FileColumn:
    return FileColumn.from_paths([os.path.join(root, name) for name in names])
