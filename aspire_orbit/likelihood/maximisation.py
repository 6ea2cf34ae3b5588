"""The M step: better maps, priors and class fractions from the sums of an E step."""

from dataclasses import replace

import numpy as np

from aspire_orbit.likelihood import tuning
from aspire_orbit.likelihood.expectation import Expectation, Sums
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import bin_sums, frequency_bins
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.shells import Shells


def gradient_step(model: Model, sums: Sums, step_size: float) -> Model:
    """The maps moved along the preconditioned gradient. A `step_size` of one is a step of EM.

    The gradient is divided point by point by the summed W, but never by less than its shell's mean.
    """
    layout, shells, maps = model.basis.layout, model.basis.shells, []
    for k, (old, symmetry) in enumerate(zip(model.maps, model.symmetries, strict=True)):
        density = _weight_density(model, sums, k)
        gradient = sums.backprojections[k] - shells.weigh(density.clip(0), old)
        expected = shells.mean_totals * sums.count * model.fractions[k]
        level = np.maximum(shells.totals(density), tuning.MIN_CLASS_WEIGHT * expected)
        damped = np.maximum(density, level[:, None] / (4 * np.pi))
        step = _solve(shells, damped, 0 * old, gradient, tuning.GRADIENT_CG_STEPS)
        maps.append(symmetry.symmetrise(layout, old + step_size * step))
    return replace(model, maps=np.array(maps))


def wiener_solution(model: Model, sums: Sums, references: np.ndarray | None = None) -> Model:
    """The most probable maps, under a Gaussian prior whose power spectrum is measured.

    With `references`, the prior's mean is each reference, filtered to fit the data. So a few
    particles hardly move a reference, and many replace it.
    """
    basis, shells, maps = model.basis, model.basis.shells, model.maps.copy()
    for k, symmetry in enumerate(model.symmetries):
        if sums.members[k] < 1:
            continue
        density = _weight_density(model, sums, k)
        totals = shells.totals(density).clip(1e-9)
        density = np.maximum(density, tuning.MIN_WEIGHT * totals[:, None] / (4 * np.pi))
        diagonal = shells.diagonal(totals)
        data = symmetry.symmetrise(basis.layout, sums.backprojections[k])
        mean = 0.0 * data if references is None else _filtered(basis, references[k], density, data)
        residual = data - shells.weigh(density, mean)
        noise = bin_sums(basis, 1 / diagonal) / symmetry.order
        snr = bin_sums(basis, (residual / diagonal) ** 2) / noise - 1
        ridge = diagonal / snr.clip(tuning.MIN_PRIOR_SNR)
        change = _solve(shells, density, ridge, residual, tuning.WIENER_CG_STEPS)
        maps[k] = symmetry.symmetrise(basis.layout, mean + change)
    return replace(model, maps=maps)


def update_pose_priors(
    model: Model, sums: Sums, expectation: Expectation, rate: float = 1.0
) -> Model:
    """The spread of the shifts and the orientation priors, moved by `rate` towards the sums'."""
    members = sums.members[:, None] + 1
    # Plain EM would take the power 0.5, and creep: a faint particle's posterior is its prior.
    variance_ratio = (sums.shift_power + 1) / (sums.members.sum() + 1)
    growth = np.clip(variance_ratio, *tuning.SHIFT_VARIANCE_CHANGE) ** (0.8 * rate)
    sigma = np.clip(model.shift_sigma * growth, *expectation.shift_sigma_range)
    normals = sums.normal_members + model.normal_fractions
    normals = normals / (sums.normal_members.sum(1, keepdims=True) + 1)
    return replace(
        model,
        rotation_means=(1 - rate) * model.rotation_means + rate * sums.rotation_features / members,
        rotation_counts=members[:, 0] * (2 / rate - 1),
        normal_fractions=(1 - rate) * model.normal_fractions
        + rate * (0.999 * normals + 0.001 / len(normals.T)),
        shift_sigma=float(sigma),
    )


def update_fractions(model: Model, log_likelihoods: np.ndarray, junk: np.ndarray) -> Model:
    """The class fractions that best explain these `(n, K)` and `(n,)` log-likelihoods."""
    prior, least = tuning.FRACTION_PRIOR_PICKS, tuning.MIN_FRACTION
    for _ in range(tuning.FRACTION_ITERATIONS):
        members = model.class_probabilities(log_likelihoods, junk).sum(0)
        fractions = np.maximum((members + prior / len(model)) / (len(junk) + prior), least)
        model = replace(model, fractions=fractions * min(1, (1 - least) / fractions.sum()))
    return model


def _filtered(
    basis: MapBasis, reference: np.ndarray, density: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """The reference's shape with the radial filter that fits the backprojection best.

    Band 0 is left to the data, where it depends on the CTF and on the surroundings.
    """
    bins = frequency_bins(basis)
    parts = reference * (bins == np.unique(bins[basis.layout.band > 0])[:, None])
    products = parts @ np.array([basis.shells.weigh(density, part) for part in parts]).T
    return np.linalg.lstsq(products, parts @ data, rcond=1e-9)[0].clip(0) @ parts


def _weight_density(model: Model, sums: Sums, k: int) -> np.ndarray:
    """The summed W of a class on the shells, with its symmetry imposed."""
    layout = model.basis.summed_weight_layout
    return model.basis.shells.density(model.symmetries[k].symmetrise(layout, sums.weights[k]))


def _solve(
    shells: Shells, density: np.ndarray, ridge: np.ndarray, target: np.ndarray, steps: int
) -> np.ndarray:
    """x with `weigh(density, x) + ridge x = target`, by a few steps of conjugate gradients."""
    diagonal = shells.diagonal(shells.totals(density)) + ridge
    solution, residual, direction, before = 0.0 * target, target.astype(float), 0.0 * target, 1.0
    for _ in range(steps):
        scaled = residual / diagonal
        now = residual @ scaled
        direction = scaled + now / before * direction
        image = shells.weigh(density, direction) + ridge * direction
        length = now / (direction @ image + 1e-300)
        solution, residual = solution + length * direction, residual - length * image
        before = now + 1e-300
    return solution
