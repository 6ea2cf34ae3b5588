"""The names under which RELION reads a stack of 2-D images."""

from dataclasses import replace

import numpy as np

from aspire_orbit.storage.files.locating import AS_STACK
from aspire_orbit.storage.lists.listing import WHOLE_FILE, FileColumn, Source
from aspire_orbit.storage.star import labels

_READ_AS_MAPS = (".mrc", ".map", ".rec")


def relion_columns(source: Source) -> dict[str, FileColumn | np.ndarray]:
    """`source.columns`, with a mark on each stack that RELION would take for a map by its name."""
    images = source.columns.get(labels.IMAGE)
    if not isinstance(images, FileColumn) or (source.optics or {}).get(labels.DIMENSIONS) != 2:
        return source.columns
    holds_tilts = source.star is not None and labels.TOMOGRAM in source.star.particles
    if not holds_tilts and (images.slots == WHOLE_FILE).all():  # A file for each image.
        return source.columns
    paths = [path + AS_STACK * path.lower().endswith(_READ_AS_MAPS) for path in images.paths]
    return source.columns | {labels.IMAGE: replace(images, paths=paths)}
