"""The FSCs of two unfiltered half maps: unmasked, masked and corrected, and by direction."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import from_fourier, to_fourier, wave_numbers
from aspire_orbit.validation.cones import ConeFscs, FourierCells, WorstDirection

# As in relion_postprocess: the unmasked FSC below which the phases are randomised, and how many
# shells from there on are left uncorrected, as the mask smears the step over them.
_RANDOMISED_BELOW, _SMEARED_SHELLS = 0.8, 2


@dataclass(frozen=True)
class FscCurves:
    """Each curve is `(L // 2 + 1,)`, by shell."""

    unmasked: np.ndarray
    corrected: np.ndarray
    """The masked FSC, less the correlation that the mask adds (Chen et al., 2013)."""
    along_axes: np.ndarray
    """Three curves: the masked FSC in the cones about x, y and z."""
    worst: WorstDirection | None
    """None if no direction falls short of the whole map by more than chance."""

    @classmethod
    def of(cls, halves: np.ndarray, mask: np.ndarray, group: np.ndarray) -> "FscCurves":
        """From `(2, L, L, L)` half maps, which have the symmetry of the `(G, 3, 3)` `group`."""
        # Any grey scale must fit single precision when it is squared.
        halves = (halves / (abs(halves).max() or 1)).astype(np.float32)
        cells, mask = FourierCells(len(mask)), mask.astype(np.float32)
        spectra = to_fourier(halves)
        unmasked = cells.fsc(spectra)
        cones = ConeFscs.of(cells, to_fourier(halves * mask), mask, group)
        corrected = cones.whole.copy()
        if len(low := np.flatnonzero(unmasked < _RANDOMISED_BELOW)):
            randomised = from_fourier(_with_random_phases(spectra, low[0]))
            shells = slice(low[0] + _SMEARED_SHELLS, None)
            of_mask = cells.fsc(to_fourier(randomised * mask))[shells]
            corrected[shells] = (corrected[shells] - of_mask) / (1 - of_mask).clip(1e-6)
        return cls(unmasked, corrected.clip(-1, 1), cones.along(np.eye(3)), cones.worst())


def _with_random_phases(spectra: np.ndarray, shell: int) -> np.ndarray:
    """From this shell on. The seed is fixed, so that the same half maps give the same curve."""
    angles = 2 * np.pi * np.random.default_rng(0).random(spectra.shape, np.float32)
    is_random = wave_numbers(spectra.shape[1]) >= shell
    return np.where(is_random, spectra * (np.cos(angles) + 1j * np.sin(angles)), spectra)
