"""Picks that miss their tomogram, and the likely cause."""

import numpy as np

from aspire_orbit.storage.files.streams import FileFault

_BINNINGS = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_FITS = 0.95  # The share of the picks that must lie inside, for a guess at the cause to hold.
_ENOUGH_TO_TELL = 20  # Fewer picks may lie in one corner by chance.
_LEAST_BINNING = 1.5
_CHANCE = 1e-4  # That evenly spread picks all lie in the corner, below which it is worth a warning.
_CORNER = 0.505  # Of each side. Picks that reach no further were likely made at twice the binning.


def nearest_voxels(places: np.ndarray) -> np.ndarray:
    """(n, 3) whole voxels. Halves go up, also when a file's six decimals fall just short."""
    return np.floor(np.clip(places, -1e9, 1e9) + 0.5001).astype(int)


def are_inside(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(n,) whether each of the (n, 3) `places` is nearest to a voxel of its tomogram."""
    voxels = nearest_voxels(places)
    return np.all((voxels >= 0) & (voxels < sizes), axis=1)


def judge(
    places: np.ndarray, sizes: np.ndarray, binnings: np.ndarray, voxel: float, unit: str, name: str
) -> list[str]:
    """Warnings about `places`, in voxels, that were read as `unit`. Refuses if most are outside.

    `binnings` is `(n,)`: how many of the list's pixels make a voxel.
    """
    outside = int((~are_inside(places, sizes)).sum())
    if 2 * outside > len(places):
        reach = ", ".join(f"{value:.0f}" for value in places.max(0))
        size = " × ".join(f"{value:.0f}" for value in sizes.max(0))
        raise FileFault(
            f"has {outside:,} of its {len(places):,} picks outside their tomograms. "
            f"Read as {unit}, they reach voxel ({reach}) in tomograms of {size}. "
            f"{_cause(places, sizes, voxel)}"
        )
    found = []
    if outside:
        found.append(f"{outside:,} picks of {name} are outside their tomograms, and are left out.")
    reach_share = float((places / sizes).max())
    if reach_share > 0 and _may_be_voxels(places, sizes, binnings):
        binning = f"{binnings[0]:.4g}"
        found.append(
            f"The picks of {name} lie in one corner of their tomograms when read as {unit}. They "
            f"also fit as voxels of the tomograms, whose binning is {binning}. If they are "
            f"voxels, the boxes miss the particles: multiply the coordinates by {binning}."
        )
    elif len(places) >= _ENOUGH_TO_TELL and 0 < reach_share < _CORNER:
        found.append(
            f"All picks of {name} lie in one corner of their tomograms, within {reach_share:.0%} "
            f"of each side. They were read as {unit}. If they were made at a higher binning, "
            f"multiply them by the ratio, which is at most {1 / reach_share:.1f}."
        )
    return found


def _may_be_voxels(places: np.ndarray, sizes: np.ndarray, binnings: np.ndarray) -> bool:
    """Whether the list's numbers fit as voxels too, which picks all over a tomogram would not."""
    binning = float(binnings.min())
    if binning < _LEAST_BINNING or binning ** (-3.0 * len(places)) > _CHANCE:
        return False
    return bool(are_inside(places * binnings[:, None], sizes).mean() >= _FITS)


def _cause(places: np.ndarray, sizes: np.ndarray, voxel: float) -> str:
    """Advice that names the change of axes, origin or unit under which the picks would fit."""

    def fit(others: np.ndarray) -> bool:
        return bool(are_inside(others, sizes).mean() >= _FITS)

    if fit(places[:, [0, 2, 1]]):
        return "They fit with y and z swapped: turn the tomograms so that z is along the beam"
    if (places < -0.5).any(1).mean() > 0.25:
        for factor, unit in ((1, "voxels"), (voxel, "Å")):
            if fit(places / factor + sizes / 2):
                return (
                    f"They fit as {unit} from the centre: write them in Å, as "
                    "rlnCenteredCoordinateXAngst, YAngst and ZAngst"
                )
    for factor in sorted({voxel, *_BINNINGS}):
        if factor > 1 and fit(places / factor):
            causes = ["at another binning"] * (factor in _BINNINGS) + ["in Å"] * (factor == voxel)
            return (
                f"They fit when divided by {factor:g}, so they are likely {' or '.join(causes)}: "
                "divide them, or give tomograms of their binning"
            )
    advice = "Check their binning and units, --pixel-size, and that these are their tomograms"
    factor = 1.01 * np.quantile((places / (sizes - 0.5)).max(1), _FITS, method="higher")
    if factor > 1 and fit(places / factor):
        return f"They fit when divided by about {factor:.3g}. {advice}"
    return advice
