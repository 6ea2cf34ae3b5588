"""The moments file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.sums import Sums
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.pooling import PooledList, pooled_measurement

_KIND = "aspire-orbit moments"
_BOX_VERSION, _IMAGE_VERSION = 1, 2  # Earlier releases can still read the moments of boxes.
_GIVEN_VERSION = 3  # With a noise covariance or no half sets, which they would misread.
_POOLED_VERSION = 4  # Of several lists, each with its own measurement.
_PREFIX = "measurement_"
_OF_LISTS = ("identity", "total_rows", "count", "scale")
_MOST_HARMONICS = 32**2  # A damaged file must not make us build a huge basis.


@dataclass
class Record:
    """All that a moments file holds."""

    basis: FourierBessel
    sums: Sums
    measurement: Measurement | None
    """None for sums of coefficients that never were boxes."""
    noise_variance: float | None
    """As given by the user."""
    pixel_size: float | None
    identity: str
    """Of the list that shards were cut from."""
    ranges: np.ndarray
    """`(k, 2)` starts and stops of the rows of that list that were read."""
    total_rows: int
    is_of_images: bool = False
    """Then the sums are of `ImageRows`, not of coefficients."""
    noise_covariance: np.ndarray | None = None
    """`(count, count)` as given by the user. Then `noise_variance` is the mean of its diagonal."""
    has_half_sets: bool = True
    """False for moments that were given, not added up. Their sums are all in half set 0."""
    is_exact: bool = False
    """Population moments. Their count is nominal, so that weights and priors stay finite."""
    lists: tuple[PooledList, ...] = ()
    """Those that were pooled, if any. `measurement` then follows from theirs."""
    image_noise: np.ndarray | None = None
    """Of pooled single images: see `Moments.image_noise`."""

    def pooled(self) -> tuple[PooledList, ...]:
        """`lists`, or the one list that these are the moments of."""
        assert self.measurement
        count = int(self.sums.counts.sum())
        own = PooledList(self.identity, self.total_rows, count, 1.0, self.measurement)
        return self.lists or (own,)

    def estimated_noise_variance(self) -> float:
        """As measured or given, or else the variance of band 0, which no rotation moves."""
        if self.measurement:
            return self.measurement.noise_variance
        if self.noise_variance is not None:
            return float(self.noise_variance)
        return float(self.sums.variances()[: self.basis.k_max[0]].mean().clip(0))

    def has_signal(self) -> bool:
        """Whether the two half sets have more in common than chance gives."""
        counts = self.sums.counts
        first, second = self.sums.first / counts.clip(1)[:, None]
        variances = self.sums.variances().clip(0) + 1e-30
        products = first * second * np.sqrt(counts.prod()) / variances
        if not self.has_half_sets:  # Then the mean is held against its standard error.
            products = (counts[0] * first**2 / variances - 1) / np.sqrt(2)
        # Uniform rotations leave only band 0 in the mean, so it is also tested alone.
        sphere = products[: self.basis.k_max[0]]
        if self.is_of_images:
            rows = ImageRows(self.basis)
            products = products[rows.values]
            sphere = products[
                np.linalg.norm(rows.waves, axis=1) * self.basis.diameter < 3.5 * self.basis.size
            ]
        return any(part.sum() > 6 * np.sqrt(len(part)) for part in (sphere, products))

    def describe_missing(self) -> str:
        """Which rows no shard covered, or nothing if the moments are whole."""
        edges = np.r_[0, self.ranges.ravel(), self.total_rows].reshape(-1, 2)
        gaps = [(start, stop) for start, stop in edges.tolist() if stop > start]
        if not gaps:
            return ""
        count = round(self.total_rows / np.diff(self.ranges).mean())
        numbers = [
            f"{i + 1}/{count}"
            for i in range(count)
            if any(a <= self.total_rows * (i + 0.5) / count < b for a, b in gaps)
        ]
        rows = ", ".join(f"{start + 1}-{stop}" for start, stop in gaps)
        return (
            f"Shards are missing ({', '.join(numbers)}): rows {rows} of {self.total_rows} were not "
            "read. Run them and merge again."
        )


def save_record(path: str | PathLike[str], record: Record, overwrite: bool) -> None:
    """Writes a moments file, in the earliest version that can hold it."""
    storage.refuse_existing([Path(path)], overwrite)
    basis = record.basis
    arrays: dict[str, Any] = record.sums.to_arrays() | {
        "basis": (basis.size, basis.ell_max, basis.shells),
        "diameter": basis.diameter,
        "dtype": basis.dtype.name,
        "noise_variance": np.nan if record.noise_variance is None else record.noise_variance,
        "pixel_size": record.pixel_size or np.nan,
        "identity": record.identity,
        "ranges": record.ranges,
        "total_rows": record.total_rows,
    }
    if record.measurement and not record.lists:
        arrays |= {_PREFIX + k: v for k, v in record.measurement.to_arrays().items()}
    if record.is_of_images:
        arrays["waves"] = ImageRows(basis).waves
    version = _IMAGE_VERSION if record.is_of_images else _BOX_VERSION
    if record.noise_covariance is not None:
        version, arrays["noise_covariance"] = _GIVEN_VERSION, record.noise_covariance
    if not record.has_half_sets:
        version = _GIVEN_VERSION
        arrays |= {"has_half_sets": False, "is_exact": record.is_exact}
    if record.lists:
        version = _POOLED_VERSION
        arrays |= _pooled_arrays(record.lists)
    if record.image_noise is not None:
        arrays["image_noise"] = record.image_noise
    storage.save_arrays(path, _KIND, version, arrays)


def load_record(path: str | PathLike[str]) -> Record:
    """Reads a moments file of any version, and refuses one whose parts do not fit together."""
    arrays = storage.load_arrays(path, _KIND, _POOLED_VERSION)
    try:
        size, ell_max, shells = arrays["basis"].tolist()
        sums, is_of_images = Sums.from_arrays(arrays), "waves" in arrays
        most_harmonics = _MOST_HARMONICS if is_of_images else sums.first.shape[1]
        if not 0 < size <= storage.MAX_BOX_SIZE or (ell_max + 1) ** 2 > most_harmonics:
            raise ValueError("its basis cannot be")
        dtype, diameter = str(arrays["dtype"]), float(arrays["diameter"])
        basis = FourierBessel(size, ell_max, shells, dtype, diameter)
        width = ImageRows(basis).width if is_of_images else basis.count
        if is_of_images and not np.array_equal(arrays["waves"], ImageRows(basis).waves):
            raise ValueError("its frequencies do not fit its basis")
        if sums.first.shape != (2, width) or sums.counts.shape != (2,):
            raise ValueError("its sums do not fit its basis")
        if not all(np.isfinite(part).all() for part in (sums.first, sums.second, sums.third)):
            raise ValueError("its sums are not finite")
        covariance = arrays.get("noise_covariance")
        if covariance is not None and (
            covariance.shape != (width, width) or not np.isfinite(covariance).all()
        ):
            raise ValueError("its noise covariance does not fit its basis")
        measurement, lists, image_noise = None, _pooled_lists(arrays), None
        if lists:
            measurement = pooled_measurement(lists)
        elif (measured := _under(_PREFIX, arrays)) or is_of_images:
            measurement = Measurement.from_arrays(measured)
        if lists and is_of_images:
            image_noise = arrays["image_noise"].reshape(2, len(arrays["waves"]))
        noise, pixel = (float(arrays[name]) for name in ("noise_variance", "pixel_size"))
        return Record(
            basis,
            sums,
            measurement,
            None if np.isnan(noise) else noise,
            None if np.isnan(pixel) else pixel,
            str(arrays["identity"]),
            arrays["ranges"].reshape(-1, 2),
            int(arrays["total_rows"]),
            is_of_images,
            covariance,
            bool(arrays.get("has_half_sets", True)),
            bool(arrays.get("is_exact", False)),
            lists,
            image_noise,
        )
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(f"{path}: the moments file is damaged ({error}). Make it again.") from None


def _pooled_arrays(lists: Sequence[PooledList]) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        f"list_{name}": [getattr(one, name) for one in lists] for name in _OF_LISTS
    }
    for at, one in enumerate(lists):
        arrays |= {f"list_{at}_{k}": v for k, v in one.measurement.to_arrays().items()}
    return arrays


def _pooled_lists(arrays: Mapping[str, np.ndarray]) -> tuple[PooledList, ...]:
    """The inverse of `_pooled_arrays`."""
    if "list_identity" not in arrays:
        return ()
    columns = zip(*(arrays[f"list_{name}"].tolist() for name in _OF_LISTS), strict=True)
    lists = tuple(
        PooledList(
            identity, rows, count, scale, Measurement.from_arrays(_under(f"list_{at}_", arrays))
        )
        for at, (identity, rows, count, scale) in enumerate(columns)
    )
    if not all(one.count > 0 and 0 < one.scale < np.inf for one in lists):
        raise ValueError("its lists have no particles or no scale")
    return lists


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
