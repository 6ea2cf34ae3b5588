"""What a run found for the particles that it posed."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class FoundPoses:
    """Poses in the box's frame, with particle(r) = map(Eᵀ (r + t))."""

    indices: np.ndarray  # (m,) into the list
    rotations: np.ndarray  # (m, 3, 3) E
    shifts: np.ndarray  # (m, 3) t in Å, as x, y, z
    halves: np.ndarray  # (m,) 0 or 1
    confidence: np.ndarray  # (m,)
    classes: np.ndarray | None = None  # (m,) from 1
    keeps_frame: bool = False  # whether the map is in the frame of the list's own angles
    scores: np.ndarray | None = None  # (m,) the log odds of being a particle

    def checked(self) -> "FoundPoses":
        """The same as arrays of the stated shapes. What no list can hold is a `ValueError`."""
        count = len(self.indices)
        rotations = np.asarray(self.rotations, float).reshape(count, 3, 3)
        shifts = np.asarray(self.shifts, float).reshape(count, 3)
        confidence = np.asarray(self.confidence, float).reshape(count)
        classes = None if self.classes is None else np.asarray(self.classes, int).reshape(count)
        if not all(np.isfinite(values).all() for values in (rotations, shifts, confidence)):
            raise ValueError("Rotations, shifts and confidences must be finite.")
        if not np.allclose(np.linalg.det(rotations), 1, atol=0.01):
            raise ValueError("Rotations must have a determinant of 1.")
        if classes is not None and (classes < 1).any():
            raise ValueError("Classes are counted from 1.")
        return replace(
            self,
            indices=np.asarray(self.indices, int),
            rotations=rotations,
            shifts=shifts,
            halves=checked_halves(self.halves, count),
            confidence=confidence,
            classes=classes,
            scores=None if self.scores is None else np.asarray(self.scores, float).reshape(count),
        )


def checked_halves(halves: object, count: int) -> np.ndarray:
    """(count,) integers, which must be 0 or 1."""
    if not np.isin(np.asarray(halves), (0, 1)).all():
        raise ValueError("Halves must be 0 or 1.")
    return np.asarray(halves, int).reshape(count)
