"""Merging moments: the shards of each list are added up, and different lists are then pooled."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import combinations, product

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.moments.pooling import pool
from aspire_orbit.moments.record import Record
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.storage.star.pixel_size import agree

_ROUNDING = 1e-5  # Between processors, for the same particles.


@dataclass
class _Shards:
    """The sum of those of one list."""

    name: str  # Of the first.
    total: Record
    covered: list[tuple[int, int, str]] = field(default_factory=list)

    def add(self, name: str, record: Record) -> None:
        if difference := _difference(self.total, record):
            raise InputError(
                f"{name} and {self.name} differ in {difference}. "
                "Make all shards with one command, changing only --shard."
            )
        self.cover(name, record)
        self.total.sums.add(record.sums)

    def cover(self, name: str, record: Record) -> None:
        for start, stop in record.ranges.tolist():
            for other_start, other_stop, other in self.covered:
                if max(start, other_start) < min(stop, other_stop):
                    raise InputError(
                        f"{name} and {other} overlap: both hold row {max(start, other_start) + 1}. "
                        "Give each shard once, all cut with the same N."
                    )
            self.covered.append((start, stop, name))
        self.total.ranges = np.array(sorted(span[:2] for span in self.covered))


def merge_records(named: Iterable[tuple[str, Record]]) -> Record:
    """Adds up shards one at a time, so that memory grows only with the number of lists."""
    lists: list[_Shards] = []
    for name, record in named:
        if not record.has_half_sets:
            raise InputError(
                f"{name} holds exact or given moments, and only those of particle lists can be "
                "merged. Average the arrays, and give them to from_moments."
            )
        if shards := next((each for each in lists if _is_one_list(each.total, record)), None):
            shards.add(name, record)
        else:
            lists.append(_Shards(name, replace(record, sums=copy.deepcopy(record.sums))))
            lists[-1].cover(name, record)
    if not lists:
        raise InputError("there are no shards to merge")
    totals = [(each.name, each.total) for each in lists]
    if len(totals) > 1:
        _check_poolable(totals)
    total = pool(totals) if len(totals) > 1 else lists[0].total
    total.sums.skipped.sort()
    return total


def _is_one_list(a: Record, b: Record) -> bool:
    """An identity is made of names, which two projects may share. Their grey values differ."""
    if not (a.measurement and b.measurement):
        return True  # Coefficients come from no list.
    if a.lists or b.lists or a.total_rows != b.total_rows:
        return False
    if a.identity != b.identity and not (a.describe_missing() or b.describe_missing()):
        return False  # If they hold the same particles, `_repeated` says so.
    is_sharded = bool(a.describe_missing() and b.describe_missing())
    is_named_alike = a.identity == b.identity != ""
    return (is_sharded and is_named_alike) or _is_one_sample(a.measurement, b.measurement)


def _is_one_sample(a: Measurement, b: Measurement) -> bool:
    ours, theirs = (np.abs(astuple(each.intensity)) for each in (a, b))
    return np.allclose(ours, theirs, _ROUNDING, 0)


def _difference(a: Record, b: Record) -> str:
    """What keeps two shards from being merged, in words. Empty if nothing does."""
    if a.is_of_images != b.is_of_images:
        return "their kind of particle (images or boxes)"
    if a.basis.signature != b.basis.signature:
        return "their basis (box, --ell-max, --shells or --diameter)"
    if a.sums.third.shape != b.sums.third.shape:
        return "--bispectrum"
    if not (a.identity and b.identity):
        return ""  # One is a whole data set, so they overlap.
    if (a.identity, a.total_rows, a.pixel_size) != (b.identity, b.total_rows, b.pixel_size):
        return "their particle list or pixel size"
    ours, theirs = (r.measurement.to_arrays() if r.measurement else {} for r in (a, b))
    same = a.noise_variance == b.noise_variance and ours.keys() == theirs.keys()
    # Other processors round differently, and an eigenvector's sign is free.
    for name in ours.keys() - {"transfer_origin", "wedge"} if same else ():
        same &= np.shape(ours[name]) == np.shape(theirs[name]) and np.allclose(
            ours[name], theirs[name], rtol=1e-3, atol=1e-5
        )
    return "" if same else "their boxes, noise, contrast or wedge"


def _check_poolable(named: Sequence[tuple[str, Record]]) -> None:
    for (first, a), (second, b) in combinations(named, 2):
        if remedy := _unlike(a, b) or _repeated(a, b):
            raise InputError(f"{second} and {first} {remedy}.")
    for at, (name, record) in enumerate(named):
        if missing := record.describe_missing():
            raise InputError(
                f"{name} and {named[at - 1][0]} differ in their particle list, and only whole "
                f"lists can be pooled. For that of {name}: {missing}"
            )


def _unlike(a: Record, b: Record) -> str:
    """Why two lists have no basis in common, and what to do. Empty if they have one."""
    ours, theirs = a.basis, b.basis
    again = "Make their moments again with"
    if a.is_of_images != b.is_of_images:
        return "differ in their kind of particle (images or boxes). Merge each kind by itself"
    if not agree(a.pixel_size or 0, b.pixel_size or 0):
        return (
            f"differ in their pixel size ({b.pixel_size or 0:g} and {a.pixel_size or 0:g} Å). "
            f"{again} one --pixel-size if that is an error, or with one --diameter if they were "
            "cropped from large boxes. Otherwise give both lists as INPUT"
        )
    if ours.size != theirs.size:
        return (
            f"differ in their box ({theirs.size} and {ours.size} pixels). {again} one --box if "
            "they are picks, or with one --diameter if they were cropped from large boxes. "
            "Otherwise give both lists as INPUT"
        )
    grids = [(each.basis.crop, each.measurement and each.measurement.crop) for each in (a, b)]
    is_one_ball = agree(ours.diameter, theirs.diameter) and grids[0] == grids[1]
    if not is_one_ball or (ours.ell_max, ours.shells) != (theirs.ell_max, theirs.shells):
        return (
            f"differ in their basis. {again} the same options, such as --ell-max {ours.ell_max} "
            f"--shells {ours.shells} --diameter {ours.diameter * (a.pixel_size or 1):g}"
        )
    if a.sums.third.shape != b.sums.third.shape:
        return f"differ in --bispectrum. {again} it for both, or for neither"
    first, second = (each.measurement.transfer if each.measurement else None for each in (a, b))
    if first is not None and second is not None and np.vdot(first, second) < 0:
        return "have CTF volumes of opposite sign. Negate those of one list, and its boxes"
    return ""


def _repeated(a: Record, b: Record) -> str:
    """Moments name no particles, so only a list that is there twice can be caught."""
    is_twice = any(
        ours.total_rows == theirs.total_rows
        and _is_one_sample(ours.measurement, theirs.measurement)
        for ours, theirs in product(a.pooled(), b.pooled())
    )
    # Rows in another order give another sample, but the same sums.
    ours, theirs = (each.sums.first.sum(0) for each in (a, b))
    if is_twice or np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(ours - ours.mean()):
        return "overlap: both hold the same list. Give each list once"
    return ""
