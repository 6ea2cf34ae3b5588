"""A change to what a list says of the optics of some of its particles."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Correction:
    """It holds for every tilt of a particle. The defaults change nothing."""

    defocus_factor: float = 1.0
    defocus_offset: float = 0.0
    """In Å, added after the factor."""
    astigmatism: tuple[float, float] | None = None
    """Defocus U less V in Å, and the angle in radians, in place of the listed ones."""
    phase_shift_factor: float = 1.0
    phase_flipped: bool | None = None
    premultiplied: bool | None = None
    inverts: bool = False
    """Whether the contrast is the opposite of what the list says."""
