"""A tilt range that the user gave, held against the boxes."""

import numpy as np

from aspire_orbit.basis.grids import shell_means, wave_numbers
from aspire_orbit.source.wedge import Wedge, find_wedge

_DISPUTED = 0.08  # Of all directions: about 7° at each end of the range.
_LARGEST_RADIANS = 1.6  # Just over a right angle. No tilt series spans so few degrees.


def checked_wedge(
    tilt_range: tuple[float, float], power: np.ndarray, shared: np.ndarray
) -> tuple[Wedge | None, bool]:
    """The wedge to use, and whether that is another than the given one.

    On the `rfftn` grid, `power` is the variance of the boxes and `shared` what their mean holds
    beyond its noise.
    """
    given, found, size = Wedge.from_tilt_range(*tilt_range), find_wedge(power), len(power)
    numbers, is_measured = wave_numbers(size), given.transfer(size) > 0
    if found is not None:
        band = (numbers >= size / 8) & (numbers < size / 2)
        is_disputed = is_measured != (found.transfer(size) > 0)
        return (found, True) if is_disputed[band].mean() > _DISPUTED else (given, False)
    if in_radians(tilt_range):
        return Wedge.from_tilt_range(*np.degrees(tilt_range).clip(-90, 90)), True
    # Noise may fill a wedge that the signal has, so both must be there.
    band = (numbers >= 3) & (numbers < size / 4)
    gap, rest = band & ~is_measured, band & is_measured
    if gap.sum() <= _DISPUTED * band.sum():
        return given, False
    shells = np.rint(numbers).astype(int).clip(max=size // 2)
    noise, signal = (each / (shell_means(power)[shells] + 1e-30) for each in (power, shared))
    is_filled = all(each[gap].mean() > 0.7 * each[rest].mean() for each in (noise, signal))
    is_clear = signal[gap].mean() > 4 * signal[gap].std() / np.sqrt(gap.sum())
    return (None, True) if is_filled and is_clear else (given, False)


def in_radians(tilt_range: tuple[float, float]) -> bool:
    """No tilt series spans so few degrees."""
    return max(map(abs, tilt_range)) < _LARGEST_RADIANS


def contradiction(tilt_range: tuple[float, float], wedge: Wedge | None) -> str:
    """The warning for a range in whose place `wedge` was used."""
    option = "--tilt-range {:g} {:g}".format(*tilt_range)
    hint = " It is in degrees, not radians." * in_radians(tilt_range)
    if wedge is None:
        return (
            f"{option} does not fit the boxes: they hold signal where its wedge would be, so none "
            "was used. Leave the option out."
        )
    axis, half = np.cross(wedge.beam, wedge.across), np.degrees(wedge.half_range)
    if abs(axis[1]) > 0.98:
        middle = np.degrees(np.arctan2(-wedge.beam[0] * np.sign(wedge.beam[2]), abs(wedge.beam[2])))
        used = f"tilts from {middle - half:.0f}° to {middle + half:.0f}°"
    else:
        name = "the {} axis".format("xyz"[abs(axis).argmax()])
        if abs(axis).max() < 0.98:
            name = "the axis ({:.2f}, {:.2f}, {:.2f})".format(*axis)
        used = f"tilts of ±{half:.0f}° about {name}"
        hint += " It means tilts about the y axis."
    return f"{option} does not fit the boxes, so {used} were used.{hint} Leave the option out."
