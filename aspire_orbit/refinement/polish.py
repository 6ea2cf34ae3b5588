"""Newton's method on each particle's rotation and shift."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.refinement.reference import Reference
from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.wigner import rotate_bands

_WIDEST_TURN = 0.25  # Radians. A posterior wider than this is left to the search grid.
_MOST_STEPS = 5
_SETTLED = 1.0  # A step that gains less log likelihood is taken on trust, and is the last.


@dataclass
class Polished:
    rotations: np.ndarray
    steps: np.ndarray
    """`(n, 3)` to add to the shifts."""
    scores: np.ndarray
    variances: np.ndarray
    """Of the rotation about one axis."""

    def put(self, where: np.ndarray, other: "Polished", chosen: np.ndarray | slice) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[where] = values[chosen]


def polish(
    reference: Reference,
    bands: Bands,
    rotations: np.ndarray,
    shifts: np.ndarray,
    steps_left: int = _MOST_STEPS,
) -> Polished:
    """Climb from the given rotations. The boxes stay put: shifts enter to second order."""
    n, radius = len(rotations), reference.level[0]
    back = rotate_bands(bands, rotations.swapaxes(1, 2))
    flat = np.concatenate([band.reshape(-1, n) for band in back])
    terms = (reference.probes @ flat).T.astype(float)

    # In these units a step of one moves the finest detail by about a quarter of its period.
    unit = np.repeat([1.2 / reference.level[1], 0.3 / radius], 3)
    precision = np.repeat([_WIDEST_TURN**-2, 1 / reference.shift_variance], 3) * unit**2
    gradient = terms[:, 1:7]
    gradient[:, 3:] -= np.einsum("nij,ni->nj", rotations, shifts) / reference.shift_variance
    gradient *= unit
    curvature = np.diag(precision) - terms[:, 7:].reshape(n, 6, 6) * np.outer(unit, unit)
    values, axes = np.linalg.eigh(curvature)
    values = np.maximum(abs(values), precision.min())
    along = np.einsum("nij,ni->nj", axes, gradient)
    step = np.einsum("nij,nj->ni", axes, (along / values).clip(-1, 1))

    # The shift that is best at this very rotation, and what turning could still add to it.
    slide = np.linalg.solve(
        np.einsum("nij,nj,nkj->nik", axes[:, 3:], values, axes[:, 3:]), gradient[:, 3:, None]
    )[..., 0].clip(-1, 1)
    slide_gain = np.vecdot(slide, gradient[:, 3:]) / 2
    turn_gain = np.vecdot(step, gradient) / 2 - slide_gain
    result = Polished(
        rotations @ Rotation.from_rotvec(step[:, :3] * unit[:3]).as_matrix(),
        np.einsum("nij,nj->ni", rotations, step[:, 3:] * unit[3:]),
        terms[:, 0]
        + slide_gain
        + turn_gain.clip(0, _SETTLED)
        - np.sum(shifts**2, axis=1) / (2 * reference.shift_variance),
        np.einsum("nij,nj->n", axes[:, :3] ** 2, 1 / values) * unit[0] ** 2 / 3,
    )
    moving = np.flatnonzero(turn_gain > _SETTLED)
    if len(moving) and steps_left > 1:
        rest = [band[..., moving] for band in bands]
        further = polish(reference, rest, result.rotations[moving], shifts[moving], steps_left - 1)
        result.put(moving, further, slice(None))
    return result
