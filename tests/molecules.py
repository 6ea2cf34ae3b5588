"""Maps and signals that several tests share."""

import subprocess
import sys

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.phantom import phantom

TOMO = {"tilt_range": (-60, 60), "shift": 0.7, "coloured": True}
# Without -P, a command that starts in a clone imports that, and compiles its kernels once more.
COMMAND = [sys.executable, "-P", "-m", "aspire_orbit"]


def molecule(size=20, seed=0, symmetry=None):
    volume = phantom(size, seed)
    if symmetry is None:
        return volume
    group = Rotation.create_group(symmetry).as_matrix()
    return np.mean([pose_volume(volume, member, np.zeros(3)) for member in group], axis=0)


def cage(size=24, group="O"):
    """A hollow shell of beads, with the group's axes where RELION has them."""
    directions = np.array([[0.9, 0.35, 0.12], [0.75, 0.6, 0.3], [0.95, 0.1, 0.3]])
    beads = directions / np.linalg.norm(directions, axis=1)[:, None] * [[0.36], [0.33], [0.27]]
    points = size * (beads @ point_group(group)).reshape(-1, 3)
    x, y, z = np.exp(-0.5 * ((np.arange(size) - size // 2 - points.T[..., None]) / size * 28) ** 2)
    return np.einsum("bz,by,bx->zyx", z, y, x, optimize=True).astype(np.float32)


def blob(size=16, centre=(0, 0, 0)):
    z, y, x = np.indices((size,) * 3) / size - 0.5
    return np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2) / 0.015)


def one_orientation(rotation):
    return OrientationDistribution.from_rotations(rotation.as_matrix()[None], 6)


def random_rotations(n, seed=0):
    return Rotation.random(n, seed).as_matrix()


def random_signal(ell_max, shells, seed=0):
    return np.random.default_rng(seed).standard_normal(((ell_max + 1) ** 2, shells))


def degrees_between(first, second):
    return np.degrees(Rotation.from_matrix(first.swapaxes(-1, -2) @ second).magnitude())


def solved_once(method, moments):
    """The coefficients of `estimate_coef`, without its two more solutions for a warning."""
    solution = method(moments).core.solve(moments.core.estimates(), 0)
    return moments.core.coefficients_of(solution.signal)


def run_command(*arguments, **settings):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **settings
    )
