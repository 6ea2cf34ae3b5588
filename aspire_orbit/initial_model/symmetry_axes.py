"""The frame of the maps: symmetry axes where RELION has them, and the group that a map shows."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.em import EMResult
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import centred, rotated, shape_snr, whitened_shape
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import rotation_features
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.so3.symmetry import apparent_group, symmetry_frame


def with_symmetries(model: Model, groups: tuple[Symmetry, ...], may_move: bool) -> Model:
    """Imposes one group on all maps, or one on each.

    With `may_move`, maps are first put on the axes, and each group goes to the map that it fits.
    """
    basis = model.basis
    aligned = {
        (k, group): on_symmetry_axes(basis, x, group) if may_move else x
        for k, x in enumerate(model.maps)
        for group in set(groups)
    }
    if len(groups) == 1:
        groups *= len(model)
    elif may_move:

        def merit(k: int, group: Symmetry) -> float:
            # A group that fits is worth the more the larger it is, and one that does not, less.
            free = whitened_shape(basis, aligned[k, group])
            kept = np.sum(group.symmetrise(basis.layout, free) ** 2) / (np.sum(free**2) + 1e-30)
            return (kept - tuning.SYMMETRY_CORRELATION) * np.log(group.order)

        merits = [[merit(k, group) for group in groups] for k in range(len(model))]
        groups = tuple(groups[i] for i in linear_sum_assignment(merits, maximize=True)[1])
    groups = groups[: len(model)]
    maps = [group.symmetrise(basis.layout, aligned[k, group]) for k, group in enumerate(groups)]
    # The map's z axis may have moved, so the prior from the normals is widened again.
    return replace(
        model.reoriented(np.array(maps)),
        symmetries=groups,
        normal_fractions=(model.normal_fractions + 1 / 7) / 2,
    )


def on_symmetry_axes(basis: MapBasis, coefficients: np.ndarray, group: Symmetry) -> np.ndarray:
    """The map centred, and rotated to have the group's axes where RELION has them."""
    if group.order == 1:
        return coefficients
    middle = centred(basis, coefficients)
    bands = basis.layout.split(whitened_shape(basis, middle))
    return rotated(basis, middle, symmetry_frame(bands, group.rotations))


def apparent_symmetry(basis: MapBasis, coefficients: np.ndarray) -> str | None:
    """The name of the point group that a map has, if it has one. Nothing is imposed."""
    shape = whitened_shape(basis, centred(basis, coefficients))
    return apparent_group(basis.layout.split(shape), tuning.SYMMETRY_CORRELATION)


def signal_per_pick(fit: EMResult) -> np.ndarray:
    """`(K,)` each map's SNR less its noise, times its fraction: what the particles bear out."""
    model = fit.model
    orders = np.array([symmetry.order for symmetry in model.symmetries])
    snrs = np.array([shape_snr(model.basis, x) for x in model.maps])
    noise = model.basis.layout.count / (orders * fit.last.sums.members + 1)
    return snrs**2 / (snrs + noise) * model.fractions


def in_mean_orientation(fit: EMResult) -> Model:
    """Each map without symmetry rotated so that its particles' mean rotation is the identity.

    That frame does not depend on which start won. If the particles are all near their mean, it is
    put at a tilt of 90° instead: RELION's local searches do badly at the pole.
    """
    model, probabilities = fit.model, fit.class_probabilities
    maps, means = model.maps.copy(), model.rotation_means.copy()
    for k in (k for k, symmetry in enumerate(model.symmetries) if symmetry.order == 1):
        drawn = Rotation.from_matrix(fit.last.posterior.one_sample(k)[0])
        weights = probabilities[:, k] + 1e-9
        turn = drawn.mean(weights)
        is_near = (drawn * turn.inv()).magnitude() < tuning.PRE_ORIENTED
        if np.average(is_near, weights=weights) > 0.5:
            turn = Rotation.from_euler("y", 90, degrees=True) * turn
        maps[k] = rotated(model.basis, maps[k], turn.as_matrix())
        means[k] = np.average(rotation_features((drawn * turn.inv()).as_matrix()), 0, weights)
    return replace(model, maps=maps, rotation_means=means)
