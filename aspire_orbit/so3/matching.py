"""The rotation that best takes one signal onto another."""

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import Bands, split_bands
from aspire_orbit.so3.grid import rotation_grid
from aspire_orbit.so3.wigner import generators, rotate, rotate_bands

_GRID_BANDS = 16  # The grid only has to find the peak. Newton's steps then use every band.
_NEWTON_STEPS = 12  # At most. Near a peak each doubles the digits.


def local_maxima(moving: Bands, fixed: Bands, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` rotations at peaks of ⟨fixed, D(g) moving⟩, and their scores, best first."""
    ell_max = min(len(moving) - 1, _GRID_BANDS)
    grid = rotation_grid(ell_max, max(24, 2 * (3 * ell_max // 2)))
    products = [(b @ a.T)[..., None] for a, b in zip(moving, fixed, strict=True)][: ell_max + 1]
    scale = max((abs(product).max() for product in products[1:]), default=0) or 1
    scores = grid.evaluate([0 * products[0], *(product / scale for product in products[1:])])[:, 0]
    starts = []
    for _ in range(count):
        starts.append(scores.argmax())
        near = abs(grid.quaternions @ grid.quaternions[starts[-1]]) > np.cos(0.9 * grid.spacing)
        scores[near] = -np.inf
    rotations, peaks = _climb(moving, fixed, grid.rotations[starts], grid.spacing / 2)
    order = np.argsort(-peaks, kind="stable")
    return rotations[order], peaks[order]


def best_rotation(moving: Bands, fixed: Bands) -> np.ndarray:
    """The proper rotation g that minimises ‖D(g) moving - fixed‖. It never mirrors."""
    return local_maxima(moving, fixed, 12)[0][0]


def align(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """A `(H, R)` signal, turned to match another."""
    return rotate(moving, best_rotation(split_bands(moving), split_bands(fixed)))


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The paper's error between two `(H, R)` signals, after the best rotation."""
    return float(np.linalg.norm(align(estimate, truth) - truth) / np.linalg.norm(truth))


def rotation_derivatives(band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """First `(3, ...)` and second `(3, 3, ...)` derivatives of D(exp θ) X at θ = 0."""
    turns = generators(len(band) // 2)
    first = turns @ band
    second = turns[:, None] @ first
    return first, (second + second.swapaxes(0, 1)) / 2


def _climb(
    moving: Bands, fixed: Bands, rotations: np.ndarray, longest_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from each start."""
    probes = np.hstack(
        [
            np.vstack(
                [band.ravel(), *(d.reshape(-1, band.size) for d in rotation_derivatives(band))]
            )
            for band in moving
        ]
    )
    targets = [band[..., None].astype(float) for band in fixed]

    def taylor_terms(rotations: np.ndarray) -> np.ndarray:
        back = rotate_bands(targets, rotations.swapaxes(1, 2))
        return (probes @ np.concatenate([band.reshape(-1, len(rotations)) for band in back])).T

    for _ in range(_NEWTON_STEPS):
        terms = taylor_terms(rotations)
        values, axes = np.linalg.eigh(terms[:, 4:].reshape(-1, 3, 3))
        curvature = np.maximum(abs(values), 1e-9 * abs(values).max() + 1e-300)
        along = np.einsum("nij,ni->nj", axes, terms[:, 1:4]) / curvature
        step = np.einsum("nij,nj->ni", axes, np.clip(along, -longest_step, longest_step))
        rotations = rotations @ Rotation.from_rotvec(step).as_matrix()
        # Newton's next step would be the square of this one. Hopeless starts are not waited for.
        if abs(step[terms[:, 0] >= terms[:, 0].max() - 0.2 * abs(terms[:, 0].max())]).max() < 1e-6:
            break
    return rotations, taylor_terms(rotations)[:, 0]
