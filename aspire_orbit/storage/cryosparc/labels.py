"""The fields of the slot `ctf` that RELION has too, with the factor that gives RELION's value."""

import math

from aspire_orbit.storage.star import labels

_DEGREES = math.degrees(1)
DEFOCUS = "ctf/df1_A"
CTF_OF_ROWS = {
    DEFOCUS: ("rlnDefocusU", 1.0),
    "ctf/df2_A": ("rlnDefocusV", 1.0),
    "ctf/df_angle_rad": ("rlnDefocusAngle", _DEGREES),
    "ctf/phase_shift_rad": ("rlnPhaseShift", _DEGREES),
    "ctf/bfactor": ("rlnCtfBfactor", 1.0),
}
MICROSCOPE = dict(
    zip(("ctf/accel_kv", "ctf/cs_mm", "ctf/amp_contrast"), labels.MICROSCOPE, strict=True)
)
