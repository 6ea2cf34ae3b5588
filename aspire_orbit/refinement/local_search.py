"""Local searches of angles and shifts by Gauss-Newton steps, against a map of any resolution."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.lattice import (
    BLOCK,
    IMAGINARY,
    REAL,
    SIGN,
    X,
    Y,
    Z,
    locate_block,
    within_cell,
    workspace,
)
from aspire_orbit.compiled import inlined, kernel
from aspire_orbit.observation.samples import Observations
from aspire_orbit.refinement import tuning


@dataclass(frozen=True)
class LocalMaxima:
    """`(n, 3, 3)` rotations and `(n, 3)` shifts in box lengths, at peaks of the posterior."""

    rotations: np.ndarray
    shifts: np.ndarray
    log_masses: np.ndarray
    """The log of the likelihood's integral round each peak, by Laplace's approximation."""
    angular_variances: np.ndarray
    """About one axis, in radians squared."""


@dataclass(frozen=True)
class PoseOptimiser:
    """Moves poses to the nearest peak of the likelihood times the prior of the shifts."""

    spectra: np.ndarray
    """A stack of `Lattice.spectrum_of`."""
    scale: float
    """That lattice's."""
    batch: Observations
    count: int
    """How many of the waves to use."""
    shift_sigma: float

    def maximise(self, pairs: np.ndarray, rotations: np.ndarray, shifts: np.ndarray) -> LocalMaxima:
        """Each row of `pairs` is a particle of the batch and one of the maps."""
        precision = np.repeat([tuning.MAX_ANGULAR_SIGMA**-2, self.shift_sigma**-2], 3)
        scores, gradients, strengths, curvatures = self._evaluate(pairs, rotations, shifts, True)
        covariances = np.linalg.inv(curvatures + np.diag(precision))
        rotations, shifts = rotations.copy(), shifts.copy()
        moving, damping = np.arange(len(pairs)), np.ones(len(pairs))
        for attempt in range(1, tuning.NEWTON_STEPS + 1):
            steps = (covariances[moving] @ gradients[moving, :, None])[..., 0]
            gains = np.vecdot(steps, gradients[moving]) / 2 * damping[moving] ** 2
            turns = np.linalg.norm(steps[:, :3], axis=1) + 1e-12
            steps *= (damping[moving] * np.minimum(1, tuning.MAX_STEP / turns))[:, None]
            turned = rotations[moving] @ Rotation.from_rotvec(steps[:, :3]).as_matrix()
            moved = shifts[moving] + steps[:, 3:]
            # A last small step is taken on trust.
            is_done = gains < tuning.MIN_STEP_GAIN
            done, moving = moving[is_done], moving[~is_done]
            rotations[done], shifts[done] = turned[is_done], moved[is_done]
            scores[done] += gains[is_done]
            if not len(moving) or attempt == tuning.NEWTON_STEPS:
                break
            turned, moved = turned[~is_done], moved[~is_done]
            new, slopes, strength, _ = self._evaluate(pairs[moving], turned, moved, False)
            is_better = new > scores[moving]
            better = moving[is_better]
            rotations[better], shifts[better] = turned[is_better], moved[is_better]
            scores[better], gradients[better] = new[is_better], slopes[is_better]
            strengths[better] = strength[is_better]
            damping[moving[~is_better]] /= 2
        # A particle that is weaker than the map has a flatter peak, and so a wider one.
        curvatures *= strengths.clip(*tuning.SCALE_RANGE)[:, None, None]
        covariances = np.linalg.inv(curvatures + np.diag(precision))
        volumes = np.linalg.slogdet(covariances)[1] / 2 - np.log(8 * np.pi**2)
        volumes += 1.5 * np.log(2 * np.pi / self.shift_sigma**2)
        variances = np.einsum("nii->n", covariances[:, :3, :3]) / 3
        return LocalMaxima(rotations, shifts, scores + volumes, variances)

    def matches_and_powers(
        self, pairs: np.ndarray, rotations: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """`(2, n)` Σ Re(z x̄) and Σ W |x|² of each pair, in these poses."""
        sums, _ = self._sums(pairs, rotations, shifts, 0)
        return np.array([(sums[:, 0] + sums[:, 7]) / 2, sums[:, 7]])

    def _sums(
        self, pairs: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, stride: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `_accumulate` gives, with slopes at every `stride`-th wave, or with none for
        zero."""
        batch, count = self.batch, -(-self.count // stride) if stride else 0
        turns = np.ascontiguousarray(rotations.swapaxes(1, 2) * self.scale, np.float32)
        sums, slopes = np.zeros((len(pairs), 8)), np.empty((len(pairs), count, 2, 6), np.float32)
        samples = batch.waves[: self.count].ravel(), batch.values.view(np.float32), batch.weights
        poses = np.ascontiguousarray(pairs), turns, shifts.astype(np.float32)
        room = *workspace(), np.empty(16 * BLOCK, np.float32)
        _accumulate(self.spectra, *samples, *poses, stride, sums, slopes, *room)
        return sums, slopes

    def _evaluate(
        self, pairs: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, with_curvature: bool
    ) -> tuple[np.ndarray, ...]:
        """Log-likelihoods with the prior; their gradients in a turn and in the shift; the gains
        that would fit best; and the expected curvatures."""
        stride = self.count // tuning.CURVATURE_SAMPLES | 1
        sums, slopes = self._sums(pairs, rotations, shifts, stride * with_curvature)
        rows = slopes.reshape(len(pairs), -1, 6)
        strengths = (1 + sums[:, 0] / (sums[:, 7] + 1e-30)) / 2
        sums[:, 0] -= np.sum(shifts**2, axis=1) / (2 * self.shift_sigma**2)
        sums[:, 4:7] -= shifts / self.shift_sigma**2
        return (
            sums[:, 0],
            sums[:, 1:7],
            strengths,
            2.0 * stride * (rows.swapaxes(1, 2) @ rows).astype(float),
        )


@inlined
def _interpolate(corners: np.ndarray, at: int, x: float, y: float, z: float) -> tuple[float, ...]:
    """A channel's value inside a cell, and its slopes along x, y and z."""
    a, b = corners[at], corners[at + 4 * BLOCK]
    c, d = corners[at + 8 * BLOCK], corners[at + 12 * BLOCK]
    da, db = corners[at + 2] - a, corners[at + 4 * BLOCK + 2] - b
    dc, dd = corners[at + 8 * BLOCK + 2] - c, corners[at + 12 * BLOCK + 2] - d
    a, b, c, d = a + x * da, b + x * db, c + x * dc, d + x * dd
    low, high = a + y * (b - a), c + y * (d - c)
    slope_low, slope_high = da + y * (db - da), dc + y * (dd - dc)
    along_y = b - a + z * (d - c - b + a)
    return low + z * (high - low), slope_low + z * (slope_high - slope_low), along_y, high - low


@inlined
def _sample(block: np.ndarray, corners: np.ndarray, p: int) -> tuple[float, ...]:
    """The map's spectrum at a wave, and its slopes in a turn about x, y and z: Re, then Im."""
    x, y, z = block[X + p], block[Y + p], block[Z + p]
    u, v, w = within_cell(x), within_cell(y), within_cell(z)
    re, re_x, re_y, re_z = _interpolate(corners, 4 * p, u, v, w)
    im, im_x, im_y, im_z = _interpolate(corners, 4 * p + 1, u, v, w)
    return (
        re, re_y * z - re_z * y, re_z * x - re_x * z, re_x * y - re_y * x,
        im, im_y * z - im_z * y, im_z * x - im_x * z, im_x * y - im_y * x,
    )  # fmt: skip


@kernel
def _gather(flat: np.ndarray, reach: int, cells: np.ndarray, corners: np.ndarray) -> None:
    """Fills `corners`, a flat `(4, BLOCK, 2, 2)`: by edge along x, wave, end and channel."""
    row, plane = 2 * (reach + 1), 2 * (reach + 1) * (2 * reach + 1)
    for p in range(len(cells)):
        for edge in range(4):
            at = np.uint64(2 * cells[p] + edge // 2 * plane + edge % 2 * row)
            a, b = flat[at], flat[at + np.uint64(1)]
            c, d = flat[at + np.uint64(2)], flat[at + np.uint64(3)]
            to = 4 * (edge * BLOCK + p)
            corners[to], corners[to + 1], corners[to + 2], corners[to + 3] = a, b, c, d


@kernel
def _add_block(
    waves: np.ndarray, weights: np.ndarray, block: np.ndarray, corners: np.ndarray, sums: np.ndarray
) -> None:
    """Adds a block's log-likelihood, its gradient and Σ W |x|² to the eight `sums`."""
    score = energy = g0 = g1 = g2 = g3 = g4 = g5 = np.float32(0)
    for p in range(len(weights)):
        re, re_0, re_1, re_2, im, im_0, im_1, im_2 = _sample(block, corners, p)
        data_re, data_im, weight = block[REAL + p], block[IMAGINARY + p], weights[p]
        left_re, left_im = data_re - weight * re, data_im - weight * im
        score += (data_re + left_re) * re + (data_im + left_im) * im
        energy += weight * (re * re + im * im)
        g0 += left_re * re_0 + left_im * im_0
        g1 += left_re * re_1 + left_im * im_1
        g2 += left_re * re_2 + left_im * im_2
        phase = block[SIGN + p] * (left_im * re - left_re * im)
        g3 += phase * waves[3 * p]
        g4 += phase * waves[3 * p + 1]
        g5 += phase * waves[3 * p + 2]
    rate = np.float32(4 * np.pi)
    for i, value in enumerate(
        (score, g0 + g0, g1 + g1, g2 + g2, rate * g3, rate * g4, rate * g5, energy)
    ):
        sums[i] += value


@kernel
def _accumulate(
    spectra: np.ndarray,
    waves: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    turns: np.ndarray,
    shifts: np.ndarray,
    stride: int,
    sums: np.ndarray,
    slopes: np.ndarray,
    block: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
) -> None:
    """The log-likelihood, its gradient and Σ W |x|²; and √W ∂x at every `stride`-th wave."""
    reach, cycle = spectra.shape[1] // 2, np.float32(2 * np.pi)
    for n in range(len(pairs)):
        data, own, flat = (
            values[pairs[n, 0]],
            weights[pairs[n, 0]],
            spectra[pairs[n, 1]].reshape(-1),
        )
        due = 0
        for start in range(0, len(waves) // 3, BLOCK):
            end = min(start + BLOCK, len(waves) // 3)
            part = waves[3 * start : 3 * end]
            locate_block(part, data[2 * start : 2 * end], turns[n], shifts[n], reach, block, cells)
            _gather(flat, reach, cells[: end - start], corners)
            _add_block(part, own[start:end], block, corners, sums[n])
            while stride and due * stride < end:
                p, root = due * stride - start, np.sqrt(own[due * stride])
                sample = _sample(block, corners, p)
                for axis in range(3):
                    rate = root * cycle * block[SIGN + p] * part[3 * p + axis]
                    slopes[n, due, 0, axis] = root * sample[1 + axis]
                    slopes[n, due, 1, axis] = root * sample[5 + axis]
                    slopes[n, due, 0, 3 + axis] = -rate * sample[4]
                    slopes[n, due, 1, 3 + axis] = rate * sample[0]
                due += 1
