"""Optics groups and exposures whose protein is dark where that of the others is bright."""

import numpy as np

from aspire_orbit.diagnosis.exposures import Exposure, Measured, measure
from aspire_orbit.diagnosis.findings import Diagnosis, Finding, Repair, listing
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.storage.lists.correction import Correction

_SIGNIFICANT = 5.0  # Standard errors.
_SAME_SHAPE = 0.7  # The least correlation of an inverted profile with the usual one's negative.
_SAME_STRENGTH = 0.4  # The least share of the usual contrast: junk is weak, not inverted.
_FEWEST_PARTICLES = 4


class _Profile:
    """The radial profile, in Fourier space, that the exposures share up to their signs."""

    def __init__(self, sample: list[Measured]) -> None:
        scatter = np.concatenate([each.profiles - each.profiles.mean(0) for each in sample])
        self._noise = scatter.std(0) + 1e-9
        means = np.array([each.profiles.mean(0) / self._noise for each in sample])
        roots = np.sqrt([len(each.profiles) for each in sample])
        self._shape = np.linalg.svd(roots[:, None] * means, full_matrices=False)[2][0]
        self._strength = np.median(abs(means @ self._shape))
        self._scatter = np.std(scatter / self._noise @ self._shape)

    def sign_of(self, profiles: np.ndarray) -> int:
        """1 or -1 if these particles clearly show the profile or its negative, else 0."""
        mean = profiles.mean(0) / self._noise
        strength, error = abs(mean @ self._shape), self._scatter / np.sqrt(len(profiles))
        misfit = max(mean @ mean - len(mean) / len(profiles), 0)  # Less the noise's share.
        least = max(
            _SIGNIFICANT * error, _SAME_STRENGTH * self._strength, _SAME_SHAPE * np.sqrt(misfit)
        )
        is_clear = len(profiles) >= _FEWEST_PARTICLES and strength > least
        return int(np.sign(mean @ self._shape)) * bool(is_clear)


def check_contrast(
    source: SubtomogramSource, exposures: list[Exposure], sample: list[Measured]
) -> tuple[SubtomogramSource, Diagnosis]:
    """The source with the dark particles inverted, if there are bright ones too."""
    if len(sample) < 2 or sum(len(each.profiles) for each in sample) < 2 * len(sample):
        return source, Diagnosis()
    profile = _Profile(sample)
    of_groups = {
        group: profile.sign_of(
            np.concatenate([m.profiles for m in sample if m.exposure.optics_group == group])
        )
        for group in {each.exposure.optics_group for each in sample}
    }
    seen = {*of_groups.values(), *(profile.sign_of(each.profiles) for each in sample)} - {0}
    if not seen:
        return source, Diagnosis(untested=["The contrast: the particles are too faint."])
    if len(seen) == 1:
        return source, Diagnosis(confirmed=["All particles have the same contrast."])

    own = {m.exposure: profile.sign_of(m.profiles) for m in measure(source, exposures)}
    for group in {each.optics_group for each in exposures}:
        clear = {sign for each, sign in own.items() if each.optics_group == group} - {0}
        # A faint exposure follows its optics group, unless that is mixed.
        of_groups[group] = sum(clear) if clear else of_groups.get(group, 0)
    signs = {each: own.get(each) or of_groups[each.optics_group] for each in exposures}
    camps = [[each for each in exposures if signs[each] == sign] for sign in (1, -1)]
    if not all(camps):
        return source, Diagnosis()
    dark = min(camps, key=lambda camp: _brightness(source, camp))
    names = _names(dark, exposures)
    finding = Finding(
        "contrast",
        f"The contrast of {listing(names)} is inverted: the protein is dark there, and bright in "
        "the rest.",
        "Repair: those particles are inverted, by an rlnCtfScalefactor of -1.",
        [Repair("contrast", name, "rlnCtfScalefactor", 1, -1) for name in names],
    )
    return source.corrected([(_positions(dark), Correction(inverts=True))]), Diagnosis([finding])


def _positions(exposures: list[Exposure]) -> np.ndarray:
    return np.sort(np.concatenate([each.positions for each in exposures]))


def _brightness(source: SubtomogramSource, exposures: list[Exposure]) -> float:
    """Of the protein as it is stored, in standard errors."""
    return source[_positions(exposures)].extent().contrast * source.contrast


def _names(chosen: list[Exposure], exposures: list[Exposure]) -> list[str]:
    """Whole optics groups by their number, and the rest by their own names."""
    split = {each.optics_group for each in set(exposures) - set(chosen)}
    whole = sorted({each.optics_group for each in chosen} - split)
    return [f"optics group {group}" for group in whole] + [
        each.name for each in chosen if each.optics_group in split
    ]
