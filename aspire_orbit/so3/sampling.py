"""Random rotations from the paper's distributions."""

import numpy as np
from scipy.spatial.transform import Rotation

_DEFAULTS = {"gaussian": 1.0, "restricted": 1.0, "inplane": 0.4, "axial": 0.4, "uniform": 0.0}

# Preferred views as (x, y, z), and the share of the particles near each.
_VIEWS = np.array([[0.1, 0.3, 0.95], [0.85, -0.4, 0.35], [-0.5, -0.75, -0.1]])
_SHARES = [0.45, 0.35, 0.2]  # Of the preferred views: unequal, so that no symmetry hides a band.


def sample_rotations(distribution: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """`(n, 3, 3)` rotations that take the map to each particle.

    - `gaussian:τ`: independent Euler angles with standard deviation τ radians.
    - `restricted:η`: both turns about z uniform on [0, η π), the tilt as for uniform rotations.
    - `inplane:s`: three preferred views of spread s, then a free spin about the box's z axis.
    - `axial:s`: the inverse of that, so the free spin is about the molecule's own z axis.
    - `uniform`.
    """
    kind, _, text = distribution.partition(":")
    try:
        parameter = float(text or _DEFAULTS[kind])
    except (KeyError, ValueError):
        parameter = np.nan
    if kind not in _DEFAULTS or not 0 <= parameter < np.inf:
        raise ValueError(
            f"unknown rotations {distribution!r}: "
            "use gaussian[:τ], restricted[:η], inplane, axial or uniform"
        )
    if kind == "gaussian":
        angles = rng.normal(0, parameter, (n, 3))
    elif kind in ("restricted", "uniform"):
        angles = rng.uniform(0, np.pi * (2 if kind == "uniform" else parameter), (n, 3))
        angles[:, 1] = np.arccos(rng.uniform(-1, 1, n))
    else:
        x, y, z = rng.normal(rng.choice(_VIEWS, n, p=_SHARES), parameter).T
        angles = np.c_[
            rng.uniform(0, 2 * np.pi, n), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        ]
    rotations = Rotation.from_euler("ZYZ", angles)
    return (rotations.inv() if kind == "axial" else rotations).as_matrix()
