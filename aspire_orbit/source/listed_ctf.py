"""A list's CTF as one of ASPIRE's filters. Importing this imports ASPIRE."""

from typing import Any

import numpy as np
from aspire.operators import CTFFilter

from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.storage.tilts.optics import as_tilts


class ListedCTF(CTFFilter):
    """The transfer from a projection to its stored image: CTF, |CTF| if flipped, or CTF².

    ASPIRE's `CTFFilter` has no phase shift, and knows nothing of flipped or premultiplied data.

    :param optics: `(1,)` a record, as `image_optics` gives.
    :param pixel_size: Of the stored images, in Å. It overrides the one given at evaluation, which
        `downsample` rescales as well as the filter.
    :param sign: ASPIRE's CTF is -1 times RELION's.
    """

    def __init__(
        self, optics: np.ndarray, pixel_size: float | None, premultiplied: bool, sign: int = -1
    ) -> None:
        names = "voltage defocus_u defocus_v defocus_angle spherical_aberration amplitude_contrast"
        super().__init__(*(optics[name].item() for name in names.split()))
        self.optics, self.pixel_size = optics, pixel_size
        self.premultiplied, self._sign = premultiplied, sign

    def _evaluate(self, omega: np.ndarray, **kwargs: Any) -> np.ndarray:
        frequencies = omega.T / (2 * np.pi * (self.pixel_size or kwargs["pixel_size"]))
        tilts = as_tilts(np.empty(0), np.eye(3)[None], self.optics, np.zeros(1))
        ctf = tilt_transfer(tilts, frequencies.astype(float))[:, 0].astype(float)
        return self._sign * (ctf**2 if self.premultiplied else ctf)
