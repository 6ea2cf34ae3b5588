"""What RELION and M need to know of the `particles.star` that a run writes."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.storage import ParticleList
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.tilts.image_list import ImageList
from aspire_orbit.storage.tilts.series_list import SeriesList
from aspire_orbit.storage.tilts.tilt_list import TiltList
from aspire_orbit.storage.tomograms.table import TomogramTable

_SAME_PLACE = 0.1  # Voxels.
_ALL = slice(None)


@dataclass(frozen=True)
class Extraction:
    """How RELION 5 can extract picks at the pixel size of the map."""

    tomograms: str
    binning: float


@dataclass(frozen=True)
class WrittenList:
    """The list that `storage.write_results` writes, as other programs see it."""

    kind: str
    """Boxes, stacks, series (Warp 1's, a row a tilt), picks or images."""
    size: int
    pixel_size: float
    ctf: str | None = None
    """None, "defocus", or for CTF volumes "plain" or "squared"."""
    premultiplied: bool = False
    phase_flipped: bool = False
    is_dark: bool = False
    """Whether RELION reads the files with the opposite contrast to the map."""
    extraction: Extraction | None = None
    m_obstacle: str | None = None
    """Why M cannot take the list."""
    coordinate_pixel: float | None = None
    """In Å, where M must be told."""
    is_mixed: bool = False
    """Whether `phase_flipped` or `is_dark` holds for some particles only. Each is true of most."""
    grey_scale: float = 1.0
    """Times the map, gives the map that RELION would make: it takes CTF volumes as they are."""

    @classmethod
    def of(
        cls,
        particles: ParticleList,
        is_inverted: bool,
        kept: np.ndarray | slice = _ALL,
        transfer_scale: float = 1.0,
    ) -> "WrittenList":
        """`is_inverted` says whether the map's contrast is the opposite of the list's, and
        `transfer_scale` what its CTF volumes were divided by."""
        star = particles.whole_source().star
        rows = star.rows() if star else None
        kind = "series" if isinstance(particles, SeriesList) else particles.kind
        picks = particles if isinstance(particles, PickList) else None
        unit = _coordinate_pixel(picks, rows) if picks and rows else None
        flipped, dark = 0.0, float(is_inverted and picks is None)  # Picks are extracted anew.
        if isinstance(particles, TiltList) and np.arange(particles.n)[kept].size:
            flipped = float(particles.flags()[0][kept].mean())
            dark = float(np.mean(particles.inverted_for_relion()[kept] != is_inverted))
        return cls(
            kind,
            particles.input_grid().size,
            particles.input_grid().pixel_size,
            _ctf(particles),
            particles.premultiplied,
            flipped > 0.5,
            dark > 0.5,
            _extraction(picks, rows, unit) if picks and rows else None,
            _m_obstacle(kind, rows, particles.facts.tomogram_names, unit),
            unit,
            0 < flipped < 1 or 0 < dark < 1,
            1 / transfer_scale if kind == "boxes" else 1.0,
        )


def _ctf(particles: ParticleList) -> str | None:
    """How the list gives the CTF: by "defocus", by "plain" or "squared" volumes, or not at all."""
    if isinstance(particles, ImageList):
        return "defocus" if particles.optics["has_ctf"].any() else None
    if particles.kind != "boxes":
        return "defocus"
    if not particles.has_transfer:
        return None
    if not particles.premultiplied:
        return "plain"
    try:
        ctf = particles.read_transfer(0)
    except ValueError:  # A skipped file. Premultiplied boxes nearly always come with squares.
        return "squared"
    return "plain" if ctf.min() < -0.01 * ctf.max() else "squared"


def _coordinate_pixel(picks: PickList, rows: Rows) -> float | None:
    """The Å that one unit of `rlnCoordinateX/Y/Z` stands for, if one number does for all."""
    if not rows.has(labels.COORDINATES):
        return None
    listed = np.column_stack([rows.lenient(label, 0) for label in labels.COORDINATES])[picks.rows]
    places = picks.centres * picks.pixel_size - picks.roundings
    unit = float(np.sum(listed * places) / (np.sum(listed**2) or 1))
    fits = np.all(abs(listed * unit - places) < _SAME_PLACE * picks.pixel_size)
    return unit if fits else None


def _extraction(picks: PickList, rows: Rows, unit: float | None) -> Extraction | None:
    """None unless the picks belong to a table of tilt series, in coordinates that RELION reads."""
    source = picks.whole_source()
    paths = source.columns.get(labels.TOMOGRAMS_FILE)
    is_named = labels.TOMOGRAM in rows or labels.TOMOGRAM in source.columns
    if not (isinstance(paths, np.ndarray) and is_named):
        return None
    table = TomogramTable(paths[0], None, [])
    renamed = source.columns.get(labels.TOMOGRAM)
    names = set(renamed if isinstance(renamed, np.ndarray) else picks.facts.tomogram_names)
    pixel = float(table.optional(labels.SERIES_PIXEL)[0])
    has_tilts = labels.SERIES_FILE in table.rows or table.block(table.names[0]) is not None
    is_centred = rows.has(labels.CENTRED) or labels.CENTRED[0] in source.columns
    is_readable = is_centred or (unit is not None and np.isclose(unit, pixel, rtol=2e-3))
    if has_tilts and is_readable and pixel > 0 and names <= set(table.names):
        return Extraction(table.path, picks.pixel_size / pixel)
    return None


def _m_obstacle(kind: str, rows: Rows | None, names: list[str], unit: float | None) -> str | None:
    """Why M cannot import this list, if it cannot."""
    if kind in ("images", "series"):
        return "its rows are 2-D images, with no places in a tomogram"
    if rows is None or not rows.has(labels.COORDINATES):
        if rows is not None and rows.has(labels.CENTRED):
            return "its coordinates are in Å from the centre, and M reads only rlnCoordinateX/Y/Z"
        return "it has no coordinates"
    if any(label in rows and rows.lenient(label, 0).any() for label in labels.TURNS):
        return "part of each pose is in rlnTomoSubtomogramRot/Tilt/Psi, which M ignores"
    if kind == "picks":
        return None if unit else "its coordinates are not in pixels of one size"
    if not all(name.endswith(".tomostar") for name in names):
        return "it does not name the .tomostar files of a Warp project"
    return None
