"""Single picks, low-passed, from both sides of the cut."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.report.fourier_sum import FourierSum
from aspire_orbit.report.pictures import on_one_grey_scale
from aspire_orbit.report.posed_picks import PosedPicks, spread_over

_ROW = 12
# Waves across the molecule, where the low-pass filter reaches zero. Slabs are noisier.
_IMAGE_WAVES, _SLAB_WAVES = 10, 7
_CUTOFF = 0.5  # Of that. So gentle a filter favours the low frequencies, where the molecule is.
_FIELD = 1.6  # Diameters.
_SLAB = 0.5  # Diameters. A thicker one adds more noise and neighbours than molecule.
_SIDE = 48


@dataclass(frozen=True)
class Tile:
    """One pick."""

    picture: np.ndarray
    score: float | None
    is_kept: bool
    name: str
    """Its file and row."""


@dataclass(frozen=True)
class Gallery:
    """Rows of picks by their titles, all on one grey scale."""

    rows: dict[str, list[Tile]]
    width: str
    low_pass: str
    """The wavelength at which the filter halves the amplitude."""
    slab: str | None
    """Its thickness. None for single images."""

    @classmethod
    def of(cls, picks: PosedPicks) -> "Gallery | None":
        """None if no pick can be shown."""
        rows, scores = _rows(picks), picks.poses.scores
        radius = picks.radius(_IMAGE_WAVES if picks.source.is_single_images else _SLAB_WAVES)
        if not (planes := _planes(picks, np.concatenate([*rows.values()]), radius)):
            return None
        pictures = on_one_grey_scale(np.array([*planes.values()]), clipped=0.005)
        tiles = {
            at: Tile(
                picture,
                float(scores[at]) if np.isfinite(scores[at]) else None,
                bool(picks.is_kept[at]),
                picks.source.describe(at),
            )
            for at, picture in zip(planes, pictures, strict=True)
        }
        shown = {title: [tiles[at] for at in row if at in tiles] for title, row in rows.items()}
        return cls(
            {title: row for title, row in shown.items() if row},
            picks.length(picks.field(_FIELD)),
            picks.length(1 / (_CUTOFF * radius)),
            None if picks.source.is_single_images else picks.length(picks.field(_SLAB)),
        )


def _rows(picks: PosedPicks) -> dict[str, np.ndarray]:
    """Positions by title, with falling scores. No pick is in two rows."""
    scores, judged = picks.poses.scores, np.flatnonzero(picks.is_kept | picks.is_junk)
    if not np.isfinite(scores[judged]).any():  # Listed poses are never weighed against junk.
        return {"A sample": spread_over(judged, _ROW)}
    ranked = judged[np.argsort(-scores[judged], kind="stable")]
    kept, junk = ranked[picks.is_kept[ranked]], ranked[picks.is_junk[ranked]]
    if not len(junk):
        best, middle, worst = np.array_split(ranked, 3)
        middle = middle[max(len(middle) - _ROW, 0) // 2 :][:_ROW]
        return {"Best scores": best[:_ROW], "Middle scores": middle, "Worst scores": worst[-_ROW:]}
    # Each side gives at most half of its picks to the doubtful row, and so keeps a row of its own.
    above, below = (min(_ROW // 2, len(side) // 2) for side in (kept, junk))
    return {
        "Kept": spread_over(kept[: len(kept) - above], _ROW),
        "Doubtful: on either side of the cut": np.r_[kept[len(kept) - above :], junk[:below]],
        "Rejected": spread_over(junk[below:], _ROW),
    }


def _planes(picks: PosedPicks, positions: np.ndarray, radius: float) -> dict[int, np.ndarray]:
    """Each pick along z, centred as the list has it: a fitted shift would centre noise too."""
    source, field = picks.source, picks.field(_FIELD)
    shifts, planes = source.facts.shifts, {}
    for position, samples in picks.samples(positions, radius):
        total = FourierSum(source.L, radius, source.is_single_images)
        total.add(samples, np.eye(3), shifts[position] / (source.L * (source.pixel_size or 1)))
        slab = total.corrected(_CUTOFF * radius) * np.sinc(total.waves[2] * picks.field(_SLAB))
        planes[position] = total.plane(slab, 0, field, _SIDE)
    return planes
