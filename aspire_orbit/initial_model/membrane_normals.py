"""Whether the list's membrane normals (its tilt and psi priors) fit the particles, and how well."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.em import EMResult
from aspire_orbit.initial_model.particle_cache import ParticleCache
from aspire_orbit.likelihood.maps import rotated
from aspire_orbit.likelihood.model import Model
from aspire_orbit.likelihood.tuning import INITIAL_NORMAL_FRACTIONS, JUNK_BANDS, NORMAL_SIGMAS
from aspire_orbit.so3.bands import band_slice
from aspire_orbit.so3.harmonics import real_harmonics


def normals_fit(cache: ParticleCache) -> bool:
    """Whether the particles' mean, taken about each one's own normal, is more than chance.

    It needs no map: a membrane, or any molecule that stands on one, has a profile along its axis.
    Single images have no such profile, so their priors are not used.
    """
    normals = None if cache.expectation.is_flat else cache.priors.normals
    batch = None if normals is None else cache.take(cache.order[: tuning.NORMALS_SAMPLE])
    if batch is None or normals is None or len(batch) < 16:
        return False
    layout, scores = cache.expectation.basis.layout, []
    low_bands = batch.low_bands - batch.low_bands.mean(0)  # What all boxes share proves nothing.
    harmonics = real_harmonics(JUNK_BANDS, normals[batch.positions].T)
    for band in range(1, min(JUNK_BANDS, layout.ell_max) + 1):
        values = low_bands[:, layout.slices[band]].reshape(len(batch), 2 * band + 1, -1)
        axial = np.einsum("nms,mn->ns", values, harmonics[band_slice(band)])
        scores += [*(axial.mean(0) ** 2 * len(axial) / axial.var(0, ddof=1))]
    return bool(sum(scores) - len(scores) > tuning.NORMALS_SCORE * np.sqrt(2 * len(scores)))


def aligned_with_normals(fit: EMResult) -> Model | None:
    """The map rotated so that the axis which follows the normals is z. None if it is already."""
    normals, model = fit.cache.priors.normals, fit.model
    assert normals is not None
    rotations, _ = fit.last.posterior.one_sample(0)
    axes = np.einsum("nij,ni->nj", rotations, normals[fit.last.positions])
    axis = np.linalg.eigh(axes.T @ axes)[1][:, -1]
    axis *= np.sign(axis @ axes.sum(0)) or 1
    if axis[2] > np.cos(NORMAL_SIGMAS[0] / 2):
        return None
    turn = Rotation.align_vectors([0, 0, 1], axis)[0].as_matrix()
    upright = model.reoriented(rotated(model.basis, model.maps[0], turn)[None])
    return replace(upright, normal_fractions=INITIAL_NORMAL_FRACTIONS[None])


def describe_normals(fractions: np.ndarray) -> dict[str, float]:
    """The entry `priors` of a class in `summary.json`, from its `Model.normal_fractions`."""
    up, down = fractions[:3], fractions[3:6]
    near = up + down + 1e-12
    return {
        "width_degrees": float(np.degrees(np.sqrt(near @ NORMAL_SIGMAS**2 / near.sum()))),
        "upside_down": float(min(up.sum(), down.sum()) / near.sum()),
        "unrelated": float(fractions[6]),
    }
