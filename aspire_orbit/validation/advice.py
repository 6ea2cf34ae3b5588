"""The limits and the words that the verdicts on refined maps and on moment maps share."""

from aspire_orbit.validation.causes import Cause, Doubt

RELIABLE_CORRELATION = 0.9  # Midway between a wrong map, under 0.85, and a good one, over 0.95.
SYMMETRY_LOSS = 0.8
"""The share of the signal that an imposed symmetry must keep."""
GAPS = 0.9
"""The share of directions in Fourier space below which a map is called smeared."""

DARK_PROTEIN = Doubt(
    Cause.DARK_PROTEIN,
    "The protein is dark, so the map has inverted contrast. Run again with --invert "
    "(or without it, if it was given).",
)
NO_SIGNAL = Doubt(
    Cause.NO_SIGNAL,
    "No signal: the two half sets have nothing in common, so this map is noise. Check that "
    "the boxes are centred on particles, or add many more.",
)


def symmetry_misfit(symmetry: str, fit: float) -> Doubt:
    return Doubt(
        Cause.WRONG_SYMMETRY,
        f"The symmetry {symmetry} does not fit the particles: imposing it loses "
        f"{1 - fit:.0%} of the signal. Run again without --symmetry.",
    )


def unmeasured(measured: float) -> Doubt:
    return Doubt(
        Cause.MISSING_DIRECTIONS,
        "The orientations are too alike to fill Fourier space (preferred orientation): about "
        f"{1 - measured:.0%} of the directions were hardly measured, so the map is smeared along "
        "them. Add particles that lie in other orientations.",
    )
