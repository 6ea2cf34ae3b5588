"""The moments of different lists as one record.

List i holds y = s A D(g) x + noise, with its own scale s, transfer A and noise. Its first moment
is weighted by s and its third by 1 / s, so that in every moment the list counts as n s²: a noisy
list, whose normalised particles hold less of the map, counts for less.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.checkpoint import digest
from aspire_orbit.errors import InputError
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.record import Record
from aspire_orbit.moments.sums import Sums
from aspire_orbit.observation.pooling import pooled_measurement

_BANDS = 4  # A wedge leaks little of any higher band into the spherical average.
_MEASURED = 10.0  # Standard errors that a profile needs, so that its scale is good to a tenth.
_OPPOSITE = -0.5  # The cosine between two profiles below which one has the other contrast.


def pool(named: Sequence[tuple[str, Record]]) -> Record:
    """Of whole lists on one basis. Any of them may be pooled itself. Their sums are used up."""
    records = [record for _, record in named]
    scales, counts = _scales(named), [record.sums.counts.sum() for record in records]
    scales /= np.sqrt(np.average(scales**2, weights=counts))
    pairs = list(zip(records, scales.tolist(), strict=True))
    lists = tuple(
        replace(one, scale=one.scale * scale) for record, scale in pairs for one in record.pooled()
    )
    image_noise = None
    if records[0].is_of_images:
        image_noise = np.sum([Moments(each).image_noise() * scale**2 for each, scale in pairs], 0)
    total, *others = (_weighted(record, scale) for record, scale in pairs)
    for sums in others:
        total.add(sums)
    given, rows = {each.noise_variance for each in records}, sum(one.total_rows for one in lists)
    return replace(
        records[0],
        sums=total,
        measurement=pooled_measurement(lists),
        noise_variance=given.pop() if len(given) == 1 else None,
        identity=digest(*sorted(one.identity for one in lists)),
        ranges=np.array([[0, rows]]),
        total_rows=rows,
        lists=lists,
        image_noise=image_noise,
    )


def _weighted(record: Record, scale: float) -> Sums:
    sums = record.sums
    if not record.is_of_images:
        sums.first *= scale
        sums.third /= scale
        return sums
    # For single images the scale is one more factor of the CTF.
    rows = ImageRows(record.basis)
    factors = np.ones(rows.width)
    factors[rows.values], factors[rows.weights] = scale, scale**2
    sums.first *= factors
    sums.second *= np.outer(factors, factors)
    return sums


@dataclass(frozen=True)
class _Mean:
    """A list's mean particle. Its first `shells` values are the spherical average."""

    values: np.ndarray
    variances: np.ndarray
    transfer: np.ndarray
    shells: int

    @classmethod
    def of(cls, record: Record) -> "_Mean":
        if record.is_of_images:
            found = Moments(record).at_waves()
            rings = np.rint(np.linalg.norm(found.waves, axis=1)).astype(int) - 1
            precision = np.bincount(rings, found.precision) + 1e-30
            values = np.bincount(rings, found.precision * found.first) / precision
            return cls(values, 1 / (found.n * precision), np.eye(len(values)), len(values))
        moments = Moments(record).estimates(min(_BANDS, record.basis.ell_max))
        values = moments.first.ravel()
        variances = (np.diag(moments.second + moments.noise) - values**2).clip(0) / moments.n
        transfer = np.eye(len(values)) if moments.transfer is None else moments.transfer
        return cls(values, variances, transfer, record.basis.k_max[0])

    def seen_by(self, other: "_Mean") -> tuple[np.ndarray, np.ndarray]:
        """The profile and its variances after the other's transfer too. Filters commute."""
        matrix = other.transfer[: self.shells]
        return matrix @ self.values, matrix**2 @ self.variances + 1e-30

    def strength(self) -> float:
        """The spherical average's length, in standard errors."""
        kept = slice(self.shells)
        return float(np.sqrt(np.sum(self.values[kept] ** 2 / (self.variances[kept] + 1e-30))))


def _scales(named: Sequence[tuple[str, Record]]) -> np.ndarray:
    """`(lists,)` s up to a factor, from the spherical averages, which no rotation moves.

    A list in which that cannot be measured keeps the scale that a single pass would give it.
    """
    means = [_Mean.of(record) for _, record in named]
    best = max(range(len(means)), key=lambda at: means[at].strength())
    scales = np.ones(len(means))
    for at, mean in enumerate(means):
        (ours, our_variances), (theirs, their_variances) = (
            mean.seen_by(means[best]),
            means[best].seen_by(mean),
        )
        errors = np.sqrt(our_variances + their_variances)
        lengths = np.linalg.norm([ours / errors, theirs / errors], axis=1)
        strength = np.linalg.norm(ours / np.sqrt(our_variances))
        if min(float(strength), mean.strength()) < _MEASURED:
            continue
        cosine = np.sum(ours * theirs / errors**2) / lengths.prod()
        if cosine < _OPPOSITE:
            raise InputError(
                f"{named[at][0]} and {named[best][0]} have opposite contrast, so they would "
                "cancel. Make the moments of the list with dark protein again, with --invert."
            )
        scales[at] = lengths[0] / lengths[1]
    return scales
