"""The images of one particle, with the geometry and optics of each."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Tilts:
    """All T frames of a tilt series, or one image.

    Image i shows the plane Pᵢᵀ (kx, ky, 0) of the box's transform. A hidden frame is zero, and so
    is its `scale`.
    """

    images: (
        np.ndarray
    )  # (T, N, N) float32, negated if the list says that their contrast is inverted
    projections: np.ndarray  # (T, 3, 3) P
    defocus_u: np.ndarray  # (T,) Å, positive for underfocus
    defocus_v: np.ndarray  # (T,) Å
    defocus_angle: np.ndarray  # (T,) radians
    depth: np.ndarray  # (T,) Å to add to the defocus, if the file's hand is right
    phase_shift: np.ndarray  # (T,) radians
    scale: np.ndarray  # (T,) never negative
    dose: np.ndarray  # (T,) electrons per Å²; zero where `b_factor` applies instead
    b_factor: np.ndarray  # (T,) Å², for a weight of exp(-b k² / 4)
    voltage: float  # kV
    spherical_aberration: float  # mm
    amplitude_contrast: float
    has_ctf: bool
    phase_flipped: bool
    premultiplied: bool = False
