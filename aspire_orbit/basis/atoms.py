"""The density of atoms on a grid."""

import numpy as np
from scipy import fft

from aspire_orbit.basis.grids import from_fourier, wave_numbers
from aspire_orbit.basis.posing import NufftPlan

# Of each atom's Gaussian. In voxels it keeps the cut at Nyquist from ringing, and in Å it is an
# atom's own width.
_BLUR_VOXELS, _BLUR_ANGSTROM = 0.7, 0.6


def atom_density(
    offsets: np.ndarray, weights: np.ndarray, size: int, pixel_size: float
) -> np.ndarray:
    """`(size, size, size)` from atoms at `(n, 3)` Å from the centre, without aliasing.

    Atoms outside the box are left out.
    """
    phases = 2 * np.pi * offsets / (size * pixel_size)
    inside = (abs(phases) < np.pi).all(1)
    points = [np.ascontiguousarray(phases[inside, axis], np.float32) for axis in (2, 1, 0)]
    centred = NufftPlan(1, size, eps=1e-4, isign=-1).transform(points, weights[inside])
    frequencies = wave_numbers(size) / size
    blur = max(_BLUR_VOXELS, _BLUR_ANGSTROM / pixel_size)
    envelope = np.exp(-2 * (np.pi * blur * frequencies) ** 2) * (frequencies < 0.5)
    return from_fourier(fft.ifftshift(centred)[..., : size // 2 + 1] * envelope).astype(np.float32)
