"""Writing tilt stacks as a RELION 5 project."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit.storage.files.streams import PathLike
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.table import table_of
from aspire_orbit.storage.star.values import GROUP, PREMULTIPLIED
from aspire_orbit.storage.star.writer import OutputTable, pairs, unchanged, write_star
from aspire_orbit.storage.tilts.geometry import tilt_projections
from aspire_orbit.storage.volumes.maps import write_images

_OPTICS_NAME = "rlnOpticsGroupName"


@dataclass(frozen=True, eq=False)
class TiltSeries:
    """How one tomogram was recorded, in T tilts."""

    name: str
    tilts_deg: np.ndarray  # (T,) about y
    defoci: np.ndarray  # (T,) Å, at the tomogram's centre
    doses: np.ndarray  # (T,) electrons per Å² before each tilt
    scales: np.ndarray | float = 1.0  # (T,) factors of the CTF
    axis_deg: float = 0.0  # the turn about z that follows the tilt
    hand: int = 1
    voltage: float = 300.0  # kV
    spherical_aberration: float = 2.7  # mm
    amplitude_contrast: float = 0.1

    @property
    def projections(self) -> np.ndarray:
        """(T, 3, 3) P = Rz(axis) Ry(tilt), as reading the project gives them."""
        zeros = np.zeros(len(self.tilts_deg))
        return tilt_projections(zeros, self.tilts_deg, zeros + self.axis_deg)


def write_tilt_stacks(
    folder: PathLike,
    stacks: Iterable[np.ndarray],
    series: Sequence[TiltSeries],
    tomograms: np.ndarray,
    positions: np.ndarray,
    pixel_size: float,
    *,
    premultiplied: bool = True,
) -> Path:
    """Write n `stacks` of shape (T, N, N), and return the path of their optimisation set.

    `tomograms` (n,) indexes `series`; `positions` is (n, 3) x, y, z in Å from the tomogram's
    centre. `folder` gets `optimisation_set.star`, `particles.star`, `tomograms.star`,
    `tilt_series/` and `stacks/`, with paths that start at `folder`. Files there are replaced.
    """
    folder, positions = Path(folder), np.asarray(positions, float).reshape(len(tomograms), 3)
    owners = [series[tomogram] for tomogram in tomograms]
    counts, names, size = dict.fromkeys(series, 0), [], 0
    for stack, owner in zip(stacks, owners, strict=True):
        size = size or stack.shape[-1]
        if stack.shape != (len(owner.tilts_deg), size, size):
            raise ValueError(f"A stack of shape {stack.shape} does not fit {owner.name}.")
        counts[owner] += 1
        names.append(f"{owner.name}/{counts[owner]}")
        write_images(folder / f"stacks/{names[-1]}_stack2d.mrcs", stack, pixel_size)
    for one in series:
        write_star(folder / f"tilt_series/{one.name}.star", [_tilts(one)])

    scopes = [(one.voltage, one.spherical_aberration, one.amplitude_contrast) for one in series]
    groups = {scope: number for number, scope in enumerate(dict.fromkeys(scopes), 1)}
    half_extent = abs(positions).max(0, initial=0) / pixel_size + size
    global_table = _loop(
        "global",
        len(series),
        {
            labels.TOMOGRAM: [one.name for one in series],
            **dict(zip(labels.MICROSCOPE, np.transpose(scopes), strict=True)),
            "rlnMicrographOriginalPixelSize": pixel_size,
            "rlnTomoHand": [one.hand for one in series],
            _OPTICS_NAME: [f"optics{groups[scope]}" for scope in scopes],
            labels.SERIES_PIXEL: pixel_size,
            labels.SERIES_FILE: [f"tilt_series/{one.name}.star" for one in series],
            **dict(zip(labels.TOMOGRAM_SIZE, 2 * np.ceil(half_extent).astype(int), strict=True)),
        },
    )
    optics = {
        GROUP: list(groups.values()),
        _OPTICS_NAME: [f"optics{number}" for number in groups.values()],
        **dict(zip(labels.MICROSCOPE, np.transpose(list(groups)), strict=True)),
        labels.SERIES_PIXEL: pixel_size,
        PREMULTIPLIED: int(premultiplied),
        labels.DIMENSIONS: 2,
        "rlnTomoSubtomogramBinning": 1.0,
        "rlnImagePixelSize": pixel_size,
        "rlnImageSize": size,
    }
    particles = {
        labels.TOMOGRAM: [owner.name for owner in owners],
        labels.PARTICLE: names,
        **dict(zip(labels.CENTRED, positions.T, strict=True)),
        GROUP: [groups[scopes[tomogram]] for tomogram in tomograms],
        labels.IMAGE: [f"stacks/{name}_stack2d.mrcs" for name in names],
        labels.VISIBLE: [f"[{','.join('1' * len(owner.tilts_deg))}]" for owner in owners],
        **dict.fromkeys(labels.ORIGINS, 0.0),
    }
    write_star(folder / "tomograms.star", [global_table])
    write_star(
        folder / "particles.star",
        [
            pairs("general", {labels.ARE_STACKS: 1}),
            _loop("optics", len(groups), optics),
            _loop("particles", len(names), particles),
        ],
    )
    named = {labels.PARTICLES_FILE: "particles.star", labels.TOMOGRAMS_FILE: "tomograms.star"}
    write_star(folder / "optimisation_set.star", [pairs("", named)])
    return folder / "optimisation_set.star"


def _tilts(one: TiltSeries) -> OutputTable:
    """The table of one tilt series."""
    columns = {
        "rlnTomoNominalStageTiltAngle": one.tilts_deg,
        "rlnMicrographPreExposure": one.doses,
        "rlnDefocusU": one.defoci,
        "rlnDefocusV": one.defoci,
        "rlnDefocusAngle": 0.0,
        "rlnTomoXTilt": 0.0,
        "rlnTomoYTilt": one.tilts_deg,
        "rlnTomoZRot": one.axis_deg,
        "rlnTomoXShiftAngst": 0.0,
        "rlnTomoYShiftAngst": 0.0,
        "rlnCtfScalefactor": one.scales,
    }
    return _loop(one.name, len(one.tilts_deg), columns)


def _loop(block: str, count: int, columns: Mapping[str, Any]) -> OutputTable:
    """A table in which a single value fills its column."""
    filled = {label: np.broadcast_to(values, count).tolist() for label, values in columns.items()}
    return unchanged(table_of(block, filled))
