"""The picks where they lie, in the best and the worst tomogram or micrograph."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from aspire_orbit.report.pictures import on_one_grey_scale
from aspire_orbit.report.posed_picks import PosedPicks, spread_over
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.storage.backdrops import Backdrop, read_backdrop

_LONGER_SIDE = 400  # In the units of the drawing.
_MOST_MARKS = 1500
_PRIOR_PICKS = 10  # Average picks added to each, so that one with a handful is not an extreme.
_SLAB, _BLUR = 0.7, 0.08  # Diameters.


@dataclass(frozen=True)
class Mark:
    """A pick, from the upper left corner of the drawing."""

    x: float
    y: float
    fate: str
    """One of "kept", "rejected", and "unjudged" for one left out for another reason."""
    is_in_slab: bool


@dataclass(frozen=True)
class Place:
    """One tomogram or micrograph along z, with x to the right and y up."""

    rank: str | None
    """Either "best" or "worst". None if nothing ranks them, and the fullest is shown."""
    name: str
    picks: int
    kept: int
    marks: list[Mark]
    size: tuple[float, float]
    scale: float
    """Å in a unit of the drawing."""
    radius: float
    """The molecule's, in those units."""
    picture: np.ndarray | None
    thickness: float | None
    """Of the slab that the picture shows, in Å."""


def best_and_worst(picks: PosedPicks) -> list[Place]:
    """By the share kept, and then by the mean score. Empty if the list has no coordinates."""
    source, facts = picks.source, picks.source.facts
    places = facts.micrograph_positions if source.is_single_images else facts.positions
    if places is None or not source.pixel_size or not np.ptp(places[:, :2], axis=0).any():
        return []
    counts, scores = np.bincount(facts.tomograms), picks.poses.scores

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(facts.tomograms, values - values.mean()) / (counts + _PRIOR_PICKS)

    merits = np.array([means(np.where(np.isfinite(scores), scores, 0)), means(1 * picks.is_kept)])
    order = np.lexsort(merits)
    worst, best = order[counts[order] > 0][[0, -1]]
    is_tie = np.allclose(merits[:, best], merits[:, worst])
    chosen = {None: int(counts.argmax())} if is_tie else {"best": best, "worst": worst}
    return [_place(picks, places, rank, number) for rank, number in chosen.items()]


def _place(picks: PosedPicks, places: np.ndarray, rank: str | None, number: int) -> Place:
    source, facts = picks.source, picks.source.facts
    inside = np.flatnonzero(facts.tomograms == number)
    shown, diameter = spread_over(inside, _MOST_MARKS), picks.diameter * (source.pixel_size or 1)
    backdrop, is_in_slab = None, np.ones(len(shown), bool)
    if isinstance(source, SubtomogramSource):
        backdrop = read_backdrop(source.particles, shown, _SLAB * diameter)
    if backdrop:
        points = backdrop.places * backdrop.pixel_size
        size = np.array(backdrop.pixels.shape[::-1]) * backdrop.pixel_size
        if backdrop.heights is not None and backdrop.thickness:
            is_in_slab = abs(backdrop.heights) < backdrop.thickness / 2 + diameter / 4
    else:
        # The field is not known, so it is taken to be what the picks of all of them span.
        low, high = places[:, :2].min(0) - diameter, places[:, :2].max(0) + diameter
        points, size = places[shown, :2] - low, high - low
    scale = float(size.max() / _LONGER_SIDE)
    fates = np.select(
        [picks.is_kept[shown], picks.is_junk[shown]], ["kept", "rejected"], "unjudged"
    )
    across, down = np.round([points[:, 0] / scale, (size[1] - points[:, 1]) / scale], 1).tolist()
    return Place(
        rank,
        facts.tomogram_names[number],
        len(inside),
        int(picks.is_kept[inside].sum()),
        [*map(Mark, across, down, fates.tolist(), is_in_slab.tolist())],
        (round(size[0] / scale, 1), round(size[1] / scale, 1)),
        scale,
        round(max(diameter / 2 / scale, 2), 1),
        _picture(backdrop, diameter) if backdrop else None,
        backdrop.thickness if backdrop else None,
    )


def _picture(backdrop: Backdrop, diameter: float) -> np.ndarray:
    """Band-passed, as noise and gradients of the ice would hide the particles."""
    pixels, across = backdrop.pixels.astype(float), diameter / backdrop.pixel_size
    smooth = ndimage.gaussian_filter(pixels, min(_BLUR * across, 8))
    level = ndimage.uniform_filter(pixels, int(np.clip(5 * across, 16, 256)))
    return on_one_grey_scale((smooth - level)[None], clipped=0.0005)[0]
