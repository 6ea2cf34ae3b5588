"""What lists of 2-D images share: their optics can be corrected, and are written as they are."""

import hashlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from aspire_orbit.storage.lists.correction import Correction
from aspire_orbit.storage.lists.listing import FileColumn, Source, digest
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.results.relion_limits import stack_warnings
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.values import PHASE_FLIPPED, PREMULTIPLIED
from aspire_orbit.storage.tilts.corrected_tables import corrected_source, ctf_columns
from aspire_orbit.storage.tilts.optics import read_premultiplied

Changes = Sequence[tuple[np.ndarray, Correction]]


@dataclass(eq=False, repr=False, kw_only=True)
class TiltList(ParticleList):
    """Single images or tilt series. `premultiplied` says whether any particle is."""

    corrections: str = ""  # a hash of all that were made

    @abstractmethod
    def flags(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) whether each particle is phase-flipped, and whether it is premultiplied."""

    @abstractmethod
    def _with_changes(self, changes: Changes) -> Self:
        """A new list with other optics."""

    @abstractmethod
    def _row_columns(self) -> dict[str, np.ndarray]:
        """What a correction can change in the particle table, for the rows of `table_rows`."""

    def corrected(self, changes: Changes) -> Self:
        """A new list, in which each correction is made in turn at its positions."""
        every = np.arange(self.n)
        changes = [
            (np.unique(every[positions]), correction)
            for positions, correction in changes
            if np.size(positions) and correction != Correction()
        ]
        if not changes:
            return replace(self)
        made = hashlib.sha256(self.corrections.encode())
        for positions, correction in changes:
            made.update(self.rows[positions].astype("<i8").tobytes() + _spelled(correction))
        new = self._with_changes(changes)
        return replace(new, corrections=made.hexdigest(), premultiplied=bool(new.flags()[1].any()))

    def inverted(self) -> Self:
        """A new list with the opposite contrast, which it tells RELION of where it can."""
        return self.corrected([(np.arange(self.n), Correction(inverts=True))])

    def inverted_for_relion(self) -> np.ndarray:
        """(n,) whether RELION reads each particle with the opposite contrast to this list's."""
        marked = self._row_columns()[labels.INVERTED]
        return np.isin(np.arange(self.n), self.table_rows(self.rows)[1][marked])

    def identity(self) -> str:
        listed = super().identity()
        return digest([listed, self.corrections]) if self.corrections else listed

    def row_state(self) -> bytes:
        premultiplied = self.flags()[1]
        is_uniform = (premultiplied == self.premultiplied).all()
        return super().row_state() + (b"" if is_uniform else premultiplied.tobytes())

    def written_source(self) -> Source:
        source = self.whole_source()
        is_mixed = source.star and len(np.unique(read_premultiplied(source.star.rows()))) > 1
        columns = self._row_columns()
        if not (self.corrections or is_mixed or columns[labels.INVERTED].any()):
            return source
        rows, owners = self.table_rows(self.rows)
        flipped, premultiplied = self.flags()
        flags = {PHASE_FLIPPED: flipped[owners], PREMULTIPLIED: premultiplied[owners]}
        return corrected_source(source, rows, columns, flags)

    def obstacles(self, indices: np.ndarray) -> list[str]:
        names, flipped = self.whole_source().columns[labels.IMAGE], self.flags()[0][indices]
        found = stack_warnings(names.paths) if isinstance(names, FileColumn) else []
        if flipped.any() and not flipped.all():
            found.append(
                f"{flipped.sum():,} of the {len(flipped):,} particles are phase-flipped, but "
                "RELION takes --ctf_phase_flipped for all or for none. Extract them alike before "
                "you go on there."
            )
        if count := int(self.inverted_for_relion()[indices].sum()):
            found.append(
                f"{count:,} particles have inverted contrast, which RELION cannot be told if they "
                "are premultiplied, have no CTF or are only a part of a tilt series. They have a 1 "
                f"under {labels.INVERTED}. Invert or remove them before you go on there."
            )
        return found


def image_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    """`TiltList._row_columns` for a list with one image, and so one of `records`, a row."""
    # RELION applies the scale with the CTF, and squares it for premultiplied images.
    marked = records["inverted"] & (records["premultiplied"] | ~records["has_ctf"])
    unmarked = records.copy()
    unmarked["inverted"] &= ~marked
    return ctf_columns(unmarked) | {labels.INVERTED: marked}


def _spelled(correction: Correction) -> bytes:
    """To six digits, and alike for Python's numbers and NumPy's."""
    parts = (np.ravel(np.nan if part is None else part) for part in astuple(correction))
    return " ".join(f"{float(number):.6g}" for part in parts for number in part).encode()
