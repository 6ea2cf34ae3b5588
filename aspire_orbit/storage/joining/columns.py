"""Tables one below the other, with no value made up for a column that only some have."""

from collections.abc import Iterable, Mapping, Sequence

from aspire_orbit.storage.lists.kinds import B_FACTOR, SCALE
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.star.values import CTF_CORRECTED, PHASE_FLIPPED, PREMULTIPLIED
from aspire_orbit.storage.star.writer import Column, as_table, with_columns

BEAM_TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
FLAGS = (PREMULTIPLIED, PHASE_FLIPPED, CTF_CORRECTED)
_ZEROS = (
    *labels.ORIGINS,
    *labels.TURNS,
    *BEAM_TILT,
    *FLAGS,
    labels.INVERTED,
    B_FACTOR,
    "rlnCtfBfactorPerElectronDose",
    "rlnDefocusAngle",
    "rlnPhaseShift",
    "rlnMagMat01",
    "rlnMagMat10",
)
_ONES = (SCALE, "rlnNormCorrection", "rlnTomoDefocusSlope", "rlnMagMat00", "rlnMagMat11")
_FILES = (labels.SERIES_FILE, labels.WHOLE_TOMOGRAM, *labels.HALF_TOMOGRAMS)
# The values that say the same as no column, to RELION and to us.
_NEUTRAL = {
    label.lower(): token
    for names, token in (
        (_ZEROS, b"0"),
        (_ONES, b"1"),
        (_FILES, b"None"),
        (["rlnOddZernike"], b"[0,0,0,0,0,0]"),
        (["rlnEvenZernike"], b"[0,0,0,0,0,0,0,0,0]"),
    )
    for label in names
}


def stacked(block: str, tables: Sequence[Table]) -> tuple[Table, list[str]]:
    """All rows in one table, and the columns that it lacks since only some tables have them."""
    spelled = {label.lower(): label for table in tables[::-1] for label in table.labels}
    every = [spelled[key] for key in dict.fromkeys(_keys(tables))]
    kept = [
        label
        for label in every
        if label.lower() in _NEUTRAL or all(label in table for table in tables)
    ]
    joined = Table(block, True, kept)
    for table in tables:
        places = [(table.position(label), _NEUTRAL.get(label.lower(), b"")) for label in kept]
        joined.rows += (
            b" ".join(neutral if at is None else tokens[at] for at, neutral in places)
            for tokens in table.tokens()
        )
    return joined, [label for label in every if label not in kept]


def with_values(table: Table, columns: Mapping[str, Column]) -> Table:
    """A new table, in which `columns` replace those of the same label or come last."""
    return as_table(with_columns(table.block, table, None, columns))


def _keys(tables: Sequence[Table]) -> Iterable[str]:
    return (label.lower() for table in tables for label in table.labels)
