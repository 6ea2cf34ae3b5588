"""The usual ways in which a list's coordinates fail to be those of its tomograms."""

from dataclasses import dataclass
from itertools import product

import numpy as np

_BINNINGS = (2.0, 4.0, 8.0)
_FLIPS = ("", "z", "y", "x", "yz")  # The last is a half turn about x.


@dataclass(frozen=True)
class Slip:
    """The change that undoes one, in the order of the fields. The defaults change nothing."""

    factor: float = 1.0
    swaps: bool = False
    """Whether y and z change places."""
    centred: str = ""
    """The axes that count from the tomogram's centre, and were read as from its corner."""
    cornered: str = ""
    """The axes of which the opposite holds."""
    flips: str = ""

    @property
    def turn(self) -> np.ndarray:
        """(3, 3) what it does to a direction."""
        signs = 1 - 2 * _axes(self.flips)
        return signs[:, None] * np.eye(3)[[0, 2, 1] if self.swaps else [0, 1, 2]]

    @property
    def changes(self) -> np.ndarray:
        """(3,) whether it changes x, y and z."""
        return (_axes(self.centred + self.cornered + self.flips + "yz" * self.swaps) > 0) | (
            self.factor != 1
        )

    def moved(self, voxels: np.ndarray, sizes: np.ndarray, is_centred: bool) -> np.ndarray:
        """(n, 3) `voxels` in tomograms of `sizes`, from a list that counts from their centre or
        from their corner."""
        zero = sizes / 2 * is_centred
        listed = (voxels - zero)[:, [0, 2, 1] if self.swaps else [0, 1, 2]] * self.factor
        voxels = listed + zero + sizes / 2 * (_axes(self.centred) - _axes(self.cornered))
        return np.where(_axes(self.flips), sizes - 1 - voxels, voxels)

    def __str__(self) -> str:
        scaled = (
            f"multiplied by {self.factor:.4g}"
            if self.factor > 1
            else f"divided by {1 / self.factor:.4g}"
        )
        parts = [
            f"the coordinates {scaled} (another binning)" * (self.factor != 1),
            "y and z swapped" * self.swaps,
            f"{_named(self.centred)} counted from the centre" * bool(self.centred),
            f"{_named(self.cornered)} counted from the corner" * bool(self.cornered),
            f"{_named(self.flips)} flipped" * bool(self.flips),
        ]
        return " and ".join(filter(None, parts)) or "as listed"


def usual_slips(binning: float, is_centred: bool) -> list[Slip]:
    """`binning` is the ratio that the files state between voxels and the list's pixels."""
    factors = {*_BINNINGS, round(max(binning, 1 / binning), 4)} - {1.0}
    slips = [
        Slip(factor, swaps, flips=flips)
        for factor, swaps, flips in product((1.0, *sorted(factors)), (False, True), _FLIPS)
    ]
    slips += [Slip(1 / factor) for factor in sorted(factors)]
    slips += [Slip(cornered=axes) if is_centred else Slip(centred=axes) for axes in ("xyz", "z")]
    return slips[1:]


def _axes(names: str) -> np.ndarray:
    return np.array([axis in names for axis in "xyz"], int)


def _named(axes: str) -> str:
    return " and ".join(axes).replace(" and ", ", ", len(axes) - 2 if axes[2:] else 0)
