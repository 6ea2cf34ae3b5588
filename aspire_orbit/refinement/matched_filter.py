"""The scatter of the particles' matched-filter scores, which tells a molecule from picked noise.

A real particle's score is its signal plus noise, so the scores scatter at least as much as the
noise does. A template picker that finds no molecule keeps the highest peaks of the noise, and such
extreme values lie far closer together. Their average still looks like the template, in both half
sets and at every resolution, so no FSC can tell.
"""

from collections.abc import Iterator

import numpy as np

from aspire_orbit.basis.grids import radial_function, shell_means, to_fourier
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.local_search import PoseOptimiser
from aspire_orbit.refinement.mask import without_sphere
from aspire_orbit.refinement.run import RefinedModel, Refinement


def score_scatter(refinement: Refinement, refined: RefinedModel, k: int) -> float | None:
    """The standard deviation of the scores of class `k`'s particles, over that of the noise.

    Each is matched with the other half set's map: whole, and less its spherical average, which
    shows orientations that were fitted to noise round a real blob. The smaller scatter counts.
    It is None if the scores are higher than any peak of noise, or if there are too few particles.
    """
    scatter, scores = None, np.zeros((2, 0))
    for more, noise in _scores(refinement, refined, k):
        scores = np.hstack([scores, more])
        if scores.shape[1] < tuning.MIN_SCATTER_SAMPLE:
            continue
        could_be_noise = scores.mean(1) / noise < tuning.HIGHEST_NOISE_PEAK
        if not could_be_noise.any():
            return None
        scatter = float(np.min(scores.std(1, ddof=1) / noise, where=could_be_noise, initial=np.inf))
        if abs(scatter - tuning.MIN_SCATTER) > 3 * scatter / np.sqrt(2 * scores.shape[1]):
            break  # Three standard errors: more particles would not change the answer.
    return scatter


def _scores(
    refinement: Refinement, refined: RefinedModel, k: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For one sample of the members after another: `(2, n)` scores, and the `(2,)` true noise."""
    poses, maps, source, size = (
        refined.poses,
        refined.classes[k],
        refinement.source,
        refinement.source.L,
    )
    is_member = refined.model.class_probabilities(poses.log_likelihoods, poses.junk)[:, k] > 0.5
    members = np.random.default_rng(0).permutation(np.flatnonzero(is_member))
    volumes = [*maps.half_maps, *without_sphere(maps.half_maps)]
    a, b, c, d = to_fourier(np.array(volumes))
    powers = [shell_means((u * v.conj()).real).clip(0) for u, v in ((a, b), (c, d))]
    if maps.centre.any():
        volumes = [pose_volume(each, np.eye(3), -maps.centre * size) for each in volumes]
    lattice = Lattice(size, size / 2)
    spectra = np.array([lattice.spectrum_of(each) for each in volumes])
    step, most = tuning.SCATTER_SAMPLES
    for start in range(0, min(len(members), most), step):
        chosen, scores, noise = source.by_tomogram(members[start : start + step]), [], []
        for batch in refinement.observer.observe(source[chosen], lattice.radius):
            rows = chosen[batch.positions]
            if refinement.priors.shifts is not None:
                batch = batch.recentred(refinement.priors.shifts[rows])
            best = rows, k, poses.log_masses[rows, k].argmax(1)
            optimiser = PoseOptimiser(spectra, lattice.scale, batch, len(batch.waves), 1.0)
            pairs = np.c_[np.arange(len(rows)), 1 - source.halves[rows]]
            pose = poses.rotations[best], poses.shifts[best]
            scores.append(
                [optimiser.matched_filter(pairs + np.array([0, i]), *pose) for i in (0, 2)]
            )
            weights = batch.weights.mean(0)
            noise.append([_true_noise(weights, radial_function(p, batch.numbers)) for p in powers])
        if scores:
            yield np.hstack(scores), np.mean(noise, axis=0)


def _true_noise(weights: np.ndarray, power: np.ndarray) -> float:
    """The standard deviation of a score's noise, given W and the map's power at each sample.

    It is less than one for strong particles. Their own power is a part of the measured noise, and
    normalising each of them takes out a part of what differs between them.
    """
    shares = (weights * power).clip(0, 0.9)
    noise_share = 1 - np.average(shares, weights=shares + 1e-30)
    return float(np.sqrt(noise_share) * (1 - np.average(shares, weights=weights)))
