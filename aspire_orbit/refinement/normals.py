"""Whether the list's normals tell anything of the particles, and how much."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.observation.frame import LOW_BANDS
from aspire_orbit.refinement.alignment import turned
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.pool import Pool
from aspire_orbit.refinement.posterior import DRAWS
from aspire_orbit.refinement.priors import NORMAL_WIDTHS, search_grid
from aspire_orbit.refinement.settling import Settled
from aspire_orbit.so3.bands import band_slice
from aspire_orbit.so3.harmonics import real_harmonics

_SAMPLE = 512  # Particles. A membrane shows in far fewer.
_SIGNIFICANT = 5.0  # Standard deviations of a chi-square.


def normals_fit(pool: Pool) -> bool:
    """Whether the first moment, taken about each particle's own normal, is more than chance.

    It needs no map: a membrane, or any molecule that stands on one, has a profile along its axis.
    """
    normals = pool.guides.normals
    particles = None if normals is None else pool.take(pool.order[:_SAMPLE])
    if particles is None or normals is None or len(particles) < 16:
        return False
    features, layout = pool.features(particles.positions), pool.frame.basis.layout
    features = features - features.mean(0)  # What all boxes share is no merit of the normals.
    harmonics, scores = real_harmonics(LOW_BANDS, normals[particles.positions].T), []
    for band in range(1, min(LOW_BANDS, layout.ell_max) + 1):
        values = features[:, layout.slices[band]].reshape(len(features), 2 * band + 1, -1)
        axial = np.einsum("nms,mn->ns", values, harmonics[band_slice(band)])
        scores += [*(axial.mean(0) ** 2 * len(axial) / axial.var(0, ddof=1))]
    return bool(sum(scores) - len(scores) > _SIGNIFICANT * np.sqrt(2 * len(scores)))


def upright(settled: Settled) -> Model | None:
    """The map turned so that the axis that follows the normals is z. None if it is so already."""
    pool, found, model = settled.pool, settled.last, settled.model
    assert pool.guides.normals is not None
    drawn = search_grid().rotations[found.posterior.nodes[:, 0, DRAWS // 2]]
    axes = np.einsum("nij,ni->nj", drawn, pool.guides.normals[found.positions])
    axis = np.linalg.eigh(axes.T @ axes)[1][:, -1]
    axis *= np.sign(axis @ axes.sum(0)) or 1
    if axis[2] > np.cos(NORMAL_WIDTHS[0] / 2):
        return None
    turn = Rotation.align_vectors([0, 0, 1], axis)[0].as_matrix()
    signals = turned(pool.frame, model.signals[0], turn)[None]
    return replace(model.with_signals(signals), normal_shares=Model.of(signals[0], 1).normal_shares)


def describe_normals(shares: np.ndarray) -> dict[str, float]:
    """From the shares of the `normal_components`."""
    up, down = shares[:3], shares[3:6]
    near = up + down + 1e-12
    return {
        "width_degrees": float(np.degrees(np.sqrt(near @ NORMAL_WIDTHS**2 / near.sum()))),
        "upside_down": float(min(up.sum(), down.sum()) / near.sum()),
        "unrelated": float(shares[6]),
    }
