"""RELION's Euler angles, origins and priors as matrices and vectors."""

import warnings as python_warnings
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from aspire_orbit.storage.star import labels
from aspire_orbit.storage.star.rows import Rows

POSE_LABELS = (
    *labels.ANGLES,
    *labels.TURNS,
    *labels.AXIS_PRIORS,
    *labels.ORIGINS,
    *labels.PIXEL_ORIGINS,
)
# RELION's sphere and filament pickers start at the angles (0, 90, 0), which take z to -x.
_PICKER_AXIS = np.array([-1.0, 0.0, 0.0])
_ALIKE = 1e-6


def euler_matrices(angles_deg: np.ndarray) -> np.ndarray:
    """(n, 3, 3) the matrices (Rz(rot) Ry(tilt) Rz(psi))ᵀ of (n, 3) angles."""
    # Written out, as SciPy takes seconds for a million.
    radians = np.radians(angles_deg).T
    (ca, cb, cg), (sa, sb, sg) = np.cos(radians), np.sin(radians)
    entries = [
        *(cg * cb * ca - sg * sa, cg * cb * sa + sg * ca, -cg * sb),
        *(-sg * cb * ca - cg * sa, -sg * cb * sa + cg * ca, sg * sb),
        *(sb * ca, sb * sa, cb),
    ]
    return np.stack(entries, axis=1).reshape(-1, 3, 3)


def relion_angles_deg(matrices: np.ndarray) -> np.ndarray:
    """(n, 3) RELION's rot, tilt and psi in degrees: the inverse of `euler_matrices`."""
    if not len(matrices):
        return np.empty((0, 3))
    with python_warnings.catch_warnings():
        python_warnings.filterwarnings("ignore", "Gimbal lock")  # the rotation is still right
        return Rotation.from_matrix(np.array(matrices, float)).inv().as_euler("ZYZ", degrees=True)


def turned(matrices: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
    """(n, 3) each vector times its matrix. No matrices stand for the identity."""
    return vectors if matrices is None else np.einsum("nij,nj->ni", matrices, vectors)


@dataclass(frozen=True)
class ListedPoses:
    """The poses of a list, in the frame of its S. None stands for absent or all zero."""

    turns: np.ndarray | None  # (n, 3, 3) S
    rotations: np.ndarray | None  # (n, 3, 3) A
    origins: np.ndarray  # (n, 3) Å
    axes: np.ndarray | None  # (n, 3) where the priors put the map's z axis
    has_bad_angles: bool = False

    def in_box(self) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None]:
        """Rotations, shifts and normals for boxes that were turned by S when they were cut."""
        rotations = self.rotations
        if rotations is None and self.turns is not None and not self.has_bad_angles:
            rotations = np.tile(np.eye(3), (len(self.origins), 1, 1))
        return rotations, self.origins, _unless_alike(self.axes)

    def in_tomogram(self) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None]:
        """Rotations S A, shifts S t and normals, in the tomogram's frame."""
        rotations, origins, axes = self.in_box()[0], self.origins, self.axes
        if self.turns is None:
            return rotations, origins, _unless_alike(axes)
        if axes is None:
            # With no angles of its own, a particle's whole pose is S.
            is_whole_pose = self.rotations is None and not self.has_bad_angles
            axes = np.broadcast_to(np.eye(3)[2] if is_whole_pose else _PICKER_AXIS, origins.shape)
        return (
            None if rotations is None else self.turns @ rotations,
            turned(self.turns, origins),
            _unless_alike(turned(self.turns, axes)),
        )


def read_poses(
    rows: Rows, origin_pixel: float | np.ndarray, name: str, warnings: list[str]
) -> ListedPoses:
    """The poses of `rows`. Origins in pixels are multiplied by `origin_pixel`, in Å."""
    rows.load(POSE_LABELS)

    def columns(wanted: tuple[str, ...]) -> np.ndarray:
        return np.stack([rows.lenient(label, 0) for label in wanted], axis=1)

    def or_zero(wanted: tuple[str, ...]) -> np.ndarray:
        if (gaps := np.isnan(found := columns(wanted)).any(1)).any():
            warnings.append(
                f"{gaps.sum():,} rows of {name} lack a number for {wanted[0]} or a related column, "
                f"first row {gaps.argmax() + 1}. It is taken as 0."
            )
        return np.nan_to_num(found)

    angles = columns(labels.ANGLES)
    if has_bad_angles := bool((gaps := np.isnan(angles).any(1)).any()):
        warnings.append(f"Row {gaps.argmax() + 1} of {name} lacks an angle, so none are used.")
    has_angles = labels.ANGLES[1] in rows and not has_bad_angles
    if any(label in rows for label in labels.ORIGINS):
        origins = or_zero(labels.ORIGINS)
    else:
        origins = or_zero(labels.PIXEL_ORIGINS) * np.reshape(origin_pixel, (-1, 1))
    axes = None
    if rows.has(labels.AXIS_PRIORS) and not np.isnan(priors := columns(labels.AXIS_PRIORS)).any():
        axes = euler_matrices(np.pad(priors, ((0, 0), (1, 0))))[:, :, 2]
    rotations = _unless_identity(angles) if has_angles else None
    turns = _unless_identity(or_zero(labels.TURNS))
    return ListedPoses(turns, rotations, origins, axes, has_bad_angles)


def _unless_identity(angles_deg: np.ndarray) -> np.ndarray | None:
    if not angles_deg.any():
        return None
    matrices = euler_matrices(angles_deg)
    return matrices if abs(matrices - np.eye(3)).max() > _ALIKE else None


def _unless_alike(axes: np.ndarray | None) -> np.ndarray | None:
    return axes if axes is not None and np.ptp(axes, axis=0).max() > _ALIKE else None
