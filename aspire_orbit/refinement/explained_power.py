"""How much of a particle the other half set's map explains. Only the true map explains it all."""

import numpy as np

from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import shift_volumes
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.mask import without_sphere
from aspire_orbit.refinement.posed_members import posed_batches, shuffled_members
from aspire_orbit.refinement.run import RefinedModel, Refinement


def explained_share(refinement: Refinement, refined: RefinedModel, k: int) -> float:
    """Of the power that a spherical average leaves in class `k`'s particles, in the search's
    shells.

    Noise is never explained, so this is near zero for all but nearly noise-free particles.
    """
    source, maps = refinement.source, refined.classes[k]
    members = shuffled_members(refined, k)
    if len(members) < tuning.MIN_SCATTER_SAMPLE:
        return 0.0
    volumes = np.concatenate([maps.half_maps, maps.half_maps - without_sphere(maps.half_maps)])
    volumes = shift_volumes(volumes, -maps.centre * source.L)
    lattice = Lattice(source.L, refined.model.basis.resolution)
    spectra = np.array([lattice.spectrum_of(each) for each in volumes])
    chosen, left = members[: tuning.EXPLAINED_SAMPLE], np.zeros(2)
    for posed in posed_batches(refinement, refined, k, chosen, lattice, spectra):
        batch = posed.observations
        total = np.sum(abs(batch.values) ** 2 / (batch.weights + 1e-30), axis=1)
        for i in range(2):  # The map, then its spherical average, each at its best scale.
            matches, powers = posed.matches_and_powers(i)
            left[i] += np.sum(total - matches.clip(0) ** 2 / (powers + 1e-30))
    return float(1 - left[0] / left[1]) if left[1] > 0 else 0.0
