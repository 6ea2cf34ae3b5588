"""The CTF columns of single images and of tilts, as one record a row."""

import numpy as np
from numpy.lib.recfunctions import repack_fields

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.lists.correction import Correction
from aspire_orbit.storage.lists.kinds import B_FACTOR, SCALE
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.values import CTF_CORRECTED, GROUP, PHASE_FLIPPED, PREMULTIPLIED

DEFOCUS = "rlnDefocusU"
_OF_EACH = ("defocus_u", "defocus_v", "defocus_angle", "phase_shift", "scale", "dose", "b_factor")
_MICROSCOPE = ("voltage", "spherical_aberration", "amplitude_contrast")
_FLAGS = ("has_ctf", "phase_flipped")
_OF_PIXELS = ("premultiplied", "inverted")  # An inverted image is negated as it is read.
_RECORD = np.dtype(
    [(n, "f8") for n in _OF_EACH + _MICROSCOPE] + [(n, "?") for n in _FLAGS + _OF_PIXELS]
)
_COLUMNS = (DEFOCUS, "rlnDefocusV", "rlnDefocusAngle", "rlnPhaseShift", SCALE, B_FACTOR)


def plain_optics(count: int) -> np.ndarray:
    """(count,) records of images with no CTF. Their fields are named as in `Tilts`."""
    records = np.zeros(count, _RECORD)
    records["scale"] = 1
    records["voltage"] = 300  # so that no formula divides by zero
    return records


def read_optics(rows: Rows) -> np.ndarray:
    """(rows,) records with each row's defocus, phase shift and scale, and no microscope yet."""
    rows.load(_COLUMNS)
    records = plain_optics(len(rows))
    scale = rows.numbers(SCALE, 1)
    records["scale"], records["inverted"] = abs(scale), scale < 0
    if DEFOCUS in rows and rows.numbers(DEFOCUS).any():
        records["has_ctf"] = True
        records["defocus_u"] = rows.numbers(DEFOCUS)
        records["defocus_v"] = rows.numbers("rlnDefocusV" if "rlnDefocusV" in rows else DEFOCUS)
        records["defocus_angle"] = np.radians(rows.numbers("rlnDefocusAngle", 0))
        records["phase_shift"] = np.radians(rows.numbers("rlnPhaseShift", 0))
        if abs(records["defocus_u"]).max() < 100:
            raise FileFault(f"has a {DEFOCUS} below 100 in every row, as if in µm. Write it in Å")
    return records


def read_microscopes(rows: Rows) -> np.ndarray:
    """(rows, 3) the voltage in kV, the spherical aberration in mm and the amplitude contrast."""
    rows.load(labels.MICROSCOPE)
    voltage, others = rows.positive(labels.MICROSCOPE[0]), rows.vectors(labels.MICROSCOPE[1:])
    if voltage.max() > 5000 or not ((others[:, 1] >= 0) & (others[:, 1] <= 1)).all():
        raise FileFault(
            "has impossible microscope settings. Write rlnVoltage in kV, and rlnAmplitudeContrast "
            "as a fraction from 0 to 1"
        )
    return np.column_stack([voltage, others])


def set_microscope(records: np.ndarray, microscopes: np.ndarray) -> None:
    """Give `records` the (3,) or (rows, 3) values of `read_microscopes`."""
    for name, values in zip(_MICROSCOPE, microscopes.T, strict=True):
        records[name] = values


def read_flags(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """(rows,) whether each particle still has its CTF, and whether its phases were flipped."""
    corrected = rows.lenient(CTF_CORRECTED, 0) > 0
    return ~corrected, rows.lenient(PHASE_FLIPPED, 0) > 0


def read_premultiplied(rows: Rows, default: bool = False) -> np.ndarray:
    """(rows,) whether each particle was multiplied by its CTF."""
    return rows.lenient(PREMULTIPLIED, float(default)) > 0


def read_groups(rows: Rows) -> np.ndarray:
    """(rows,) the optics group of each particle, or 1."""
    groups = rows.lenient(GROUP, 1)
    return np.where(abs(groups) < 2**31, groups, 1).astype(int)


def is_inverted(negative: np.ndarray, premultiplied: np.ndarray | bool) -> np.ndarray:
    """Where a `negative` scale inverts an image. A premultiplied one has the scale's square."""
    return negative & np.logical_not(premultiplied)


def read_marked_inverted(rows: Rows) -> np.ndarray:
    """(rows,) whether our own column inverts a particle, where RELION's scale could not."""
    return rows.lenient(labels.INVERTED, 0) > 0


def optics_state(records: np.ndarray) -> bytes:
    """Bytes that change with `records`, but for their premultiplication."""
    state = bytes(repack_fields(records[[*_OF_EACH, *_MICROSCOPE, *_FLAGS]]).tobytes())
    return state + (records["inverted"].tobytes() if records["inverted"].any() else b"")


def corrected_optics(records: np.ndarray, correction: Correction) -> np.ndarray:
    """New records. The defocus of U and V changes alike, unless the astigmatism is replaced."""
    new = records.copy()
    u, v = (
        correction.defocus_factor * records[name] + correction.defocus_offset
        for name in ("defocus_u", "defocus_v")
    )
    if correction.astigmatism is not None:
        gap, new["defocus_angle"] = correction.astigmatism
        u, v = (u + v + gap) / 2, (u + v - gap) / 2
    new["defocus_u"], new["defocus_v"] = u, v
    new["phase_shift"] *= correction.phase_shift_factor
    new["inverted"] ^= correction.inverts
    if correction.phase_flipped is not None:
        new["phase_flipped"] = correction.phase_flipped
    if correction.premultiplied is not None:
        new["premultiplied"] = correction.premultiplied
    return new


def negate_inverted(images: np.ndarray, records: np.ndarray) -> np.ndarray:
    """`(n, N, N)` images, of which those that their `(n,)` records invert are negated in place."""
    images[records["inverted"]] *= -1
    return images


def image_optics(rows: Rows) -> np.ndarray:
    """(rows,) whole records, for a list with one image a row."""
    records = read_optics(rows)
    records["b_factor"] = rows.numbers(B_FACTOR, 0)
    uncorrected, records["phase_flipped"] = read_flags(rows)
    records["has_ctf"] &= uncorrected
    records["premultiplied"] = read_premultiplied(rows)
    by_scale = is_inverted(records["inverted"], records["premultiplied"])
    records["inverted"] = by_scale ^ read_marked_inverted(rows)
    if records["has_ctf"].any():
        set_microscope(records, read_microscopes(rows))
    return records


def as_tilts(
    images: np.ndarray, projections: np.ndarray, records: np.ndarray, depth: np.ndarray
) -> Tilts:
    """One particle's `Tilts`, which share no memory with `records`."""
    first = records[0]
    u, v, angle, phase, scale, dose, b_factor = (records[name].copy() for name in _OF_EACH)
    voltage, aberration, contrast = (float(first[name]) for name in _MICROSCOPE)
    return Tilts(
        images=images,
        projections=projections.copy(),
        defocus_u=u,
        defocus_v=v,
        defocus_angle=angle,
        depth=depth,
        phase_shift=phase,
        scale=scale,
        dose=dose,
        b_factor=b_factor,
        voltage=voltage,
        spherical_aberration=aberration,
        amplitude_contrast=contrast,
        has_ctf=bool(first["has_ctf"]),
        phase_flipped=bool(first["phase_flipped"]),
        premultiplied=bool(first["premultiplied"]),
    )
