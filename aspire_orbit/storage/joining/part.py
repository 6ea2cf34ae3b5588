"""One of several lists, as tables that hold from any folder."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.storage.joining.columns import with_values
from aspire_orbit.storage.lists.listing import Source
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.results.relion_output import relion_tables
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.writer import Column, as_table

# RELION 3.0's lengths in pixels, and their labels in Å.
_IN_ANGSTROM = {
    **dict(zip(labels.PIXEL_ORIGINS, labels.ORIGINS, strict=True)),
    **{f"{label}Prior": f"{label}PriorAngst" for label in labels.PIXEL_ORIGINS},
    "rlnHelicalTrackLength": "rlnHelicalTrackLengthAngst",
}


@dataclass
class Part:
    """A list that was opened alone. Its tables are changed until they fit the others'."""

    number: int  # from 1
    opened: ParticleList
    particles: Table
    optics: Table | None

    @classmethod
    def of(cls, number: int, opened: ParticleList) -> "Part":
        """With absolute paths, the pixel size that was settled on, and lengths in Å."""
        source, rows = opened.whole_source(), np.arange(opened.listed_rows())
        columns: dict[str, Column] = {label: its[rows] for label, its in source.columns.items()}
        stale = [labels.TOMOGRAMS_FILE, labels.VOXEL_SIZE, labels.REASON]
        tables = relion_tables(source.star, rows, columns, source.optics, stale)
        found = {t.block.lower(): t for t in reversed(tables)}
        optics = as_table(found["optics"]) if "optics" in found else None
        part = cls(number, opened, as_table(found["particles"]), optics)
        part._convert_lengths()
        return part

    @property
    def name(self) -> str:
        return self.opened.name

    @property
    def source(self) -> Source:
        return self.opened.whole_source()

    def rows(self) -> Rows:
        return Rows(self.particles, self.optics)

    def texts(self, label: str) -> list[str]:
        """A column of the particles, or nothing."""
        return self.particles.columns([label]).get(label, [])

    def set(self, columns: dict[str, Column]) -> None:
        self.particles = with_values(self.particles, columns)

    def own(self, name: str) -> str:
        """What a name becomes if an earlier list uses it for something else."""
        return f"list{self.number}_{name}"

    def _convert_lengths(self) -> None:
        rows, pixels = self.rows(), self.source.origin_pixels
        if not (old := [label for label in _IN_ANGSTROM if label in self.particles]):
            return
        if pixels is None:
            pixels = rows.lenient("rlnImagePixelSize", self.opened.pixel_size)
        # A list with origins in Å is read by those alone.
        has_origins = any(label in rows for label in labels.ORIGINS)
        self.set(
            {
                _IN_ANGSTROM[label]: np.nan_to_num(rows.lenient(label)) * pixels
                for label in old
                if _IN_ANGSTROM[label] not in rows
                and not (has_origins and label in labels.PIXEL_ORIGINS)
            }
        )
        self.particles.remove(old)
