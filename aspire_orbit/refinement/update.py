"""The M step: a better model from the sums of the posed particles."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.model import Model, group_of
from aspire_orbit.refinement.search import Sums, summed_weight_layout
from aspire_orbit.refinement.shells import Shells, shells_of
from aspire_orbit.so3.wigner import mean_wigner_matrices

_RINGS = 8  # Of frequency, about a cycle across the particle apart.
_LEAST_WEIGHT = 0.15  # Of a shell's mean: its few bands cannot say that W is zero anywhere.
_LEAST_SHARE = 0.01  # Of a class, and of the false picks: from zero, neither could return.
_LEAST_PULL = 0.4  # Of its expected weight: a class that few chose must not copy those few.
_LEAST_SNR = 0.05  # Of a ring's prior, so that a ring which looks empty can still fill.
_STEP_ITERATIONS, _SOLVE_ITERATIONS = 2, 6  # Conjugate gradients. A step need not be exact.
_SHIFT_GROWTH = 0.6, 1.6  # The most that one round may change the shifts' variance by.
_SHARE_ITERATIONS = 20  # Of EM, on log-likelihoods that stay fixed. Each costs microseconds.
_PRIOR_PICKS = 4  # True ones, which keep a small set from losing its class by chance.
_NARROWEST_SHIFTS = 0.2  # Steps of the frame's grid.


def rings(frame: Frame) -> np.ndarray:
    """`(count,)` the ring of frequencies of each coefficient. Band 0 has rings of its own."""
    basis = frame.basis
    ring = np.rint(basis.frequencies / frame.radius * _RINGS).astype(int)
    return ring + (_RINGS + 1) * (basis.layout.band == 0)


def ring_sums(frame: Frame, values: np.ndarray) -> np.ndarray:
    """`(count,)`: for each coefficient, the sum of `values` over its ring."""
    ring = rings(frame)
    return np.bincount(ring, values)[ring]


def shape_of(frame: Frame, signal: np.ndarray) -> np.ndarray:
    """A signal in units of one particle's noise, without band 0, which says nothing of pose."""
    return signal * np.sqrt(shells_of(frame).curvatures) * (frame.basis.layout.band > 0)


def stepped(frame: Frame, model: Model, sums: Sums, boldness: float) -> Model:
    """The maps moved along the gradient, `boldness` times as far as a plain step would go.

    The step is divided point by point by the weight, and never by less than its shell's mean.
    """
    shells, signals = shells_of(frame), []
    for k, signal in enumerate(model.signals):
        density = _symmetric_density(frame, sums.weights[k], model.symmetries[k])
        gradient = sums.values[k] - shells.weigh(density.clip(0), signal)
        usual = np.reshape(frame.masses, (len(density), -1)).sum(1) * sums.count * model.shares[k]
        level = np.maximum(shells.totals(density), _LEAST_PULL * usual)
        damped = np.maximum(density, level[:, None] / (4 * np.pi))
        step = _solve(shells, damped, 0 * signal, gradient, _STEP_ITERATIONS)
        signals.append(symmetric(frame, signal + boldness * step, model.symmetries[k]))
    return replace(model, signals=np.array(signals))


def solved(frame: Frame, model: Model, sums: Sums, references: np.ndarray | None = None) -> Model:
    """The most probable maps, under a Gaussian prior whose power by ring is measured.

    With `references`, the prior's mean is each one scaled ring by ring to fit. So a few particles
    hardly move a reference, and many replace it.
    """
    shells, signals = shells_of(frame), []
    for k, symmetry in enumerate(model.symmetries):
        if sums.members[k] < 1:
            signals.append(model.signals[k])
            continue
        density = _symmetric_density(frame, sums.weights[k], symmetry)
        totals = shells.totals(density).clip(1e-9)
        density = np.maximum(density, _LEAST_WEIGHT * totals[:, None] / (4 * np.pi))
        diagonal, values = shells.diagonal(totals), symmetric(frame, sums.values[k], symmetry)
        mean = (
            0.0 * values if references is None else _fitted(frame, references[k], density, values)
        )
        residual = values - shells.weigh(density, mean)
        noise = ring_sums(frame, 1 / diagonal) / len(group_of(symmetry))
        ratios = ring_sums(frame, (residual / diagonal) ** 2) / noise - 1
        ridge = diagonal / ratios.clip(_LEAST_SNR)
        change = _solve(shells, density, ridge, residual, _SOLVE_ITERATIONS)
        signals.append(symmetric(frame, mean + change, symmetry))
    return replace(model, signals=np.array(signals))


def _fitted(
    frame: Frame, reference: np.ndarray, density: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The reference's shape with the radial filter that fits the sums best.

    Band 0 is left to the data, where it depends on the CTF and on the surroundings.
    """
    ring = rings(frame)
    parts = reference * (ring == np.unique(ring[frame.basis.layout.band > 0])[:, None])
    products = parts @ np.array([shells_of(frame).weigh(density, part) for part in parts]).T
    return np.linalg.lstsq(products, parts @ values, rcond=1e-9)[0].clip(0) @ parts


def with_priors(frame: Frame, model: Model, sums: Sums, rate: float = 1.0) -> Model:
    """The spread of the shifts and the distributions of rotations, moved by `rate` to the sums'."""
    members = sums.members[:, None] + 1
    # A plain step would take the power 0.5, and creep: a faint particle's posterior is its prior.
    variance_ratio = (sums.shift_power + 1) / (sums.members.sum() + 1)
    growth = np.clip(variance_ratio, *_SHIFT_GROWTH) ** (0.8 * rate)
    sigma = np.clip(
        model.shift_sigma * growth / frame.basis.spacing, _NARROWEST_SHIFTS, frame.reach / 1.5
    )
    normals = (sums.normals + model.normal_shares) / (sums.normals.sum(1, keepdims=True) + 1)
    return replace(
        model,
        rotation_means=(1 - rate) * model.rotation_means + rate * sums.rotations / members,
        rotation_counts=members[:, 0] * (2 / rate - 1),
        normal_shares=(1 - rate) * model.normal_shares
        + rate * (0.999 * normals + 0.001 / len(normals.T)),
        shift_sigma=float(sigma * frame.basis.spacing),
    )


def with_shares(model: Model, evidence: np.ndarray, background: np.ndarray) -> Model:
    """The shares of the classes under which these log-likelihoods are likeliest."""
    for _ in range(_SHARE_ITERATIONS):
        members = model.responsibilities(evidence, background)[0].sum(0)
        shares = np.maximum(
            (members + _PRIOR_PICKS / len(model)) / (len(evidence) + _PRIOR_PICKS), _LEAST_SHARE
        )
        model = replace(model, shares=shares * min(1, (1 - _LEAST_SHARE) / shares.sum()))
    return model


def symmetric(frame: Frame, signal: np.ndarray, symmetry: str) -> np.ndarray:
    """A signal's mean over the rotations of a group."""
    if symmetry == "C1":
        return signal
    layout = frame.basis.layout
    pairs = zip(_projectors(symmetry, layout.ell_max), layout.split(signal), strict=True)
    return layout.join([projector @ band for projector, band in pairs])


def _symmetric_density(frame: Frame, weights: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry != "C1":
        layout = summed_weight_layout(frame)
        projectors = _projectors(symmetry, layout.ell_max)[::2]
        weights = layout.join(
            [p @ w for p, w in zip(projectors, layout.split(weights), strict=True)]
        )
    return shells_of(frame).density(weights)


@lru_cache(8)
def _projectors(symmetry: str, ell_max: int) -> list[np.ndarray]:
    return mean_wigner_matrices(ell_max, group_of(symmetry))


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
        solution, residual, before = (
            solution + length * direction,
            residual - length * image,
            now + 1e-300,
        )
    return solution
