"""The scatter of the particles' matched-filter scores, which tells a molecule from picked noise.

A real particle's score is its signal plus noise, so the scores scatter at least as much as the
noise does. A template picker that finds no molecule keeps the highest peaks of the noise, and such
extreme values lie far closer together. Their average still looks like the template, in both half
sets and at every resolution, so no FSC can tell.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import pose_volume, shift_volumes
from aspire_orbit.likelihood.maps import shape_snr
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.half_maps import ClassMaps
from aspire_orbit.refinement.mask import without_sphere
from aspire_orbit.refinement.posed_members import posed_batches, shuffled_members
from aspire_orbit.refinement.run import RefinedModel, Refinement
from aspire_orbit.workers import Map

_ANY_TURN = Rotation.from_rotvec([0.9, 0.5, 0.7]).as_matrix()  # No point group holds it.
_TEMPLATES = 4  # The map, its shape, the decoy, and the map plus the decoy.


def score_scatter(refinement: Refinement, refined: RefinedModel, k: int) -> float | None:
    """The standard deviation of the scores of class `k`'s particles, over that of the noise.

    Each is matched with the other half set's map: whole, and less its spherical average, which
    shows orientations that were fitted to noise round a real blob. The smaller scatter counts.
    It is None if the scores are higher than any peak of noise, or if there are too few particles.
    """
    if shape_snr(refined.model.basis, refined.model.maps[k]) > 1.5 * tuning.HIGHEST_NOISE_PEAK**2:
        return None  # The search's shells alone say so, with a margin for the map's own noise.
    scatter, scores = None, np.zeros((3, 0))
    for more in _scores(refinement, refined, k):
        scores = np.hstack([scores, more])
        if scores.shape[1] < tuning.MIN_SCATTER_SAMPLE:
            continue
        in_noise = scores[:2] / scores[2].std(ddof=1)
        could_be_noise = in_noise.mean(1) < tuning.HIGHEST_NOISE_PEAK
        if not could_be_noise.any():
            return None
        scatter = float(in_noise[could_be_noise].std(1, ddof=1).min())
        if abs(scatter - tuning.MIN_SCATTER) > 3 * scatter / np.sqrt(scores.shape[1]):
            break  # Three standard errors: more particles would not change the answer.
    return scatter


def _scores(refinement: Refinement, refined: RefinedModel, k: int) -> Iterator[np.ndarray]:
    """`(3, n)` for one sample of the members after another: the two scores, and one of noise.

    The last matches what the map leaves of a particle with a decoy, the map's shape in another
    orientation. The measured noise would not do, as it includes the particles' own power.
    """
    source, members = refinement.source, shuffled_members(refined, k)
    lattice = Lattice(source.L, source.L / 2)
    with refinement.workers.shared() as parallel_map:
        templates = _templates(refined.classes[k], parallel_map)
        spectra = np.empty((len(templates), *lattice.zeros(2).shape), np.float32)
        for i, spectrum in enumerate(parallel_map(lattice.spectrum_of, templates)):
            spectra[i] = spectrum
    step, most = tuning.SCATTER_SAMPLES
    for start in range(0, min(len(members), most), step):
        chosen, found = members[start : start + step], [np.zeros((3, 0))]
        for posed in posed_batches(refinement, refined, k, chosen, lattice, spectra):
            matches, powers = np.stack([*map(posed.matches_and_powers, range(_TEMPLATES))], axis=1)
            matches[2] -= (powers[3] - powers[2] - powers[0]) / 2
            scores = matches[:3] * np.sqrt(2 / (powers[:3] + 1e-30))
            # Normalising a particle evens out as much of its score as that has of its power.
            waves = len(posed.observations.waves)
            scores[2] *= np.clip(1 - np.mean(scores[0] ** 2) / (2 * waves), 0.5, 1)
            found.append(scores)
        yield np.hstack(found)


def _templates(maps: ClassMaps, parallel_map: Map) -> list[np.ndarray]:
    """The `_TEMPLATES` of each half set, in the frame of the poses."""
    shapes = without_sphere(maps.half_maps)
    decoys = [*parallel_map(lambda each: pose_volume(each, _ANY_TURN, np.zeros(3)), shapes)]
    volumes = np.concatenate([maps.half_maps, shapes, decoys])
    if maps.centre.any():
        volumes = shift_volumes(volumes, -maps.centre * len(maps.map))
    return [*volumes, volumes[0] + volumes[4], volumes[1] + volumes[5]]
