"""Adding one class at a time, if the particles bear it out.

A different molecule is searched for among the rejected picks, with no reference. A variant of a
class shows as the first principal component of its members' residuals.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.budget import free_rounds
from aspire_orbit.initial_model.em import EMResult, run_em
from aspire_orbit.initial_model.particle_cache import ParticleCache, Subset
from aspire_orbit.initial_model.residuals import residuals
from aspire_orbit.initial_model.scoring import standard_score
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.initial_model.selection import Selection, map_agreement, select_start
from aspire_orbit.initial_model.tuning import Round
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import aligned_correlation, frequency_bins, shape_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.so3.matching import rotation_derivatives

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class NewMolecule:
    """A map that reference-free starts found among the rejected picks."""

    selection: Selection
    picks: np.ndarray
    """The positions of those picks."""


@dataclass(frozen=True)
class AddedClass:
    fit: EMResult
    """With the new class last."""
    origin: NewMolecule | int
    """The molecule that was found, or the number of the class that was split."""


def add_class(subset: Subset, fit: EMResult, seed: int) -> AddedClass | None:
    """A molecule from the rejected picks or else a split, if it is borne out and is no copy."""
    model, most = fit.model, tuning.EM_PARTICLES[1]
    rounds = free_rounds(fit.cache.expectation.is_flat)[:2]
    has_rejects = 1 - model.fractions.sum() >= tuning.FEW_REJECTED
    if has_rejects and (found := _among_rejected(subset, fit, seed, rounds, most)):
        new = found.selection.best.model
        setup = fit.cache.setup.with_smaller_molecule(new.basis.diameter, found.picks)
        cache = fit.cache.with_setup(setup, fit.cache.order)
        basis = cache.expectation.basis
        basis = basis.at(max(basis.coarse, model.basis.resolution, new.basis.resolution))
        new = replace(new, fractions=np.array([(1 - model.fractions.sum()) / 2]))
        both = _resampled(model, basis).joined(_resampled(new, basis))
        joint = run_em(replace(subset, cache=cache), both)
        if not is_copy(joint, len(model)):
            logger.info("Class %d is another molecule, from the rejected picks", len(both))
            return AddedClass(joint, found)
    splits = _splits(subset, fit, tuning.VARIANCE_SAMPLE, tuning.MAX_EM_ITERATIONS)
    return next(splits, None)


def second_molecule_fraction(subset: Subset, fit: EMResult, seed: int) -> float | None:
    """The fraction of the picks that a second class would take, if a quick test finds one."""
    model, most = fit.model, tuning.EM_PARTICLES[1] // 2
    rejected = 1 - model.fractions.sum()
    contaminants = rejected * fit.junk.contaminant_fraction
    quick = tuning.QUICK_IMAGE_ROUND if fit.cache.expectation.is_flat else tuning.QUICK_ROUND
    is_suspect = rejected >= tuning.MANY_REJECTED or contaminants >= tuning.MANY_CONTAMINANTS
    if is_suspect and (found := _among_rejected(subset, fit, seed, [quick], most)):
        best, different = found.selection.best, tuning.DIFFERENT_START
        if map_agreement(_resampled(best.model, model.basis), model) < different:
            return float(rejected * best.score.fraction)
    splits = _splits(subset, fit, tuning.QUICK_VARIANCE_SAMPLE, tuning.QUICK_ITERATIONS)
    return next((float(split.fit.model.fractions.min()) for split in splits), None)


def is_copy(fit: EMResult, k: int) -> bool:
    """Whether a class is the same map as an earlier one, in either hand."""
    basis, maps = fit.model.basis, fit.model.maps
    snrs = np.array([shape_snr(basis, x) for x in maps])
    noise = fit.map_noise
    ceilings = np.sqrt(snrs / (snrs + noise))  # Each map's correlation with its noise-free self.
    needed = tuning.SAME_CLASS * ceilings[k] * ceilings[:k]
    return any(
        aligned_correlation(basis, maps[k], maps[j], least) >= least
        for j, least in enumerate(needed)
    )


def _among_rejected(
    subset: Subset, fit: EMResult, seed: int, rounds: Sequence[Round], most: int
) -> NewMolecule | None:
    """Searches those of the first `most` picks that the model rejects."""
    cache, mask = fit.cache, fit.model.basis.diameter
    rejected = _rejected_picks(subset, fit, most)
    if len(rejected) < tuning.MIN_CLASS_PICKS:
        return None
    rejected = np.random.default_rng(seed).permutation(rejected)
    # They get a mask, a noise model and a band of their own: their molecule may be far smaller.
    diameter = float(np.clip(cache.source[np.sort(rejected)].extent().diameter, mask / 2, mask))
    setup = SearchSetup(diameter, diameter).with_smaller_molecule(diameter, rejected)
    own, held = cache.with_setup(setup, rejected), max(16, len(rejected) // 6)
    logger.info("Searching %d rejected picks for another molecule", len(rejected))
    others = replace(subset, cache=own, training=rejected[held:], held_back=rejected[:held])
    selection = select_start(others, [seed, len(fit.model)], rounds)
    is_borne_out = selection.is_promising
    is_disputed = selection.has_rival and selection.agreement < tuning.SAME_START
    return NewMolecule(selection, rejected) if is_borne_out and not is_disputed else None


def _rejected_picks(subset: Subset, fit: EMResult, most: int) -> np.ndarray:
    cache, model = fit.cache, fit.model
    positions, log_likelihoods = fit.last.positions, fit.last.posterior.log_likelihoods
    rest = np.setdiff1d(np.r_[subset.held_back, subset.training[:most]], positions)
    if any(map(cache.take, rest[:, None])):  # Outliers may be all that the last iteration left.
        more = cache.expect(model, rest, tuning.SCORING_SHIFTS, subset.workers)
        positions = np.r_[positions, more.positions]
        log_likelihoods = np.r_[log_likelihoods, more.posterior.log_likelihoods]
    junk = fit.junk.log_likelihood(cache.low_bands(positions))
    return positions[model.class_probabilities(log_likelihoods, junk).sum(1) < 0.5]


def _resampled(model: Model, basis: MapBasis) -> Model:
    """The same maps in the basis of another mask."""
    maps = [basis.grid.signal_of(model.basis.grid.volume_of(x)) for x in model.maps]
    return replace(model, basis=basis, maps=np.array(maps))


def _splits(subset: Subset, fit: EMResult, sample: int, iterations: int) -> Iterator[AddedClass]:
    """Splits of each class, the largest first, that raise the held-back particles' likelihood."""
    model = fit.model
    for k in np.argsort(-model.fractions).tolist():
        if (change := _principal_component(fit, k, sample)) is None:
            continue
        split = model.joined(model[[k]])
        split.maps[[k, -1]] += [change, -change]
        split.fractions[[k, -1]] /= 2
        new = run_em(replace(subset, cache=fit.cache), split, max_iterations=iterations)
        gains = _held_back(subset, new) - _held_back(subset, fit)
        score = standard_score(gains)
        logger.info(
            "A split of class %d gains %.2f (%.1f standard errors)", k + 1, gains.mean(), score
        )
        is_gain = score >= tuning.SIGNIFICANT_SCORE and gains.mean() >= tuning.MIN_SPLIT_GAIN
        if is_gain and not _is_split_by_ctf(new, k) and not is_copy(new, len(model)):
            yield AddedClass(new, k)


def _held_back(subset: Subset, fit: EMResult) -> np.ndarray:
    """`(n,)` the log-likelihood of each held-back pick."""
    cache: ParticleCache = fit.cache
    found = cache.expect(fit.model, subset.held_back, tuning.SCORING_SHIFTS, subset.workers)
    junk = fit.junk.log_likelihood(cache.low_bands(found.positions))
    return fit.model.marginal(found.posterior.log_likelihoods, junk)


def _is_split_by_ctf(fit: EMResult, parent: int) -> bool:
    """Whether the particles' CTFs explain most of which side of a split they take."""
    found, probabilities = fit.last, fit.class_probabilities
    batch, sides = fit.cache.take(found.positions), np.zeros(fit.cache.source.n)
    assert batch is not None
    sides[found.positions] = probabilities[:, -1] - probabilities[:, parent]
    radial = np.c_[batch.radial_weights, np.ones(len(batch))]
    explained = radial @ np.linalg.lstsq(radial, sides[batch.positions])[0]
    return bool(explained.var() > 0.5 * sides[batch.positions].var())


def _principal_component(fit: EMResult, k: int, sample: int) -> np.ndarray | None:
    """The change of a map, at one standard deviation, along which its members differ most.

    The direction comes from one half of them and its size from the other, so noise gives none.
    """
    basis, coefficients = fit.model.basis, fit.model.maps[k]
    scale, left = np.sqrt(basis.information), residuals(fit, k, sample)
    if len(left) < tuning.MIN_CLASS_PICKS:
        return None
    nuisances = np.linalg.qr((_nuisance_directions(basis, coefficients) * scale).T)[0]
    left -= left.mean(0)
    left -= left @ nuisances @ nuisances.T

    def first_axis(rows: np.ndarray) -> np.ndarray:
        axis = np.linalg.eigh(rows @ rows.T)[1][:, -1] @ rows
        return axis / np.linalg.norm(axis)

    halves = left[::2], left[1::2]
    variance = np.mean([np.var(a @ first_axis(b)) for a, b in (halves, halves[::-1])])
    excess = variance - np.mean(left**2)
    if excess < max(
        tuning.MIN_VARIANCE, tuning.MIN_VARIANCE_SHARE * shape_snr(basis, coefficients)
    ):
        return None
    return first_axis(left) * np.sqrt(excess) / scale


def _nuisance_directions(basis: MapBasis, coefficients: np.ndarray) -> np.ndarray:
    """`(m, count)` what a small rotation, a small shift or another B factor does to a map."""
    bands, bins = basis.layout.split(coefficients), frequency_bins(basis)
    turns = [rotation_derivatives(band)[0].reshape(3, -1) for band in bands]
    slopes = np.gradient(basis.grid.volume_of(coefficients))
    shifts = [basis.grid.signal_of(slope) for slope in slopes]
    return np.vstack([np.hstack(turns), shifts, coefficients * (bins == np.unique(bins)[:, None])])
