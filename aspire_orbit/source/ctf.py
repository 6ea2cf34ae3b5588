"""The contrast transfer function of a simulated microscope."""

import numpy as np


def contrast_transfer(frequencies: np.ndarray, defocus_um: float) -> np.ndarray:
    """At 300 kV, with a spherical aberration of 2.7 mm and 10% amplitude contrast."""
    wavelength, aberration = 0.019687, 2.7e7
    squared = wavelength * frequencies**2
    phase = np.pi * squared * (1e4 * defocus_um - aberration * wavelength * squared / 2)
    return np.sin(phase + np.arcsin(0.1)).astype(np.float32)
