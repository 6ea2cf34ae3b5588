"""Half sets that share no noise: particles that hold the same pixels stay together."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from aspire_orbit.storage.lists.facts import ParticleFacts, equal_ids, rows_of_each

# The share of a box that its neighbour must also hold. Molecules that merely touch share less.
# Noise in common agrees only where both are aligned to one spot, which is out of reach for those.
_OVERLAP = 0.5
_CELLS = 16  # Along a box. The picks of one cell count as one, which bounds the pairs.
_BATCH = 20_000  # Particles in one tree, unless a tomogram has more.
_PLACEHOLDER_STEP = 2.0  # Voxels. No picker samples a line so densely; row numbers do.
_HARDLY_ANY = 0.1  # Of half the particles. A list's smaller half set must hold this much.
_BALANCED = 1 / 3  # The least share of a half that is dealt here. It costs a ninth of the SNR.


def linked_groups(facts: ParticleFacts, size: int, pixel_size: float | None) -> np.ndarray:
    """`(n,)` from 0, equal for rows of one image, boxes that overlap much, and one filament.

    A group too large to leave the halves balanced is cut once, across its longest axis.
    """
    n = len(facts.tomograms)
    places = _places(facts, pixel_size)
    links = [_same(facts.volume_ids)]
    if facts.filaments is not None:
        links.append(_same(facts.filaments)[facts.filaments >= 0])
    if places is not None:
        links += _overlaps(places / size, facts.tomograms)
    groups = _components(np.concatenate(links), n)
    return _without_giant(groups, links[0][:, 1], places) if n else groups


def dealt_halves(halves: np.ndarray, groups: np.ndarray, volume_ids: np.ndarray) -> np.ndarray:
    """`(n,)` 0 or 1 with each group in one half: `halves` itself if that holds and neither half is
    nearly empty. Groups that are whole stay where they are, if the balance allows."""
    is_counted = np.zeros(len(groups), bool)  # Rows of one image count once.
    is_counted[np.unique(volume_ids, return_index=True)[1]] = True
    sizes, total = np.bincount(groups, is_counted), is_counted.sum()
    shares = np.bincount(groups, halves) / np.bincount(groups)
    is_split = (shares > 0) & (shares < 1)

    def smaller_half(sides: np.ndarray) -> float:
        return np.bincount(sides, sizes, 2).min()

    sides = shares.astype(np.int8)
    if not is_split.any() and smaller_half(sides) >= total // 2 * _HARDLY_ANY:
        return halves
    if len(sizes) < 2:  # One image throughout, which `find_copies` refuses.
        return (np.arange(len(halves)) % 2).astype(np.int8)
    sides = _deal(sides, sizes, is_split)
    if smaller_half(sides) < _BALANCED * total:
        sides = _deal(sides, sizes, np.ones_like(is_split))
    return sides[groups]


def _deal(sides: np.ndarray, sizes: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The free groups go, largest first, each to the half that has fewer particles."""
    sides, totals = sides.copy(), np.bincount(sides, sizes * ~is_free, 2).tolist()
    free = np.flatnonzero(is_free)
    for group in free[np.argsort(-sizes[free], kind="stable")].tolist():
        sides[group] = side = int(totals[1] < totals[0])
        totals[side] += sizes.item(group)
    return sides


def _components(pairs: np.ndarray, n: int) -> np.ndarray:
    graph = sparse.coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (n, n))
    return connected_components(graph, directed=False)[1].astype(int)


def _same(keys: np.ndarray) -> np.ndarray:
    """`(n, 2)` each position, and the first that has its key."""
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.c_[np.arange(len(keys)), firsts[inverse]]


def _places(facts: ParticleFacts, pixel_size: float | None) -> np.ndarray | None:
    """`(n, 2)` or `(n, 3)` in voxels, unless the list has none or only placeholders."""
    places = facts.micrograph_positions if facts.positions is None else facts.positions
    if places is None or pixel_size is None or len(places) < 2:
        return None
    places = places / pixel_size
    *_, across, along = np.linalg.eigvalsh(np.cov(places.T))
    length = np.sqrt(12 * max(along, 0))  # Of an evenly filled line.
    is_placeholder = across < 1 and length < _PLACEHOLDER_STEP * np.bincount(facts.tomograms).max()
    return None if is_placeholder else places


def _overlaps(places: np.ndarray, tomograms: np.ndarray) -> Iterator[np.ndarray]:
    """`(m, 2)` pairs that link all boxes that overlap much. `places` are in boxes."""
    pairs = _same(equal_ids(tomograms, *np.floor(places * _CELLS).T))
    yield pairs
    firsts = np.flatnonzero(pairs[:, 0] == pairs[:, 1])
    batches = (np.cumsum(np.bincount(tomograms[firsts])) // _BATCH)[tomograms[firsts]]
    for batch in filter(len, rows_of_each(batches)):
        members = firsts[batch]
        tree = KDTree(np.c_[places[members], tomograms[members]])
        near = tree.query_pairs(1 - _OVERLAP, output_type="ndarray")
        shared = np.prod(1 - abs(tree.data[near[:, 0]] - tree.data[near[:, 1]]), axis=1)
        yield members[_same(_components(near[shared > _OVERLAP], len(members)))]


def _without_giant(groups: np.ndarray, firsts: np.ndarray, places: np.ndarray | None) -> np.ndarray:
    """`firsts` is each image's first row. With no places, a filament is cut in the rows' order."""
    distinct = np.flatnonzero(firsts == np.arange(len(firsts)))
    giant = np.bincount(groups[distinct]).argmax()
    members = distinct[groups[distinct] == giant]
    if len(members) < 2 or len(distinct) - len(members) >= _BALANCED * len(distinct):
        return groups
    if places is not None:
        axis = np.linalg.eigh(np.cov(places[members].T))[1][:, -1]
        axis *= np.sign(axis[abs(axis).argmax()])  # LAPACK's sign differs between machines.
        members = members[np.argsort(np.round(places[members] @ axis, 3), kind="stable")]
    return np.where(np.isin(firsts, members[len(distinct) // 2 :]), groups.max() + 1, groups)
