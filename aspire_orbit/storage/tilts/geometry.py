"""The projections and CTFs of a tilt series, from RELION's and Warp's tables."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.errors import InputError
from aspire_orbit.storage.files.streams import FileFault, faults_named
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.parser import read_star
from aspire_orbit.storage.star.rows import Rows
from aspire_orbit.storage.star.table import Table
from aspire_orbit.storage.tilts import optics
from aspire_orbit.storage.tomograms.table import TomogramTable

_MATRIX_ROWS = tuple(f"rlnTomoProj{axis}" for axis in "XYZ")
_DOSE = "rlnMicrographPreExposure"
_LARGEST_DISTORTION = 0.1  # Magnification is anisotropic by a few percent at most.


@dataclass(frozen=True, eq=False)
class Geometry:
    """The T frames of one tilt series."""

    projections: np.ndarray  # (T, 3, 3)
    optics: np.ndarray  # (T,) records
    depth_factor: float  # the hand times the defocus slope

    def state(self) -> bytes:
        """Bytes that change with any of it."""
        return (
            self.projections.tobytes()
            + optics.optics_state(self.optics)
            + repr(self.depth_factor).encode()
        )


class GeometryReader:
    """Reads the tilt series of a `tomograms.star`. Faults are `InputError`s that name the file."""

    def __init__(self, table: TomogramTable, needs_ctf: bool) -> None:
        self._table, self._needs_ctf = table, needs_ctf
        with faults_named(table.path):
            rows = table.rows
            self.microscopes = optics.read_microscopes(rows)
            self._depth_factors = rows.numbers("rlnTomoHand") * rows.numbers(
                "rlnTomoDefocusSlope", 1
            )
        self._b_per_dose = table.optional("rlnCtfBfactorPerElectronDose")

    def read(self, place: int) -> Geometry:
        """The tilt series in row `place` of the table."""
        table = self._table
        block = series_table(table, place)
        with faults_named(_series_name(table, place)):
            rows = Rows(block)
            projections, records = _projections(rows), optics.read_optics(rows)
            if self._needs_ctf and not records["has_ctf"][0]:
                if optics.DEFOCUS in rows:
                    raise FileFault(
                        f"has a defocus of 0 ({optics.DEFOCUS}) in every tilt of "
                        f"data_{block.block}, but the stacks are listed as having a CTF. Write the "
                        "defocus in Å or, for a simulation with no CTF, give picks in its tomograms"
                    )
                raise FileFault(
                    f"has no {optics.DEFOCUS} for data_{block.block}, which the stacks need. "
                    "Give the tomograms.star that they were extracted with"
                )
            dose = rows.numbers(_DOSE, None if self._needs_ctf else 0)
        optics.set_microscope(records, self.microscopes[place])
        if self._b_per_dose[place] > 0:
            records["b_factor"] = self._b_per_dose[place] * dose
        else:
            records["dose"] = dose
        return Geometry(projections, records, float(self._depth_factors[place]))


def series_table(table: TomogramTable, place: int) -> Table:
    """The tilts of the tomogram in row `place`, from their own file or from the table's."""
    name, path = table.names[place], table.paths(labels.SERIES_FILE)[place]
    with faults_named(_series_name(table, place)):
        is_apart = path is not None and path != table.path
        block = _series_block(read_star(path), name) if path and is_apart else table.block(name)
    if block is None:
        raise InputError(
            f"{path or table.path} has no block data_{name} with that tomogram's tilts. "
            "Give the tomograms.star that the stacks were extracted with."
        )
    return block


def _series_name(table: TomogramTable, place: int) -> str:
    path = table.paths(labels.SERIES_FILE)[place]
    return f"{path} (the tilt series of {table.names[place]})" if path else table.path


def tilt_projections(x_tilt: np.ndarray, y_tilt: np.ndarray, z_rot: np.ndarray) -> np.ndarray:
    """(T, 3, 3) P = Rz(z_rot) Ry(y_tilt) Rx(x_tilt), from (T,) angles in degrees."""
    angles = np.column_stack([x_tilt, y_tilt, z_rot])
    return Rotation.from_euler("xyz", angles, degrees=True).as_matrix()


def _series_block(tables: list[Table], name: str) -> Table | None:
    filled = [table for table in tables if table.rows]
    return next((t for t in filled if t.block == name), filled[0] if len(filled) == 1 else None)


def _projections(rows: Rows) -> np.ndarray:
    """`(tilts, 3, 3)` rotations from the tomogram to each image, from matrices or from angles."""
    if not rows.has(_MATRIX_ROWS):
        return tilt_projections(
            rows.numbers("rlnTomoXTilt", 0),
            rows.numbers("rlnTomoYTilt"),
            rows.numbers("rlnTomoZRot"),
        )
    matrices = np.empty((len(rows), 3, 3))
    for axis, (label, texts) in enumerate(rows.table.columns(_MATRIX_ROWS).items()):
        for row, text in enumerate(texts):
            try:
                x, y, z, _ = map(float, text.removeprefix("[").removesuffix("]").split(","))
            except ValueError:
                raise FileFault(
                    f"has {text!r} for {label} in row {row + 1} of data_{rows.table.block}. "
                    "Write four numbers, as [a,b,c,d]"
                ) from None
            matrices[row, axis] = x, y, z
    with np.errstate(all="ignore"):
        errors = abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max((1, 2))
    if len(bad := np.flatnonzero(~(errors < _LARGEST_DISTORTION))):
        raise FileFault(
            f"has a projection matrix that describes no rotation in row {bad[0] + 1} of "
            f"data_{rows.table.block}. Export the tilt series again"
        )
    return matrices
