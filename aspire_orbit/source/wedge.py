"""The missing wedge of a single-axis tilt series."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import shell_means, wave_numbers, wave_vectors
from aspire_orbit.errors import InputError


@dataclass(frozen=True)
class Wedge:
    """Frequencies are measured up to `half_range` radians from the plane of the middle tilt."""

    beam: np.ndarray
    """The unit vector through the middle of the missing part."""
    across: np.ndarray
    """The unit vector at right angles to both the beam and the tilt axis."""
    half_range: float

    @classmethod
    def from_tilt_range(cls, lowest: float, highest: float) -> "Wedge":
        """Tilts in degrees about y. The tilt `θ` measures the plane through (cos θ, 0, sin θ)."""
        if not -90 <= lowest < highest <= 90:
            raise InputError(
                f"the tilt range must rise and lie within ±90°, not {lowest:g} to {highest:g}"
            )
        middle = np.radians(lowest + highest) / 2
        cos, sin = np.cos(middle), np.sin(middle)
        half_range = np.radians(highest - lowest) / 2
        return cls(np.array([-sin, 0, cos]), np.array([cos, 0, sin]), half_range)

    def has_range(self, tilt_range: tuple[float, float] | None) -> bool:
        other = tilt_range and Wedge.from_tilt_range(*tilt_range)
        return bool(
            other and np.allclose([*self.beam, self.half_range], [*other.beam, other.half_range])
        )

    def transfer(self, size: int) -> np.ndarray:
        """One where measured and zero where not, on the `rfftn` grid."""
        frame = np.array([self.beam, self.across], np.float32)
        height, width = abs(np.tensordot(frame, wave_vectors(size), 1))
        on_axis = np.hypot(height, width) < 0.5
        return ((np.arctan2(height, width) <= self.half_range + 1e-5) | on_axis).astype(np.float32)


def find_wedge(power: np.ndarray) -> Wedge | None:
    """The wedge, in any direction, that explains the gap in a mean power spectrum, if one does."""
    size, numbers = len(power), wave_numbers(len(power))
    levels = shell_means(power)
    shells = np.rint(numbers).astype(int).clip(max=size // 2)
    # Low shells are ruled by the molecule, and empty ones by a low-pass filter.
    used = (
        (numbers >= size / 8) & (numbers < size / 2 - 0.5) & (levels[shells] > 1e-5 * levels.max())
    )
    if used.sum() < 100:
        return None
    relative = power[used] / levels[shells[used]]
    low, high = np.quantile(relative, [0.02, 0.8])
    if low > 0.6 * high:
        return None
    missing = relative < low + 0.35 * (high - low)
    directions = wave_vectors(size)[:, used] / numbers[used]
    copies = np.where(directions[0] == 0, 1, 2)

    # Missing directions spread most along the beam and least across the wedge.
    scatter = (directions * copies * missing) @ directions.T
    across, _, beam = np.linalg.eigh(scatter)[1].T
    elevation = np.arctan2(abs(beam @ directions), abs(across @ directions))
    order = np.argsort(elevation)
    edge = np.cumsum(np.where(missing, -copies, copies)[order]).argmax()
    wedge = Wedge(beam, across, float(elevation[order][edge : edge + 2].mean()))
    predicted = wedge.transfer(size)[used] == 0
    return wedge if (predicted & missing).sum() > 0.6 * (predicted | missing).sum() else None
