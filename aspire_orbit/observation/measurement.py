"""What the microscope and the extraction did to the boxes."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.grids import radial_function, shell_means, voxel_radii, wave_numbers
from aspire_orbit.observation.box_noise import (
    NoiseModel,
    relative_to_shells,
    shell_rms,
    without_shell_means,
)
from aspire_orbit.observation.intensity import Intensity
from aspire_orbit.observation.transfer_form import Form, signal_transfer
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.wedge import Wedge

_SCALARS: dict[str, Any] = {
    "transfer_origin": str,
    "transfer_scale": float,
    "transfer_spread": float,
    "noise_variance": float,
    "solvent": float,
    "is_dark": bool,
}


@dataclass(frozen=True)
class Measurement:
    """A box is `envelope × (W * posed map + noise)`, on a grey scale of its own."""

    crop: Crop
    """The grid on which `transfer` and `noise` are given."""
    intensity: Intensity
    noise: NoiseModel
    wedge: Wedge | None
    transfer: np.ndarray | None
    """The mean of the particles' W, with a largest value of one."""
    excess_power: np.ndarray
    """Up to each shell, what a box surely holds beyond its noise."""
    transfer_origin: str
    """One of "ctf volumes", "tilt range", "power spectrum" and "none"."""
    transfer_scale: float
    """What the particles' own CTF volumes are divided by."""
    transfer_spread: float
    """The share of the power of W in which particles differ from each other."""
    noise_variance: float
    """Of a voxel, in the units of the input."""
    solvent: float
    """The level outside the particle in a normalised, cropped box."""
    is_dark: bool
    form: Form | None = None
    """Of the CTF volumes, if the boxes showed another than the usual one."""
    overruled_range: tuple[float, float] | None = None
    """A tilt range that was given, and that the boxes contradict."""
    has_padding: bool = False
    """Whether parts of some particles hold no data."""
    wedges: tuple[tuple[float, Wedge | None], ...] = ()
    """Of pooled lists, with their shares. A box with no CTF volume gets their mean."""

    def transfer_of(self, source: VolumeSource, position: int) -> np.ndarray:
        """A particle's CTF volume or wedge at full size. While it is shared, it is one object."""
        if self.transfer_origin == "ctf volumes":
            return source.transfer(position)
        return self._shared_transfer

    def scaled(self, transfer: np.ndarray, source: VolumeSource) -> np.ndarray:
        """The W that goes with `transfer_of`."""
        if self.transfer_origin == "ctf volumes":
            return signal_transfer(transfer, source, self.form) / self.transfer_scale
        return transfer

    def noise_shape(self, transfer: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """A particle's noise relative to its shell's mean, given W at these wave numbers.

        It is kept away from zero, as it is divided by.
        """
        if self.transfer is None:
            return np.ones_like(transfer)
        rms, level = (radial_function(profile, numbers) for profile in self._shell_profiles)
        return np.maximum(self.noise.shape(abs(transfer) / rms) / level, 0.02, dtype=np.float32)

    @property
    def missing_share(self) -> float:
        """Of the frequencies below Nyquist, where the mean W is nearly zero."""
        if self.transfer is None:
            return 0.0
        inside = wave_numbers(self.crop.working) < self.crop.working / 2
        return float(np.mean(self.relative_transfer()[inside] < 0.1))

    def relative_transfer(self) -> np.ndarray:
        assert self.transfer is not None
        return relative_to_shells(self.transfer)

    def mean_filters(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """W, the noise power and the envelope, for the window resampled to `size` voxels."""
        working = self.crop.working
        power = radial_function(self.noise.spectrum, wave_numbers(working))
        transfer = np.ones_like(power) if self.transfer is None else self.transfer.copy()
        if self.transfer is not None:
            power = power * without_shell_means(self.noise.shape(self.relative_transfer()))
        transfer[0, 0, 0] = power[0, 0, 0] = 0  # Each box's mean is removed.
        envelope = None
        if len(self.noise.envelope):
            envelope = radial_function(self.noise.envelope, voxel_radii(size) * working / size)
        smaller = Crop(working, working, size)
        return smaller.sample(transfer), smaller.sample(power).astype(np.float32), envelope

    def to_arrays(self) -> dict[str, Any]:
        """For a moments file."""
        wedge = () if self.wedge is None else np.hstack(astuple(self.wedge))
        # These are left out unless they are set, so that shards of any release can be merged.
        findings = {
            "form": self.form and astuple(self.form),
            "overruled_range": self.overruled_range,
            "has_padding": self.has_padding,
        }
        return {name: getattr(self, name) for name in _SCALARS} | {
            **{name: value for name, value in findings.items() if value},
            "crop": astuple(self.crop),
            "intensity": astuple(self.intensity),
            "noise_spectrum": self.noise.spectrum,
            "noise_shape": (self.noise.exponent, self.noise.floor),
            "noise_envelope": self.noise.envelope,
            "excess_power": self.excess_power,
            "wedge": wedge,
            "transfer": () if self.transfer is None else self.transfer,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Measurement":
        """The inverse of `to_arrays`, for a file of any release."""
        wedge, transfer = arrays["wedge"], arrays["transfer"]
        exponent, floor = arrays["noise_shape"].tolist()
        form, overruled = arrays.get("form"), arrays.get("overruled_range")
        return cls(
            Crop(*arrays["crop"].tolist()),
            Intensity(*arrays["intensity"].tolist()),
            NoiseModel(arrays["noise_spectrum"], exponent, floor, arrays["noise_envelope"]),
            Wedge(wedge[:3], wedge[3:6], float(wedge[6])) if wedge.size else None,
            transfer if transfer.size else None,
            arrays["excess_power"],
            **{name: kind(arrays[name]) for name, kind in _SCALARS.items()},
            form=None if form is None else Form(bool(form[0]), float(form[1])),
            overruled_range=None if overruled is None else tuple(overruled.tolist()),
            has_padding="has_padding" in arrays,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    @cached_property
    def _shared_transfer(self) -> np.ndarray:
        size = self.crop.size
        mean = np.zeros((size, size, size // 2 + 1), np.float32)
        for share, wedge in self.wedges or [(1.0, self.wedge)]:
            mean += share * (1 if wedge is None else wedge.transfer(size))
        return mean

    @cached_property
    def _shell_profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of the mean W, and of the noise shape that goes with it, in each shell."""
        assert self.transfer is not None
        level = shell_means(self.noise.shape(self.relative_transfer()))
        return shell_rms(self.transfer), np.maximum(level, 0.02)
