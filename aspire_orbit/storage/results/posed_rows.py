"""The input's rows with the poses that were found, and with the reason if they were left out."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from aspire_orbit.storage.lists.listing import Source
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.results.relion_output import Columns, relion_tables
from aspire_orbit.storage.results.stack_names import relion_columns
from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.poses import relion_angles_deg, turned
from aspire_orbit.storage.star.writer import Column, OutputTable

# RELION centres its local searches on these where a list has them, whatever its poses say.
_PRIORS = {f"{label}Prior": label for label in labels.ANGLES} | {
    label.replace("Angst", "PriorAngst"): label for label in labels.ORIGINS
}
_PIXEL_PRIORS = tuple(f"{label}Prior" for label in labels.PIXEL_ORIGINS)
# What marks a row without a pose. Class 0 is RELION's for a particle that was never assigned, and
# RELION does not parse a column of ours, so there alone NaN is safe.
_NOT_POSED = {labels.SCORE: "nan", labels.CONFIDENCE: "0", labels.CLASS: "0"}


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
    columns[labels.CONFIDENCE] = poses.confidence[owners]
    columns[labels.SUBSET] = poses.halves[owners] + 1
    if poses.classes is not None:
        columns[labels.CLASS] = poses.classes[owners]
    if poses.scores is not None:
        columns[labels.SCORE] = poses.scores[owners]
    return columns


def posed_tables(
    source: Source, rows: np.ndarray, poses: Columns, keeps_frame: bool
) -> list[OutputTable]:
    """The input's tables, with `poses` in `rows` and with nothing that contradicts them."""
    columns, dropped = _replacing(source, len(rows), poses, keeps_frame)
    columns = _standing_alone(source, rows) | columns
    return relion_tables(source.star, rows, columns, source.optics, [*dropped, labels.REASON])


def rejected_tables(source: Source, rows: np.ndarray, reasons: Sequence[str]) -> list[OutputTable]:
    """The input's tables, with only `rows`, none of which was posed, and with their reasons."""
    columns = _standing_alone(source, rows) | _reason_column(reasons)
    columns[labels.SCORE] = [_NOT_POSED[labels.SCORE]] * len(rows)
    return relion_tables(source.star, rows, columns, None)


def partly_posed_tables(
    source: Source,
    rows: np.ndarray,
    reasons: Sequence[str],
    places: np.ndarray,
    poses: Columns,
    keeps_frame: bool,
    pixel_size: float,
) -> list[OutputTable]:
    """As `posed_tables`, with reasons, where only `rows[places]` have `poses`.

    The other rows keep the input's angles and origins, which may hold a pick's position or a
    tilt's geometry. `pixel_size` is that of the boxes, in Å.
    """
    found, dropped = _replacing(source, len(places), poses, keeps_frame)
    columns = _standing_alone(source, rows)
    for label, values in found.items():
        texts = np.array(_without_pose(source, rows, label, pixel_size), object)
        texts[places] = _as_texts(values)
        columns[label] = texts
    columns |= _reason_column(reasons)
    return relion_tables(source.star, rows, columns, source.optics, dropped)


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
    return {label: column[rows] for label, column in relion_columns(source).items()}


def _replacing(
    source: Source, count: int, poses: Columns, keeps_frame: bool
) -> tuple[Columns, list[str]]:
    """The columns of `count` rows with `poses`, and the input's that would contradict them."""
    columns, had = dict(poses), source.star.particles if source.star else ()
    # M reads origins in pixels as Å.
    dropped = [*labels.PIXEL_ORIGINS]
    dropped += [label for label in (*labels.ORIGINS, labels.SCORE) if label not in poses]
    if labels.CLASS in had:
        columns.setdefault(labels.CLASS, np.ones(count, int))
    if not keeps_frame:
        columns |= {
            prior: poses[of] for prior, of in _PRIORS.items() if prior in had and of in poses
        }
        dropped += [*_PIXEL_PRIORS, *(prior for prior, of in _PRIORS.items() if of not in poses)]
    return columns, dropped


def _without_pose(source: Source, rows: np.ndarray, label: str, pixel_size: float) -> list[str]:
    """What a column of the poses holds in `rows` that have none."""
    if label in _NOT_POSED:
        return [_NOT_POSED[label]] * len(rows)
    values = _listed(source, rows, label)
    if label == labels.SUBSET:  # RELION refuses a list where only some rows have a half set.
        return _as_texts(np.where(np.isin(values, (1, 2)), values, rows % 2 + 1).astype(int))
    if label in labels.ORIGINS and np.isnan(values).all():
        pixels = pixel_size if source.origin_pixels is None else source.origin_pixels[rows]
        values = pixels * _listed(source, rows, label.removesuffix("Angst"))
    return _as_texts(np.where(np.isfinite(values), values, 0))


def _listed(source: Source, rows: np.ndarray, label: str) -> np.ndarray:
    """`(m,)` the input's numbers in `rows`, and NaN where it has none."""
    values = np.full(len(rows), np.nan)
    texts: Column = ()
    if label in source.columns:
        texts = source.columns[label][rows]
    elif source.star and label in source.star.particles:
        column = source.star.particles.columns([label])[label]
        texts = [column[row] for row in rows.tolist()]
    for place, text in enumerate(texts):
        with suppress(ValueError):
            values[place] = float(text)
    return values


def _as_texts(values: Column) -> list[str]:
    numbers = np.asarray(values)
    pattern = "%.6f" if numbers.dtype.kind == "f" else "%d"
    return [pattern % number for number in numbers.tolist()]


def _reason_column(reasons: Sequence[str]) -> Columns:
    """Each as a single word."""
    return {labels.REASON: ["_".join(reason.split()) or "unknown" for reason in reasons]}
