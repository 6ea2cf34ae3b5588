"""The frame of the maps: symmetry axes where RELION has them, and the group that a map shows."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.em import EMResult
from aspire_orbit.likelihood.maps import centred, rotated, shape_snr, shifted_onto, whitened_shape
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.priors import rotation_features
from aspire_orbit.likelihood.symmetry import Symmetry
from aspire_orbit.so3.apparent_symmetry import apparent_group
from aspire_orbit.so3.symmetry import symmetry_frame


def with_symmetries(model: Model, groups: tuple[Symmetry, ...], may_move: bool) -> Model:
    """Imposes one group on all maps, or one on each.

    With `may_move`, maps are first put on the axes, and each group goes to the map that it fits.
    """
    basis = model.basis
    aligned = {
        (k, group): on_symmetry_axes(model, k, group) if may_move else x
        for k, x in enumerate(model.maps)
        for group in set(groups)
    }
    if len(groups) == 1:
        groups *= len(model)
    elif may_move:
        from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

        def merit(k: int, group: Symmetry) -> float:
            # A group that fits is worth the more the larger it is, and one that does not, less.
            free = whitened_shape(basis, aligned[k, group])
            kept = np.sum(group.symmetrise(basis.layout, free) ** 2) / (np.sum(free**2) + 1e-30)
            return (kept - tuning.SYMMETRY_CORRELATION) * np.log(group.order)

        merits = [[merit(k, group) for group in groups] for k in range(len(model))]
        groups = tuple(groups[i] for i in linear_sum_assignment(merits, maximize=True)[1])
    for k, group in enumerate(groups[: len(model)]):
        model = model.with_class(k, group.symmetrise(basis.layout, aligned[k, group]), group)
    return model


def on_symmetry_axes(
    model: Model, k: int, group: Symmetry, frame: np.ndarray | None = None
) -> np.ndarray:
    """Map `k` moved to have the group's axes where RELION has them, by this rotation if known."""
    basis, x = model.basis, model.maps[k]
    if group.order == 1 or group == model.symmetries[k]:
        return x
    middle = _centred(model, k)
    if frame is None:
        frame = symmetry_frame(basis.layout.split(whitened_shape(basis, middle)), group.rotations)
    x = rotated(basis, middle, frame)
    # The centre of mass of a noisy map is only roughly the centre of its symmetry.
    for _ in range(0 if model.symmetries[k].fixes_centre else tuning.CENTRING_STEPS):
        x = shifted_onto(basis, x, group.symmetrise(basis.layout, x))
    return x


def apparent_symmetry(
    model: Model, k: int, threshold: float = tuning.SYMMETRY_CORRELATION, noise: float = 0.0
) -> tuple[Symmetry, np.ndarray] | None:
    """The group that map `k` seems to have, if any, and the rotation for `on_symmetry_axes`.

    :param noise: The part of the map's `shape_snr` that is noise.
    """
    shape = whitened_shape(model.basis, _centred(model, k))
    found = apparent_group(
        model.basis.layout.split(shape), threshold, noise / (shape @ shape + 1e-30)
    )
    return found and (Symmetry(found[0]), found[1])


def _centred(model: Model, k: int) -> np.ndarray:
    return (
        model.maps[k] if model.symmetries[k].fixes_centre else centred(model.basis, model.maps[k])
    )


def signal_per_pick(fit: EMResult) -> np.ndarray:
    """`(K,)` each map's SNR less its noise, times its fraction: what the particles bear out."""
    model = fit.model
    snrs = np.array([shape_snr(model.basis, x) for x in model.maps])
    return snrs**2 / (snrs + fit.map_noise) * model.fractions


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
