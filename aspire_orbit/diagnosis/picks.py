"""Whether picks stand on particles, and if they do not, which slip of the coordinates explains it.

Seen from its centre, a particle is a step in the radial profile. That step is compared, pick by
pick, with the one at a place beside the pick, and with that at the place that each slip leads to.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from aspire_orbit.diagnosis.findings import Diagnosis, Finding, Repair
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.profiles import RadialSteps
from aspire_orbit.storage.lists.facts import equal_ids
from aspire_orbit.storage.picks.outside import are_inside, nearest_voxels
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.picks.slips import Slip, usual_slips

CODE = "picks_miss"
_SAMPLES = 100, 400, 1200  # Picks. The next is read while the matter is open.
_RIVALS = 3  # Slips that are tested in full.
_PROMISING = 2.0  # Standard errors by which their steps must exceed the list's.
_CHANCE = 1e-7  # For one comparison. All slips and steps make about a thousand.
_INSIDE = 0.9  # The share of the picks that a slip must leave in their tomograms.
_GAIN = 1.5  # Times the list's own step. A flip leaves picks near the middle plane on particles.
_REACH_ANGSTROM = 500.0  # Of the profiles, unless the box reaches further.
_ASIDE = 0.7  # Of the reach.
_APART_ANGSTROM = 100.0  # Picks in one cube of this side see the same noise, and count once.
_FEWEST = 8


def check_picks(source: SubtomogramSource, repair: bool) -> tuple[SubtomogramSource, Diagnosis]:
    """The source, with its picks moved if a slip clearly fits and `repair` allows it."""
    picks = source.particles
    assert isinstance(picks, PickList)
    reach = max(_REACH_ANGSTROM / picks.pixel_size, source.L / 2)
    steps, rivals = RadialSteps(reach, picks.pixel_size), list[Slip]()
    for size in _SAMPLES:
        sample = _Sample(source, size, steps)
        listed, aside = sample.measure([(Slip(), False), (Slip(), True)])
        as_listed = _Step.of(listed, aside)
        # A clear step is not enough: the wedge draws a particle out to its mirror image in z.
        if size == _SAMPLES[0] or not as_listed.is_clear or rivals:
            rivals = _rivals(sample, listed, usual_slips(picks.binning, picks.is_centred))
        fitting = []
        for slip in rivals:
            step = _Step.of(*sample.measure([(slip, False), (slip, True)]))
            fitting += [(step, slip)] * (step.is_clear and step.beats(listed, aside))
        if fitting:
            step, slip = max(fitting, key=lambda pair: pair[0].score)
            return _missed(source, slip, step, as_listed, repair)
        if size >= source.n or (as_listed.is_clear and not rivals):
            break
    if as_listed.is_clear:
        stand = (
            "The picks lie on particles: the density there differs from its surroundings by "
            f"{as_listed.score:.0f} standard errors."
        )
        return source, Diagnosis(confirmed=[stand])
    unseen = (
        "No particle shows at the picks, nor with another binning or a flipped axis. The "
        "coordinates may still be right, if the particles are faint."
    )
    return source, Diagnosis(untested=[unseen])


def _missed(
    source: SubtomogramSource, slip: Slip, step: "_Step", as_listed: "_Step", repair: bool
) -> tuple[SubtomogramSource, Diagnosis]:
    assert isinstance(source.particles, PickList)
    evidence = (
        f"The picks of {source.name} miss the particles. With {slip}, the particle's signal is "
        f"{step.score:.0f} standard errors, against {as_listed.score:.0f} at the listed "
        "coordinates."
    )
    if not repair:
        remedy = "Correct the coordinates accordingly, or leave out --trust-list to have that done."
        return source, Diagnosis([Finding(CODE, evidence, remedy)])
    remedy = "The picks were moved accordingly, and the output lists have the new coordinates."
    if np.linalg.det(slip.turn) < 0:
        remedy += (
            " These tomograms are mirror images of those used for picking, so check the map's hand."
        )
    repairs = [
        Repair(CODE, "all", label, str(Slip()), str(slip))
        for label, changes in zip(source.particles.coordinate_labels, slip.changes, strict=True)
        if changes
    ]
    return source.with_slip_undone(slip), Diagnosis([Finding(CODE, evidence, remedy, repairs)])


def _rivals(sample: "_Sample", listed: np.ndarray, slips: list[Slip]) -> list[Slip]:
    """The slips whose clearest step most exceeds that of the picks as they are listed."""
    slips = [slip for slip in slips if sample.fits(slip)]
    moved = sample.measure([(slip, False) for slip in slips]) if slips else []
    leads = np.array([abs(_scores(each)).max() for each in moved]) - abs(_scores(listed)).max()
    return [slips[i] for i in np.argsort(-leads)[:_RIVALS] if leads[i] > _PROMISING]


class _Sample:
    """Some picks, in the order of their tomograms."""

    def __init__(self, source: SubtomogramSource, size: int, steps: RadialSteps) -> None:
        picks = source.sample(size).particles
        assert isinstance(picks, PickList)
        self._picks, self._steps, self._sizes = picks, steps, picks.tomogram_sizes()
        # Aside at the same depth, so that a film or the surface of the ice is no particle.
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, picks.n)
        self._aside = _ASIDE * steps.reach * np.c_[np.cos(angles), np.sin(angles), 0 * angles]

    def fits(self, slip: Slip) -> bool:
        return bool(are_inside(self._picks.places(slip), self._sizes).mean() >= _INSIDE)

    def measure(self, trials: list[tuple[Slip, bool]]) -> list[np.ndarray]:
        """`(n, steps)` for each slip, at the picks or beside them. NaN is a pick not counted."""
        places = np.stack([self._places(*trial) for trial in trials], axis=1)
        found = [
            self._steps.at(files, each)
            for files, each in zip(self._picks.tomograms, places, strict=True)
        ]
        return list(np.stack(found, axis=1))

    def _places(self, slip: Slip, is_aside: bool) -> np.ndarray:
        picks, places = self._picks, self._picks.places(slip)
        cubes = np.floor(places * picks.pixel_size / _APART_ANGSTROM)
        firsts = np.unique(equal_ids(picks.facts.tomograms, *cubes.T), return_index=True)[1]
        if is_aside:
            ahead = places + self._aside
            places = np.where((ahead >= 0) & (ahead < self._sizes - 1), ahead, places - self._aside)
            places[:, :2] = places[:, :2].clip(0, self._sizes[:, :2] - 1)
        counted = np.full(places.shape, -1)  # Outside, and so not read.
        counted[firsts] = nearest_voxels(places[firsts])
        return counted


@dataclass(frozen=True)
class _Step:
    """The step that differs most between the picks and the places beside them."""

    index: int
    sign: float
    there: np.ndarray
    """`(n,)` each pick's, times the sign."""
    heights: np.ndarray
    """`(n,)` the same, less that beside the pick. Their mean is positive."""

    @classmethod
    def of(cls, there: np.ndarray, aside: np.ndarray) -> "_Step":
        scores = _scores(there - aside)
        index = int(abs(scores).argmax())
        sign = float(np.sign(scores[index]))
        return cls(index, sign, sign * there[:, index], sign * (there - aside)[:, index])

    @property
    def score(self) -> float:
        return float(_scores(self.heights))

    @property
    def is_clear(self) -> bool:
        return _is_positive(self.heights)

    def beats(self, listed: np.ndarray, aside: np.ndarray) -> bool:
        """Whether it is clearly and much higher than the same step at the listed picks."""
        listed, aside = (self.sign * each[:, self.index] for each in (listed, aside))
        if not _is_positive(self.there - listed):
            return False
        return bool(_mean(self.heights) > _GAIN * abs(_mean(listed - aside)))


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of what is not NaN."""
    return np.nansum(values, 0) / np.isfinite(values).sum(0).clip(1)


def _scores(values: np.ndarray) -> np.ndarray:
    """The mean over the first axis in standard errors, or zero with too few numbers."""
    count, mean = np.isfinite(values).sum(0).clip(2), _mean(values)
    error = np.sqrt(_mean((values - mean) ** 2) / (count - 1) + 1e-12)
    return np.where(count >= _FEWEST, mean / error, 0)


def _is_positive(values: np.ndarray) -> bool:
    """Student's test on the mean of `(n,)` values."""
    return bool(_scores(values) > -special.stdtrit(max(np.isfinite(values).sum() - 1, 1), _CHANCE))
