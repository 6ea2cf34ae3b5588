"""Point groups: finding their axes in a signal, and imposing them."""

import re
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.so3.bands import Bands
from aspire_orbit.so3.matching import best_rotation, local_maxima
from aspire_orbit.so3.wigner import mean_wigner_matrices, rotate_bands

_FIVEFOLD_TILT = np.degrees(np.arctan(2 / (1 + 5**0.5)))


def point_group(name: str) -> np.ndarray:
    """`(k, 3, 3)` rotations of Cn, Dn, T, O or I, with the axes where RELION has them."""
    name = name.strip().upper()
    if not re.fullmatch(r"[CD][1-9]\d?|[TOI]|I[1-4]", name):
        raise ValueError(
            f"unknown symmetry {name!r}: use Cn, Dn, T, O, I or I1 to I4, as in C4 or D2"
        )
    turn = Rotation.identity()
    if name == "T":  # A threefold axis along z, and a twofold one in the yz plane.
        turn = Rotation.align_vectors(
            [[0, 0, 1], [0, 2**0.5, 1]], [[1, 1, 1], [0, 0, 1]], [np.inf, 1]
        )[0]
    elif name[0] == "I":
        # I and I2 have twofold axes along x, y and z, and a fivefold one in the xz plane. I1 is
        # turned about y by a right angle, and I3 and I4 so that a fivefold axis lies along z.
        about_y = {"I1": 90, "I3": -_FIVEFOLD_TILT, "I4": _FIVEFOLD_TILT}.get(name, 0)
        turn, name = Rotation.from_euler("zy", [90, about_y], degrees=True), "I"
    return (turn * Rotation.create_group(name) * turn.inv()).as_matrix()


def maximal_subgroups(name: str) -> tuple[str, ...]:
    """The names of the largest groups within this one."""
    if name[0] in "TOI":
        return {"T": ("D2", "C3"), "O": ("T", "D4", "D3"), "I": ("T", "D5", "D3")}[name[0]]
    fold = int(name[1:])
    primes = [p for p in range(2, fold + 1) if fold % p == 0 and all(p % q for q in range(2, p))]
    smaller = [
        f"{name[0]}{fold // p}".replace("D1", "C2") if fold == p else f"{name[0]}{fold // p}"
        for p in primes
    ]
    return tuple(dict.fromkeys([f"C{fold}"] * (name[0] == "D") + smaller))


def embedding(subgroup: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A rotation Q for which Q H Qᵀ lies within G, for `(k, 3, 3)` rotations H and G."""

    def fits(frame: np.ndarray) -> bool:
        traces = np.einsum("aij,bij->ab", frame @ subgroup @ frame.T, group)
        return bool((traces.max(1) > 2.999).all())

    if fits(np.eye(3)):
        return np.eye(3)
    axes, targets = (Rotation.from_matrix(each).as_rotvec() for each in (subgroup, group))
    axes, targets = (each[np.linalg.norm(each, axis=1) > 0.01] for each in (axes, targets))
    # Two axes fix a frame, and a cyclic group has one. The sense of a half turn's axis is
    # arbitrary, so both are tried.
    across = np.linalg.norm(np.cross(axes[0], axes), axis=1)
    chosen = axes[[0, across.argmax()] if across.max() > 0.01 else [0]]
    for images in product(np.r_[targets, -targets], repeat=len(chosen)):
        if np.allclose(np.inner(images, images), np.inner(chosen, chosen), atol=1e-2):
            frame = Rotation.align_vectors(images, chosen)[0].as_matrix()
            if fits(frame):
                return frame
    raise ValueError("the first group is not a subgroup of the second")


def symmetrise(bands: Bands, group: np.ndarray) -> list[np.ndarray]:
    """The mean of a signal over the `(k, 3, 3)` rotations of a group."""
    projectors = mean_wigner_matrices(len(bands) - 1, group)
    return [
        (projector @ band).astype(band.dtype)
        for projector, band in zip(projectors, bands, strict=True)
    ]


def symmetry_frame(bands: Bands, group: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
    """The rotation after which `symmetrise` keeps the most of a signal.

    It is looked for near the `(8 m, 3, 3)` `starts`, or else everywhere.
    """
    # An orthonormal basis of the symmetric functions: band by band, far fewer than all.
    invariants = []
    for projector in mean_wigner_matrices(len(bands) - 1, group):
        values, vectors = np.linalg.eigh(projector)
        invariants.append(vectors[:, values > 0.5])

    def kept_power(rotations: np.ndarray) -> np.ndarray:
        turned = rotate_bands([band[..., None] for band in bands], rotations)
        parts = (np.tensordot(v.T, band, 1) for v, band in zip(invariants, turned, strict=True))
        return np.sum([np.sum(part**2, axis=(0, 1)) for part in parts], axis=0)

    rng = np.random.default_rng(0)
    rotations = Rotation.random(4000, rng).as_matrix() if starts is None else starts
    for spread in 0.15 * 0.6 ** np.arange(0 if starts is None else 4, 8 if starts is None else 6):
        best = rotations[np.argsort(-np.concatenate([*map(kept_power, np.split(rotations, 8))]))]
        nudges = Rotation.from_rotvec(rng.normal(0, spread, (20, 3)) * (np.arange(20) > 0)[:, None])
        rotations = (nudges.as_matrix()[:, None] @ best[:16]).reshape(-1, 3, 3)
    turned = [band[..., 0] for band in rotate_bands([b[..., None] for b in bands], rotations[:1])]
    return best_rotation(bands, symmetrise(turned, group))


def self_similarity(bands: Bands) -> float:
    """The largest correlation, band 0 aside, of a signal with itself turned by 25° or more."""
    shaped = [0 * bands[0], *bands[1:]]
    rotations, scores = local_maxima(shaped, shaped, 12)
    turned = Rotation.from_matrix(rotations).magnitude() > np.radians(25)
    return float(scores[turned].max(initial=0) / (sum(np.sum(band**2) for band in shaped) or 1))
