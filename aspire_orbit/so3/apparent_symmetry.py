"""The point group that a signal seems to have, from its power by order about every axis."""

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.symmetry import point_group, symmetrise, symmetry_frame
from aspire_orbit.so3.wigner import rotate_bands

_DIRECTIONS_PER_SQUARED_BAND = 1.5  # Over half of the sphere: about two for each peak's width.
_REFINEMENTS = 3  # Each halves the error of an axis.
_SPINS = 120  # About a known axis, at which the rest of a group is looked for.
_LEAST_SIGNAL = 0.7  # However much noise is claimed, a symmetry must hold this share.
_LEAST_OFF_AXIS = 0.02  # Of the power. With less the signal is a cylinder, and has no fold.
_HIGHEST_FOLD = 24


def apparent_group(
    bands: Bands, threshold: float, noise: float = 0.0
) -> tuple[str, np.ndarray] | None:
    """The largest group that keeps `threshold` of a signal, and the rotation onto its axes.

    Band 0 does not count, nor what chance would keep. `noise` is the share of the power that is
    noise, which no symmetry holds.
    """
    scale = np.sqrt(sum(np.sum(band**2) for band in bands[1:])) or 1
    bands = [(band / scale * (len(band) > 1)).astype(np.float32) for band in bands]
    axes = _cyclic_axes(bands, threshold, noise)
    if not axes:
        return None
    fold = max(axes)
    candidates = [(name, n) for name, n in (("I", 5), ("O", 4), ("T", 3)) if {n, 3, 2} <= {*axes}]
    for name, n in [*candidates, *[(f"D{fold}", fold)] * (2 in axes)]:
        group = point_group(name)
        frame = symmetry_frame(bands, group, _frames_along(axes[n], group, n))
        turned = [band[..., 0] for band in rotate_bands([b[..., None] for b in bands], frame[None])]
        kept = _power(symmetrise(turned, group))
        # A dihedral group must also hold what its principal axis alone does.
        whole = 1.0 if name in "IOT" else _power(symmetrise(turned, point_group(f"C{fold}")))
        chance, own_noise = (
            (1 / len(group), noise) if name in "IOT" else (0.5, noise / fold / whole)
        )
        if _beyond_chance(kept / whole, chance) >= threshold * max(1 - own_noise, _LEAST_SIGNAL):
            return name, frame
    return f"C{fold}", _onto_z(axes[fold][None])[0]


def _cyclic_axes(bands: Bands, threshold: float, noise: float) -> dict[int, np.ndarray]:
    """For each fold that the signal has about some axis, the best such axis.

    What is the same all round an axis is left out, or a long molecule would have every fold.
    """
    ell_max = len(bands) - 1
    folds = np.arange(2, min(ell_max, _HIGHEST_FOLD) + 1)
    is_kept = np.arange(1, ell_max + 1) % folds[:, None] == 0

    def merits(axes: np.ndarray) -> np.ndarray:
        """`(folds, axes)`, one being what is needed."""
        powers = _power_by_order(bands, axes)[1:]
        off_axis = powers.sum(0)
        needed = threshold * np.maximum(1 - noise / (off_axis + 1e-30), _LEAST_SIGNAL)
        share = _beyond_chance(is_kept @ powers / (off_axis + 1e-30), 1 / folds[:, None])
        return share / needed * (off_axis > max(_LEAST_OFF_AXIS, 1.5 * noise))

    count = int(_DIRECTIONS_PER_SQUARED_BAND * ell_max**2) + 100
    z, azimuth = (np.arange(count) + 0.5) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    axes = np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    coarse, found = merits(axes), {}
    for row in np.flatnonzero(coarse.max(1) > 0.6):
        best, spread = axes[np.argsort(-coarse[row])[:3]], np.sqrt(2 * np.pi / count) / 2
        for step in range(_REFINEMENTS):
            near = (
                best[:, None] + (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * spread / 2**step
            ).reshape(-1, 3)
            near /= np.linalg.norm(near, axis=1, keepdims=True)
            values = merits(near)[row]
            best = near[[values.argmax()]]
        if values.max() >= 1:
            found[int(folds[row])] = best[0]
    return found


def _power_by_order(bands: Bands, axes: np.ndarray) -> np.ndarray:
    """`(L + 1, axes)` the power in the orders ±m about each axis."""
    powers = np.zeros((len(bands), len(axes)))
    for band, turned in enumerate(rotate_bands([b[..., None] for b in bands], _onto_z(axes))):
        own = np.einsum("msn,msn->mn", turned, turned)
        powers[: band + 1] += own[band:]
        powers[1 : band + 1] += own[:band][::-1]
    return powers


def _onto_z(axes: np.ndarray) -> np.ndarray:
    """`(n, 3, 3)` rotations that take `(n, 3)` unit vectors to the z axis."""
    x, y, z = axes.T
    return Rotation.from_euler("YZ", np.c_[np.arccos(z.clip(-1, 1)), np.arctan2(y, -x)]).as_matrix()


def _frames_along(axis: np.ndarray, group: np.ndarray, fold: int) -> np.ndarray:
    """`(m, 3, 3)` rotations that put an axis, either way up, on a group's axis of this fold."""
    turns = Rotation.from_matrix(group).as_rotvec()
    own = turns[abs(np.linalg.norm(turns, axis=1) - 2 * np.pi / fold).argmin()]
    spins = Rotation.from_rotvec(np.outer(np.arange(_SPINS) / _SPINS, [0, 0, 2 * np.pi / fold]))
    back = _onto_z(own[None] / np.linalg.norm(own))[0].T
    return (back @ spins.as_matrix()[:, None] @ _onto_z(np.array([axis, -axis]))).reshape(-1, 3, 3)


def _power(bands: Bands) -> float:
    return float(sum(np.sum(band**2) for band in bands))


def _beyond_chance(share: np.ndarray | float, chance: np.ndarray | float) -> np.ndarray:
    return np.asarray((share - chance) / (1 - chance))
