"""The checks of a list in their order. Each sees the repairs of those before it."""

import numpy as np

from aspire_orbit.diagnosis.contrast import check_contrast
from aspire_orbit.diagnosis.ctf_flags import check_ctf_flags, check_ctf_flags_by_poses
from aspire_orbit.diagnosis.defocus import check_defocus
from aspire_orbit.diagnosis.exposures import Measured, exposures_of, measure, sample_of
from aspire_orbit.diagnosis.findings import Diagnosis
from aspire_orbit.diagnosis.picks import check_picks
from aspire_orbit.source.files import SubtomogramSource

_TRUSTED = "Leave out --trust-list to have that repaired."
# The least size, and the pixel size in Å, to which large boxes are cropped. The first is often
# the grid of the run, and enough to confirm a list. The second suits a wrong pixel size too.
_RING_GRIDS = ((64, 3.5), (96, 3.0))


def diagnose(
    source: SubtomogramSource, trust_list: bool = False, tests_flags: bool = True
) -> tuple[SubtomogramSource, Diagnosis]:
    """The mended source, and what was found. A trusted list is checked too, but not changed."""
    if source.is_picks:
        return check_picks(source, repair=not trust_list)
    if not source.has_tilts:
        return source, Diagnosis()
    exposures = exposures_of(source)
    for grid in _RING_GRIDS:
        coarse = source.cropped_to(*grid)
        mended, diagnosis = check_defocus(coarse, exposures, sample := _sample(coarse))
        if diagnosis.confirmed or coarse is source:
            break
    if tests_flags and not diagnosis.standing:
        mended, of_flags = check_ctf_flags(mended, sample if mended is coarse else _sample(mended))
        diagnosis += of_flags
    mended, of_contrast = check_contrast(mended, exposures, sample)
    diagnosis += of_contrast
    if trust_list or mended is coarse:
        return source, diagnosis.unmended(_TRUSTED)
    return mended.on_grid(source.particles.grid), diagnosis


def diagnose_posed(
    source: SubtomogramSource,
    is_kept: np.ndarray,
    rotations: np.ndarray,
    shifts: np.ndarray,
    trust_list: bool = False,
) -> tuple[SubtomogramSource, Diagnosis]:
    """The same for the checks that need poses, of which there is one for each particle."""
    if not source.has_tilts:
        return source, Diagnosis()
    mended, diagnosis = check_ctf_flags_by_poses(
        source, _sample(source), is_kept, rotations, shifts
    )
    return (source, diagnosis.unmended(_TRUSTED)) if trust_list else (mended, diagnosis)


def _sample(source: SubtomogramSource) -> list[Measured]:
    return list(measure(source, sample_of(source, exposures_of(source))))
