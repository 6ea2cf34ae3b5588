"""Particles that are in a list more than once. Their noise agrees, and would pass for a map."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from aspire_orbit.basis.grids import voxel_radii
from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.simulation import VolumeSimulation
from aspire_orbit.source.stored import stored_values
from aspire_orbit.workers import Workers

REASON = "copy"
_FEWEST_DISTINCT = 4  # Two for each half set.
_TASK_VOXELS = 2**24  # Read by one task.
_HASHED_VALUES = 4096  # Of each box. Noise never repeats in so many.
# Two molecules cannot lie nearer. The limit is at least so many voxels, and at most this share of
# the box.
_NEAR_ANGSTROM, _NEAR_VOXELS, _NEAR_SHARE = 50.0, 4.0, 1 / 6
_CROWD = 64  # No picker finds one particle this often: the coordinates are placeholders.
_SAME_NOISE = 8.0  # Standard deviations; chance gives under 6 in the largest box.
_OTHER_POSE = 0.1  # In an element of the rotation matrix: about 6°.
_NAMED = 2  # Examples in the warning.


@dataclass(frozen=True)
class Copies:
    reasons: dict[int, str] = field(default_factory=dict)
    """By position, for every copy but one of its group, as a rule the first."""
    note: str | None = None
    """A warning that counts and names them."""


def find_copies(source: VolumeSource, workers: Workers) -> Copies:
    """The same file, the same contents, or picks far closer than two particles can lie."""
    ids = source.facts.volume_ids
    found = {"the same file": _equal_keys(ids, np.arange(source.n))}
    distinct = np.setdiff1d(np.arange(source.n), [*found["the same file"]])
    if not isinstance(source, VolumeSimulation):  # Each of its boxes has noise of its own.
        found["the same contents"] = _same_contents(source, source.by_tomogram(distinct), workers)
        distinct = np.setdiff1d(distinct, [*found["the same contents"]])
        found["picked at almost the same place"] = _same_places(source, distinct, workers)
    originals = {copy: first for pairs in found.values() for copy, first in pairs.items()}
    if not originals:
        return Copies()
    if (left := source.n - len(originals)) < _FEWEST_DISTINCT:
        if _is_noise_free(source):
            return Copies({}, f"Only {left} of the {source.n} boxes differ, and none has noise.")
        raise InputError(
            f"{source.name}: its {source.n} particles are copies of only {left}. "
            "Check the list's file names and coordinates, and extract the particles again."
        )
    originals = _balanced(originals, source.halves)
    counts = "; ".join(f"{len(pairs)}: {cause}" for cause, pairs in found.items() if pairs)
    examples = "; ".join(
        f"{source.describe(copy)} repeats {source.describe(originals[copy])}"
        for copy in sorted(originals)[:_NAMED]
    )
    return Copies(
        dict.fromkeys(sorted(originals), REASON),
        f"{len(originals)} of the {source.n} particles are copies of others ({counts}). Copies "
        f"inflate the FSC, so only one of each group counts. For example, {examples}."
        + _expansion_note(source, found["the same file"]),
    )


def half_set_notes(source: SubtomogramSource) -> list[str]:
    """A warning if the half sets are not those that the list states."""
    if source.particles.halves is None:
        return []
    if not (moved := int(np.sum(source.with_both_halves().halves != source.particles.halves))):
        return []
    counts = np.bincount(source.groups())
    in_second = np.bincount(source.groups(), source.particles.halves)
    cause = (
        "puts segments of one filament, rows of one image, or boxes that overlap by more than half "
        "into both half sets, whose shared noise would inflate the FSC"
        if np.any((in_second > 0) & (in_second < counts))
        else "leaves a half set nearly empty"
    )
    return [
        f"rlnRandomSubset in {source.name} {cause}. So {moved:,} of the {source.n:,} particles "
        "were moved to the other half."
    ]


def _balanced(originals: dict[int, int], halves: np.ndarray) -> dict[int, int]:
    """The same groups of copies, with another as the original where that fills a thin half set.

    Where every second row repeats the one before it, the first of each are all in one half.
    """
    counts = np.bincount(np.delete(halves, [*originals]), minlength=2)
    if 2 * counts.min() >= counts.max():
        return originals
    thin, chosen = counts.argmin(), dict[int, int]()
    for copy, first in originals.items():
        if halves[copy] == thin != halves[first] and first not in originals:
            chosen.setdefault(first, copy)
    swaps = dict([*chosen.items()][: np.ptp(counts) // 2])
    swaps |= {copy: first for first, copy in swaps.items()}
    return {swaps.get(copy, copy): swaps.get(first, first) for copy, first in originals.items()}


def _expansion_note(source: VolumeSource, originals: dict[int, int]) -> str:
    """Symmetry expansion repeats most images, each time with another pose."""
    rotations = source.facts.rotations
    if rotations is None or not originals:
        return ""
    copies, firsts = np.array([*originals.items()]).T
    is_turned = abs(rotations[copies] - rotations[firsts]).max((1, 2)) > _OTHER_POSE
    if is_turned.mean() < 0.5 or 2 * len(np.unique(firsts)) < source.n - len(copies):
        return ""
    return (
        f" The list looks symmetry-expanded, with {np.median(np.bincount(firsts)[firsts]) + 1:.0f} "
        "poses for each image. To impose the point group, give --symmetry."
    )


def _equal_keys(keys: np.ndarray, positions: np.ndarray) -> dict[int, int]:
    """For each position whose key a lower one has too, the lowest."""
    order = np.argsort(positions)
    _, first, group = np.unique(keys[order], return_index=True, return_inverse=True)
    pairs = np.c_[positions[order], positions[order][first][group]]
    return dict(pairs[pairs[:, 0] != pairs[:, 1]].tolist())


def _near(source: VolumeSource) -> float:
    """In voxels. Even the units of a lattice lie farther apart."""
    return min(
        _NEAR_SHARE * source.L, max(_NEAR_VOXELS, _NEAR_ANGSTROM / (source.pixel_size or 99))
    )


def _same_contents(source: VolumeSource, positions: np.ndarray, workers: Workers) -> dict[int, int]:
    """Each copy's original, among particles that hold the same values at about the same place."""
    size = max(16, _TASK_VOXELS // source.L**3)
    tasks = (source[positions[start : start + size]] for start in range(0, len(positions), size))
    marks = np.concatenate([np.zeros((0, 3, 4), np.int64), *workers.map(_marks, tasks)])
    found: dict[int, int] = {}
    for keys, *place in marks.transpose(1, 2, 0):
        places = np.zeros((source.n, 3))
        places[positions] = np.transpose(place)
        for copy, first in _equal_keys(keys[keys != 0], positions[keys != 0]).items():
            # The boxes of true neighbours share voxels too, but far from the same place.
            if np.linalg.norm(places[copy] - places[first]) < _near(source):
                found.setdefault(copy, first)
    return found


def _marks(part: VolumeSource) -> np.ndarray:
    """`(n, 3, 4)`: three hashes a particle, each with the voxel where it lies. Zero is none.

    The first is of the whole. The others are of the brightest and the darkest spot near the middle,
    which a box keeps when it is cut a few voxels away or put on another grey scale.
    """
    marks = np.zeros((part.n, 3, 4), np.int64)
    low, high = part.L // 4, part.L - part.L // 4
    for mark, values in zip(marks, stored_values(part), strict=True):
        if values is None:
            continue
        spread = values.ravel()[:: values.size // _HASHED_VALUES | 1]
        if not (np.isfinite(spread).all() and spread.min() < spread.max()):
            continue  # It is an outlier or damaged, and is named as that.
        mark[0, 0] = _hash(spread)
        if part.has_tilts:
            continue
        middle = values[low:high, low:high, low:high].copy()
        for spot, at in zip(mark[1:], (middle.argmax(), middle.argmin()), strict=True):
            z, y, x = (low + int(index) for index in np.unravel_index(at, middle.shape))
            patch = np.subtract(
                values[z - 1 : z + 2, y - 1 : y + 2, x - 1 : x + 2], values[z, y, x], dtype=float
            )
            if np.count_nonzero(patch) > 20 and np.isfinite(peak := abs(patch).max()):
                spot[:] = _hash(np.rint(patch * (1000 / peak)).astype(np.int16)), x, y, z
    return marks


def _hash(values: np.ndarray) -> int:
    return int.from_bytes(hashlib.sha256(values.tobytes()).digest()[:8], signed=True)


def _same_places(source: VolumeSource, positions: np.ndarray, workers: Workers) -> dict[int, int]:
    """Each copy's original, among particles that were picked at the same place in a tomogram."""
    facts = source.facts
    if facts.positions is None or source.pixel_size is None or len(positions) < 2:
        return {}
    near, places = _near(source), facts.positions[positions] / source.pixel_size
    # Placeholders, such as zeros or row numbers, lie on one line. Picks were cut where they say.
    if not source.is_picks and np.linalg.eigvalsh(np.cov(places.T))[1] < near**2:
        return {}
    points = np.c_[places, 2 * near * facts.tomograms[positions]]
    tree = KDTree(np.unique(points, axis=0))  # Many equal points make a tree slow.
    cell = tree.query(points)[1]
    has_neighbour = np.isfinite(tree.query(points, [2], distance_upper_bound=near)[0][:, 0])
    suspects = np.flatnonzero(has_neighbour | (np.bincount(cell)[cell] > 1))
    found: dict[int, int] = {}
    tree, is_open = KDTree(points[suspects]), np.ones(len(suspects), bool)
    for first in range(len(suspects)):
        if is_open[first]:
            group = np.sort(tree.query_ball_point(tree.data[first], near))
            group = group[is_open[group]]
            is_open[group] = False
            if len(group) <= _CROWD or source.is_picks:
                original, *copies = positions[suspects[group]].tolist()
                found |= dict.fromkeys(copies, original)
    is_turned = isinstance(source, SubtomogramSource) and source.particles.turned
    if not source.is_extracted_boxes or is_turned:
        return found
    # A list of boxes may not say which tomogram each is from, or in what unit its coordinates are.
    verdicts = workers.map(_share_noise, (source[[*pair]] for pair in found.items()))
    return dict(pair for pair, is_same in zip(found.items(), verdicts, strict=True) if is_same)


def _share_noise(pair: VolumeSource) -> bool:
    """Whether the phase correlation of two boxes has a peak at a small shift."""
    boxes = np.nan_to_num(pair.read()[0], posinf=0, neginf=0)
    first, second = fft.rfftn(boxes.astype(float), axes=(1, 2, 3))
    cross = first * second.conj()
    correlation = fft.irfftn(cross / (abs(cross) + 1e-300), boxes.shape[1:])
    peak = fft.fftshift(correlation)[voxel_radii(pair.L) < 2 * _near(pair)].max()
    return bool(peak > _SAME_NOISE * correlation.std() > 0)


def _is_noise_free(source: VolumeSource) -> bool:
    """Noise is rough everywhere, even inside a mask. A molecule has flat solvent around it."""
    steps = abs(np.diff(source[0].read()[0][0]))[voxel_radii(source.L)[..., 1:] < 0.45 * source.L]
    return bool(np.quantile(steps, 0.25) < 0.01 * steps.max())
