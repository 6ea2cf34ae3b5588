"""What a list says of which particles lie together: filaments, and places in micrographs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists.facts import equal_ids, numbered
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.star import labels, values
from aspire_orbit.storage.star.rows import Rows

_TUBE = "rlnHelicalTubeID"
# Of the coordinates, best first.
_MICROGRAPH_PIXELS = ("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize")


def add_neighbours(particles: ParticleList) -> None:
    """Fill in the facts `filaments` and `micrograph_positions`, where the list has them."""
    if (star := particles.whole_source().star) is None:
        return
    rows, facts = star.rows(), particles.facts
    if _TUBE in rows.table:
        table_rows, owners = particles.table_rows(particles.rows)
        tubes = _tubes(rows)[table_rows[np.unique(owners, return_index=True)[1]]]
        filaments = np.where(tubes < 0, -1, equal_ids(tubes, facts.tomograms))
        facts = replace(facts, filaments=filaments)
    if particles.kind == "images" and rows.has([labels.MICROGRAPH, *labels.COORDINATES[:2]]):
        places = _places(rows, particles.pixel_size)[particles.rows] - facts.shifts[:, :2]
        facts = replace(facts, micrograph_positions=None if np.isnan(places).any() else places)
    particles.facts = facts


def _tubes(rows: Rows) -> np.ndarray:
    """(rows,) from 0, and -1 for a row with no tube. IDs stay text: cryoSPARC's have 19 digits."""
    tubes, names = numbered(rows.texts(_TUBE))
    return np.where(np.array([*map(values.is_absent, names)])[tubes], -1, tubes)


def _places(rows: Rows, image_pixel: float) -> np.ndarray:
    """(rows, 2) Å."""
    rows.load(labels.COORDINATES[:2])
    pixels = micrograph_pixels(rows, image_pixel)
    return np.stack([rows.lenient(label) * pixels for label in labels.COORDINATES[:2]], axis=1)


def micrograph_pixels(rows: Rows, image_pixel: float) -> np.ndarray:
    """(rows,) Å a step of the coordinates. With none stated, the images', which is no smaller."""
    pixels = np.full(len(rows), image_pixel)
    for label in reversed(_MICROGRAPH_PIXELS):
        with suppress(FileFault):  # Nothing else needs it, so it is no reason to refuse a list.
            stated = rows.lenient(label, np.nan)
            pixels = np.where(stated > 0, stated, pixels)
    return pixels
