"""Local searches of angles and shifts by Gauss-Newton steps, against a map of any resolution."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.lattice import locate, unit_phase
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
        sums, slopes = np.empty((len(pairs), 8)), np.empty((len(pairs), count, 2, 6), np.float32)
        samples = batch.waves[: self.count], batch.values.view(np.float32), batch.weights
        poses = np.ascontiguousarray(pairs), turns, shifts.astype(np.float32)
        _accumulate(self.spectra, *samples, *poses, stride, sums, slopes)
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
def _interpolate(
    flat: np.ndarray, at: np.uint64, row: np.uint64, plane: np.uint64, x: float, y: float, z: float
) -> tuple[float, ...]:
    """A channel's value inside a cell, and its slopes along x, y and z."""
    two = np.uint64(2)
    a, b, c, d = flat[at], flat[at + row], flat[at + plane], flat[at + plane + row]
    da, db = flat[at + two] - a, flat[at + row + two] - b
    dc, dd = flat[at + plane + two] - c, flat[at + plane + row + two] - d
    a, b, c, d = a + x * da, b + x * db, c + x * dc, d + x * dd
    low, high = a + y * (b - a), c + y * (d - c)
    slope_low, slope_high = da + y * (db - da), dc + y * (dd - dc)
    along_y = b - a + z * (d - c - b + a)
    return low + z * (high - low), slope_low + z * (slope_high - slope_low), along_y, high - low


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
) -> None:
    """The log-likelihood, its gradient and Σ W |x|²; and √W ∂x at some waves, if there is room."""
    reach, cycle = np.float32(spectra.shape[1] // 2), np.float32(2 * np.pi)
    row, plane = np.uint64(2 * spectra.shape[3]), np.uint64(2 * spectra.shape[2] * spectra.shape[3])
    for n in range(len(pairs)):
        data, own, flat = (
            values[pairs[n, 0]],
            weights[pairs[n, 0]],
            spectra[pairs[n, 1]].reshape(-1),
        )
        turn, shift = turns[n], shifts[n]
        score = energy = g0 = g1 = g2 = g3 = g4 = g5 = np.float32(0)
        due = 0 if slopes.shape[1] else -1
        for p in range(len(waves)):
            kx, ky, kz, weight = waves[p, 0], waves[p, 1], waves[p, 2], own[p]
            x, y, z, sign = locate(turn, kx, ky, kz)
            cos, sin = unit_phase(kx * shift[0] + ky * shift[1] + kz * shift[2])
            data_re = data[2 * p] * cos + data[2 * p + 1] * sin
            data_im = sign * (data[2 * p + 1] * cos - data[2 * p] * sin)
            i, j, k = np.int32(x), np.int32(y + reach), np.int32(z + reach)
            u, v, w = x - np.float32(i), y + reach - np.float32(j), z + reach - np.float32(k)
            at = np.uint64(k) * plane + np.uint64(j) * row + np.uint64(2 * i)
            re, re_x, re_y, re_z = _interpolate(flat, at, row, plane, u, v, w)
            im, im_x, im_y, im_z = _interpolate(flat, at + np.uint64(1), row, plane, u, v, w)
            left_re, left_im = data_re - weight * re, data_im - weight * im
            score += (data_re + left_re) * re + (data_im + left_im) * im
            energy += weight * (re * re + im * im)
            pull_x, pull_y = left_re * re_x + left_im * im_x, left_re * re_y + left_im * im_y
            pull_z, phase = left_re * re_z + left_im * im_z, sign * (left_im * re - left_re * im)
            g0 += pull_y * z - pull_z * y
            g1 += pull_z * x - pull_x * z
            g2 += pull_x * y - pull_y * x
            g3, g4, g5 = g3 + phase * kx, g4 + phase * ky, g5 + phase * kz
            if p == due:
                due += stride
                out, root = slopes[n, p // stride], np.sqrt(weight)
                out[0, 0], out[1, 0] = root * (re_y * z - re_z * y), root * (im_y * z - im_z * y)
                out[0, 1], out[1, 1] = root * (re_z * x - re_x * z), root * (im_z * x - im_x * z)
                out[0, 2], out[1, 2] = root * (re_x * y - re_y * x), root * (im_x * y - im_y * x)
                for axis in range(3):
                    rate = root * cycle * sign * waves[p, axis]
                    out[0, 3 + axis], out[1, 3 + axis] = -rate * im, rate * re
        sums[n, 0], sums[n, 1], sums[n, 2], sums[n, 3] = score, 2 * g0, 2 * g1, 2 * g2
        sums[n, 7] = energy
        sums[n, 4], sums[n, 5], sums[n, 6] = 2 * cycle * g3, 2 * cycle * g4, 2 * cycle * g5
