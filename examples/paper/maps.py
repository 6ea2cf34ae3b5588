"""The maps that the experiments start from, as small cubes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from aspire import downloader
from aspire.basis import Coef
from settings import Setting

from aspire_orbit import InputError, SteerableFBBasis3D
from aspire_orbit.basis.crop import Crop, resample
from aspire_orbit.storage import read_map

_KEPT_OF_DOWNLOAD = 0.7  # Of its side; the rest is solvent.


@dataclass(frozen=True)
class Map:
    name: str
    voxels: np.ndarray

    def expand(self, setting: Setting) -> Coef:
        """On the largest ball around the central voxel: of radius 15 in a box of 31."""
        box = len(self.voxels)
        basis = SteerableFBBasis3D(box, setting.ell_max, setting.shells, diameter=box - 1)
        return basis.expand(self.voxels)


def load_map(path: Path, box: int) -> Map:
    voxels = read_map(path)[0]
    if not np.ptp(voxels):
        raise InputError(f"{path}: the map is flat")
    return Map(path.stem, resample(voxels[None], box)[0])


def download_ribosome(box: int) -> Map:
    """EMD-2660 through ASPIRE's cache, cropped and downsampled."""
    try:
        stack = downloader.emdb_2660().asnumpy()
    except (OSError, ValueError) as error:
        raise InputError(
            f"EMD-2660 could not be downloaded ({error}). Give the path of a map as MAP."
        ) from None
    size = stack.shape[-1]
    return Map("EMD-2660", Crop(size, round(_KEPT_OF_DOWNLOAD * size), box).apply(stack)[0])
