"""The report's pictures, as 8-bit arrays with the top row first."""

from base64 import b64encode
from io import BytesIO

import numpy as np
from PIL import Image

from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.so3.distributions import view_density
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.so3.wigner import mean_wigner_matrices

DENSITY_COLOURS = ((247, 251, 255), (158, 202, 225), (49, 130, 189), (8, 48, 107))
_SLICE_SIDE = 112
_GLOBE_HEIGHT = 48
_GREY_STEPS = 51  # The eye sees no more in a noisy picture, and fewer make a smaller file.


def data_uri(picture: np.ndarray) -> str:
    """A grey, RGB or RGBA picture as an inline PNG."""
    png = BytesIO()
    Image.fromarray(picture).save(png, "PNG", compress_level=3)
    return "data:image/png;base64," + b64encode(png.getvalue()).decode()


def central_slices(volume: np.ndarray) -> list[np.ndarray]:
    """The xy, xz and yz planes on one grey scale. The first axis runs right, the second up."""
    middle = len(volume) // 2
    planes = np.array([volume[middle], volume[:, middle], volume[:, :, middle]], float)
    low, high = np.quantile(planes, [0.002, 0.999])
    levels = (planes - low) / (high - low) if high > low else np.full_like(planes, 0.5)
    images = (Image.fromarray(plane) for plane in _grey(levels))
    return [
        np.asarray(each.resize((_SLICE_SIDE,) * 2, Image.Resampling.BICUBIC)) for each in images
    ]


def on_one_grey_scale(planes: np.ndarray, clipped: float = 0.001) -> np.ndarray:
    """`(n, rows, columns)` pictures of planes whose lowest row is first.

    A share `clipped` of all values is black, and as many are white.
    """
    low, high = np.quantile(planes, [clipped, 1 - clipped])
    levels = (planes - low) / (high - low) if high > low else np.full_like(planes, 0.5)
    return _grey(np.rint(levels * _GREY_STEPS) / _GREY_STEPS)


def transfer_slices(transfer: np.ndarray) -> list[np.ndarray]:
    """As `central_slices`, of the size of a function on the `rfftn` grid. Black is zero."""
    reach = (len(transfer) - 1) // 2
    up, right = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    zero = np.zeros_like(up)
    waves = np.array([(zero, up, right), (up, zero, right), (up, right, zero)]).swapaxes(0, 1)
    planes = abs(transfer[tuple(np.where(waves[2] < 0, -waves, waves))])
    return list(_grey(planes / (planes.max() or 1)))


def view_globe(
    distribution: OrientationDistribution, symmetry: str = "C1"
) -> tuple[np.ndarray, int]:
    """The density of views in Mollweide's projection, and the density of the darkest colour.

    +z is at the top, +x in the middle and +y to its right. Past the ellipse the rim is repeated.
    Views are shared among their symmetry mates, as poses are found in one asymmetric unit.
    """
    up = np.linspace(1, -1, 2 * _GLOBE_HEIGHT + 1)[1::2, None]
    right = np.linspace(-1, 1, 4 * _GLOBE_HEIGHT + 1)[1::2]
    angle = np.arcsin(up)
    z = (2 * angle + np.sin(2 * angle)) / np.pi
    azimuth, ring = np.pi * (right / np.cos(angle)).clip(-1, 1), np.sqrt(1 - z**2)
    directions = np.broadcast_arrays(ring * np.cos(azimuth), ring * np.sin(azimuth), z)
    means = mean_wigner_matrices(len(distribution) - 1, point_group(symmetry))
    bands = [band @ mean for band, mean in zip(distribution, means, strict=True)]
    density = view_density(bands, np.reshape(directions, (3, -1))).reshape(azimuth.shape)
    # A floor keeps the ripples of a uniform sample from looking like preferred views.
    top = max(3, int(np.ceil(density.max())))
    stops = np.linspace(0, top, len(DENSITY_COLOURS))
    channels = [np.interp(density, stops, channel) for channel in np.transpose(DENSITY_COLOURS)]
    return np.stack(channels, axis=-1).astype(np.uint8), top


def _grey(levels: np.ndarray) -> np.ndarray:
    return np.rint(255 * levels[:, ::-1].clip(0, 1)).astype(np.uint8)
