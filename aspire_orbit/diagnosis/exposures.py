"""The particles by micrograph or tilt series, and what the checks need of their pixels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from os.path import basename
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.tilts import half_disc, image_spectra
from aspire_orbit.storage import Tilts
from aspire_orbit.storage.lists.facts import equal_ids, rows_of_each
from aspire_orbit.storage.tilts.image_list import ImageList

_SAMPLE_IMAGES, _SAMPLE_EXPOSURES = 2500, 60
_MOST_IMAGES, _MOST_STACKS = 250, 10  # Of one exposure. More would only cost time.
_BATCH_PIXELS = 2**21
_FINEST_ANGSTROM, _FEWEST_WAVES = 6.0, 48  # Spectra end at the finer of these, or at Nyquist.
_SAME_DEFOCUS = 20  # Images. In a list without names, so many with one defocus are a micrograph.
_DEFOCUS_CLASS = 100  # Images. Or else so many with the nearest defoci stand in for one.
_QUANTILES = (np.arange(7) + 0.5) / 7
_PROFILE_RINGS = 8


@dataclass(frozen=True, eq=False)
class Exposure:
    """The particles of one micrograph or tilt series, within one optics group."""

    name: str
    optics_group: int
    positions: np.ndarray
    """In the source."""


@dataclass(frozen=True, eq=False)
class Measured:
    """Averages over the images of an exposure, each scaled to unit power."""

    exposure: Exposure
    optics: Tilts
    """A few images that span its defoci, with no pixels."""
    defocus: float
    """The mean of the list, in Å."""
    power: np.ndarray
    """`(P,)` on the `half_disc` of `spectrum_radius`."""
    profiles: np.ndarray
    """`(particles, rings)` the ring means of each one's spectrum, at low frequency."""


def spectrum_radius(source: SubtomogramSource) -> float:
    """In waves across the box."""
    finest = source.L * source.particles.pixel_size / _FINEST_ANGSTROM
    return min(source.L / 2, max(finest, _FEWEST_WAVES))


def exposures_of(source: SubtomogramSource) -> list[Exposure]:
    """All of them. Every particle is in one."""
    facts, particles = source.facts, source.particles
    ids, names = facts.tomograms, [basename(name) for name in facts.tomogram_names]
    if isinstance(particles, ImageList) and not np.ptp(ids):
        ids, names = _by_defocus(particles.optics["defocus_u"], names[ids[0]])
    return [
        Exposure(names[ids[rows[0]]] or source.name, int(facts.optics_groups[rows[0]]), rows)
        for rows in rows_of_each(equal_ids(ids, facts.optics_groups))
    ]


def _by_defocus(defocus: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    """For a list that does not tell its micrographs apart."""
    values, ids = np.unique(defocus, return_inverse=True)
    if len(values) == 1:
        return ids, [name]
    if len(values) * _SAME_DEFOCUS > len(defocus):
        ranks = np.searchsorted(np.sort(defocus), defocus)
        ids = ranks * max(1, len(defocus) // _DEFOCUS_CLASS) // len(defocus)
    means = np.bincount(ids, defocus) / np.bincount(ids).clip(1)
    return ids, [f"the images listed at {mean:.0f} Å" for mean in means]


def sample_of(source: SubtomogramSource, exposures: list[Exposure]) -> list[Exposure]:
    """Some of every optics group: the same ones each time, so that shards agree."""
    shuffled = [exposures[i] for i in np.random.default_rng(0).permutation(len(exposures))]
    groups = np.unique([each.optics_group for each in shuffled], return_inverse=True)[1]
    turns = np.zeros(len(shuffled), int)
    for rows in rows_of_each(groups):
        turns[rows] = np.arange(len(rows))
    order = np.argsort(turns, kind="stable")
    most = _MOST_IMAGES if source.is_single_images else _MOST_STACKS
    shares = np.array([min(len(shuffled[i].positions) / most, 1) for i in order])
    enough = np.searchsorted(np.cumsum(shares), _SAMPLE_IMAGES / _MOST_IMAGES) + 1
    count = min(max(enough, groups.max() + 1), _SAMPLE_EXPOSURES)
    return [shuffled[i] for i in sorted(order[:count])]


def spectra_of(
    source: SubtomogramSource, positions: np.ndarray
) -> Iterator[tuple[np.ndarray, Tilts, np.ndarray]]:
    """For some images at a time: their particles, their optics and their `(P, T)` spectra.

    Each has unit power. Unreadable, hidden and blank ones are left out: the pass names them.
    """
    points = len(half_disc(spectrum_radius(source)))
    for owners, tilts in _batches(source, positions):
        with np.errstate(all="ignore"):
            images = tilts.images - tilts.images.mean((1, 2), keepdims=True)
            images /= abs(images).max((1, 2), keepdims=True)
        seen = (tilts.scale > 0) & np.isfinite(images).all((1, 2))
        if seen.any():
            spectra = image_spectra(images[seen])[:points]
            spectra /= np.sqrt(np.mean(abs(spectra) ** 2, 0)) + 1e-30
            yield owners[seen], chosen_tilts(tilts, seen), spectra


def _batches(
    source: SubtomogramSource, positions: np.ndarray
) -> Iterator[tuple[np.ndarray, Tilts]]:
    particles = source.particles
    if isinstance(particles, ImageList):
        for part in np.array_split(positions, 1 + len(positions) * source.L**2 // _BATCH_PIXELS):
            for places, tilts in particles.by_microscope(particles.read_images(part)[0], part):
                yield part[places], tilts
        return
    for position in positions.tolist():
        try:
            tilts = particles.read_tilts(position)
        except InputError:
            continue
        yield np.full(len(tilts.scale), position), tilts


def chosen_tilts(tilts: Tilts, chosen: np.ndarray) -> Tilts:
    """Some of the images' optics, with no pixels."""
    arrays = {k: v for k, v in vars(tilts).items() if isinstance(v, np.ndarray)}
    arrays["images"] = np.zeros((len(tilts.scale), 0, 0), np.float32)
    return replace(tilts, **{name: values[chosen] for name, values in arrays.items()})


def measure(source: SubtomogramSource, exposures: list[Exposure]) -> Iterator[Measured]:
    """Those exposures that have a readable image."""
    waves = half_disc(spectrum_radius(source))
    rings = np.rint(np.hypot(*waves.T)) == np.arange(1, _PROFILE_RINGS + 1)[:, None]
    ring_means = (rings / rings.sum(1, keepdims=True).clip(1)).astype(np.float32)
    most = _MOST_IMAGES if source.is_single_images else _MOST_STACKS
    for exposure in exposures:
        positions = exposure.positions[:: -(-len(exposure.positions) // most)]
        power, optics, profiles = np.zeros(len(waves)), [], []
        for _, tilts, spectra in spectra_of(source, positions):
            power += np.sum(abs(spectra) ** 2, 1)
            optics.append(tilts)
            of_images = (ring_means @ spectra.real).T
            profiles.append(of_images if source.is_single_images else of_images.mean(0)[None])
        if optics:
            every = _joined(optics)
            defoci = (every.defocus_u + every.defocus_v) / 2
            spanning = np.argsort(defoci + every.depth)[(_QUANTILES * len(defoci)).astype(int)]
            yield Measured(
                exposure,
                chosen_tilts(every, spanning),
                float(defoci.mean()),
                power / len(defoci),
                np.concatenate(profiles),
            )


def _joined(parts: list[Tilts]) -> Tilts:
    names = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
    arrays: dict[str, Any] = {n: np.concatenate([vars(p)[n] for p in parts]) for n in names}
    return replace(parts[0], **arrays)
