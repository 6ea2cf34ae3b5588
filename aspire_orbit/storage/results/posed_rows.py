"""The input's rows with the poses that were found, or with the reason why they were left out."""

from collections.abc import Sequence

import numpy as np

from aspire_orbit.storage.lists.listing import Source
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.results.relion_output import Columns, relion_tables
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import relion_angles_deg, turned
from aspire_orbit.storage.star.writer import OutputTable

# RELION centres its local searches on these where a list has them, whatever its poses say.
_PRIORS = {f"{label}Prior": label for label in labels.ANGLES} | {
    label.replace("Angst", "PriorAngst"): label for label in labels.ORIGINS
}
_PIXEL_PRIORS = tuple(f"{label}Prior" for label in labels.PIXEL_ORIGINS)


def in_list_frame(
    source: Source, rows: np.ndarray, poses: FoundPoses
) -> tuple[np.ndarray, np.ndarray]:
    """(m, 3, 3) A = Sᵀ E and (m, 3) origins Sᵀ t, for the input `rows`."""
    if source.turns is None:
        return poses.rotations, poses.shifts
    back = source.turns[rows].swapaxes(1, 2)
    return back @ poses.rotations, turned(back, poses.shifts)


def pose_columns(
    poses: FoundPoses, owners: np.ndarray, rotations: np.ndarray, origins: np.ndarray
) -> Columns:
    """RELION's columns for rows that belong to the poses `owners`. Origins may lack z."""
    columns: Columns = dict(zip(labels.ANGLES, relion_angles_deg(rotations).T, strict=True))
    columns.update(zip(labels.ORIGINS, origins.T, strict=False))
    columns["rlnMaxValueProbDistribution"] = poses.confidence[owners]
    columns[labels.SUBSET] = poses.halves[owners] + 1
    if poses.classes is not None:
        columns[labels.CLASS] = poses.classes[owners]
    return columns


def posed_tables(
    source: Source, rows: np.ndarray, poses: Columns, keeps_frame: bool
) -> list[OutputTable]:
    """The input's tables, with `poses` in `rows` and with nothing that contradicts them."""
    columns = _standing_alone(source, rows) | poses
    had = source.star.particles if source.star else ()
    # M reads origins in pixels as Å.
    dropped = [*labels.PIXEL_ORIGINS, labels.REASON, *(o for o in labels.ORIGINS if o not in poses)]
    if labels.CLASS in had:
        columns.setdefault(labels.CLASS, np.ones(len(rows), int))
    if not keeps_frame:
        columns |= {
            prior: poses[of] for prior, of in _PRIORS.items() if prior in had and of in poses
        }
        dropped += [*_PIXEL_PRIORS, *(prior for prior, of in _PRIORS.items() if of not in poses)]
    return relion_tables(source.star, rows, columns, source.optics, dropped)


def rejected_tables(source: Source, rows: np.ndarray, reasons: Sequence[str]) -> list[OutputTable]:
    """The input's tables, with only `rows` and with each one's reason as a single word."""
    columns = _standing_alone(source, rows)
    columns[labels.REASON] = ["_".join(reason.split()) or "unknown" for reason in reasons]
    return relion_tables(source.star, rows, columns, None)


def prior_warnings(source: Source) -> list[str]:
    """Says which of the input's columns `posed_tables` resets for a new frame, if any."""
    had = source.star.particles if source.star else ()
    if not (priors := [label for label in (*_PRIORS, *_PIXEL_PRIORS) if label in had]):
        return []
    return [
        f"The priors of the input ({', '.join(priors)}) belong to another reference, and would "
        "misplace RELION's local searches. In the new list they hold the poses that were found."
    ]


def _standing_alone(source: Source, rows: np.ndarray) -> Columns:
    return {label: column[rows] for label, column in source.columns.items()}
