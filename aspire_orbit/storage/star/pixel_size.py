"""Choosing among the pixel sizes that an input states."""

import math
from collections.abc import Mapping

from aspire_orbit.errors import InputError

OPTION = "--pixel-size"
OPTICS = "rlnImagePixelSize"
DETECTOR = "rlnDetectorPixelSize and rlnMagnification"
HEADER = "the MRC header"
COLUMN = "rlnPixelSize"
_MOST_TRUSTED_FIRST = (OPTION, OPTICS, DETECTOR, HEADER, COLUMN)
_UNSET_HEADER_VALUE = 1.0  # What programs write when they do not know the pixel size.


def agree(first: float, second: float) -> bool:
    """Whether two pixel sizes differ by no more than rounding does."""
    return math.isclose(first, second, rel_tol=2e-3)


def choose_pixel_size(stated: Mapping[str, float | None], name: str, warnings: list[str]) -> str:
    """The most trusted source among `stated`. Sources that disagree with it go to `warnings`."""
    sizes = {source: size for source in _MOST_TRUSTED_FIRST if (size := stated.get(source))}
    if not sizes:
        raise InputError(
            f"{name} states no pixel size, and its boxes' headers have none that holds for all "
            f"three axes. Give {OPTION} in Å."
        )
    if sizes.get(HEADER) == _UNSET_HEADER_VALUE:
        if len(sizes) > 1:
            del sizes[HEADER]
        else:
            warnings.append(
                f"The pixel size of {name} is 1 Å by {HEADER}, which often means that it was never "
                f"set. If so, give {OPTION}."
            )
    trusted, used = next(iter(sizes.items()))
    others = [f"{size:g} Å by {source}" for source, size in sizes.items() if not agree(size, used)]
    if others:
        remedy = f"leave out {OPTION}" if trusted == OPTION else f"give {OPTION}"
        warnings.append(
            f"The pixel size of {name} is taken as {used:g} Å, from {trusted}, but it is "
            f"{' and '.join(others)}. If {used:g} Å is wrong, {remedy}."
        )
    return trusted
