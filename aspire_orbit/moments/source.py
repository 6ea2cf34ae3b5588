"""`SecondMomentSource`: all that the reconstructors need to know of the boxes."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from aspire_orbit.basis.aspire_types import as_coef
from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.checkpoint import Checkpoint, digest
from aspire_orbit.errors import InputError, OrbitWarning
from aspire_orbit.moments.accumulate import accumulate
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.record import Record, load_record, merge_records, save_record
from aspire_orbit.moments.sums import Sums
from aspire_orbit.observation.image_noise import survey_images
from aspire_orbit.observation.survey import survey
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.images import as_source
from aspire_orbit.source.simulation import VolumeSimulation
from aspire_orbit.workers import Workers, single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.source import ImageSource

    from aspire_orbit.basis.steerable import SteerableFBBasis3D

# At the most coefficients, the second moments of the two half sets take 1 GB.
MAX_ELL, MAX_SHELLS, MAX_COEFFICIENTS = 24, 32, 8000
_SURVEY_WAVES = 22  # Cycles a box that the survey sees at least, so that there are shells of noise.


class SecondMomentSource:
    """The first two moments of a source's coefficients, from one pass, kept for two half sets.

    Single images, from a list or any of ASPIRE's `ImageSource`s, give the moments of the map's
    projections, free of each image's CTF. The basis then says how fine they are kept.

    :param noise_variance: Of a voxel, for white noise. By default its spectrum is estimated.
    :param tilt_range: Lowest and highest tilt about y, in degrees. It overrides CTF volumes.
        With neither, the wedge is looked for in the power spectrum.
    :param invert: Flip the contrast, for dark protein.
    :param bispectrum: Also add up what `BispectrumReconstructor` needs.
    :param shard: `(i, count)`, with `i` from 1: read only that part, for `merge`.
    :param checkpoint: A file in which progress is kept, and from which the same call resumes.
    :param client: A `dask.distributed.Client` to spread the pass over.
    :param threads: How many local cores to use. By default all.
    :param progress: Whether to draw a progress bar.
    """

    def __init__(
        self,
        src: VolumeSource | ImageSource,
        basis: SteerableFBBasis3D | FourierBessel,
        noise_variance: float | None = None,
        *,
        tilt_range: tuple[float, float] | None = None,
        invert: bool = False,
        bispectrum: bool = False,
        shard: tuple[int, int] = (1, 1),
        checkpoint: str | PathLike[str] | None = None,
        client: Any = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        core, src = _checked(basis, noise_variance), as_source(src)
        if core.size != src.L:
            raise InputError(f"the basis is for boxes of side {core.size}, not {src.L}")
        if not 1 <= shard[0] <= shard[1]:
            raise InputError(f"there is no shard {shard[0]}/{shard[1]}: they count from 1")
        workers = Workers(threads, client, progress)
        measurement, is_of_images = None, src.is_single_images
        if is_of_images:
            if bispectrum or tilt_range is not None:
                raise InputError(f"{src.name}: single images have no bispectrum and no tilt range")
            with single_threaded_blas():
                measurement = survey_images(src, core.diameter, noise_variance, invert)
        elif not (isinstance(src, VolumeSimulation) and src.is_in(core)):
            waves = max(_SURVEY_WAVES, core.crop.working // 2)
            crop = Crop.around(src.L, core.diameter, waves)
            with single_threaded_blas():
                measurement = survey(
                    src, crop, core.diameter, noise_variance, tilt_range, invert, workers.local
                )
                core.expand(np.zeros((1, *(core.size,) * 3)))  # Built once, not by each thread.

        start, stop = (src.total_rows * i // shard[1] for i in (shard[0] - 1, shard[0]))
        part = src if shard[1] == 1 else src[(src.rows >= start) & (src.rows < stop)]
        options = core.signature, noise_variance, tilt_range, invert, bispectrum, shard
        marks = options, *["images"] * is_of_images  # Their sums once were those of boxes.
        progress_file = Checkpoint(checkpoint, lambda: digest(src.fingerprint(), *marks))
        intensity = measurement.intensity if measurement else None
        sums = accumulate(part, core, intensity, bispectrum, workers, progress_file)
        sums.skipped[:0] = src.unusable() if shard[0] == 1 else []
        identity = src.identity() if shard[1] > 1 or isinstance(src, SubtomogramSource) else ""
        ranges = np.array([[start, stop]])
        self._set(
            Record(
                core,
                sums,
                measurement,
                noise_variance,
                src.pixel_size,
                identity,
                ranges,
                src.total_rows,
                is_of_images,
            )
        )

    @classmethod
    def from_coef(
        cls, coef: Coef, noise_variance: float | None = None, *, bispectrum: bool = False
    ) -> Self:
        """From a stack of noisy, rotated coefficients: the paper's setting.

        :param noise_variance: Of a coefficient. By default that of band 0, which no rotation moves.
        """
        basis = _checked(coef.basis, noise_variance)
        stack = coef.asnumpy().reshape(-1, basis.count)
        if not np.isfinite(stack).all():
            raise InputError("the coefficients hold NaN or infinite values")
        n = len(stack)
        sums = Sums.of(stack, np.arange(n) % 2, basis, bispectrum)
        record = Record(
            basis, sums, None, noise_variance, coef.pixel_size, "", np.array([[0, n]]), n
        )
        return cls._of(record)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        return cls._of(load_record(path))

    @classmethod
    def merge(cls, parts: Iterable[SecondMomentSource | str | PathLike[str]]) -> Self:
        """The moments of shards, or of their files, together. Missing shards give a warning."""
        named = (
            (f"shard {number}", part.core.record)
            if isinstance(part, SecondMomentSource)
            else (str(part), load_record(part))
            for number, part in enumerate(parts, 1)
        )
        record = merge_records(named)
        if missing := record.describe_missing():
            warnings.warn(missing, OrbitWarning, stacklevel=2)
        return cls._of(record)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a versioned `.npz` file."""
        save_record(path, self.core.record, overwrite)

    def half(self, index: int) -> Self:
        """The moments of half set 0 or 1 alone."""
        if index not in (0, 1):
            raise ValueError(f"the half sets are 0 and 1, not {index}")
        half = copy.copy(self)
        half.core = self.core.half(index)
        return half

    @cached_property
    def basis(self) -> SteerableFBBasis3D:
        from aspire_orbit.basis.steerable import SteerableFBBasis3D

        size, ell_max, shells, dtype, diameter = self.core.basis.signature
        return SteerableFBBasis3D(size, ell_max, shells, dtype, diameter=diameter)

    @property
    def n(self) -> int:
        """The number of boxes that were added up."""
        return self.core.n

    @property
    def noise_variance(self) -> float:
        """Of a voxel, or of a coefficient, in the units of the input."""
        return self.core.record.estimated_noise_variance()

    @property
    def waves(self) -> np.ndarray | None:
        """`(count, 2)` (x, y) in cycles an image, at which the moments of single images are given.

        A coefficient is Re - Im of the image's orthonormal Fourier transform. Boxes have None.
        """
        return ImageRows(self.core.basis).waves if self.core.record.is_of_images else None

    @property
    def first_moment(self) -> Coef | np.ndarray:
        """The mean of the coefficients. For single images it is an array, over `waves`."""
        if self.core.record.is_of_images:
            return self.core.at_waves().first * self.core.unit
        mean = self.core.coefficients_of(self.core.estimates().first)
        return as_coef(self.basis, mean, self.pixel_size)

    @property
    def second_moment(self) -> np.ndarray:
        """`(count, count)`: the mean outer product of the coefficients, less the noise's part."""
        if self.core.record.is_of_images:
            return self.core.at_waves().second * self.core.unit**2
        present = self.core.basis.present.ravel()
        return self.core.estimates().second[np.ix_(present, present)] * self.core.unit**2

    @classmethod
    def _of(cls, record: Record) -> Self:
        moments = cls.__new__(cls)
        moments._set(record)
        return moments

    def _set(self, record: Record) -> None:
        self.core, self.pixel_size = Moments(record), record.pixel_size


def _checked(given: Any, noise_variance: float | None) -> FourierBessel:
    basis = getattr(given, "core", given)
    if not isinstance(basis, FourierBessel):
        raise InputError(f"the basis must be a SteerableFBBasis3D, not {type(given).__name__}")
    if noise_variance is not None and not 0 <= noise_variance < np.inf:
        raise InputError(f"the noise variance must be zero or more, not {noise_variance}")
    check_basis_limits(basis.ell_max, basis.shells)
    return basis


def check_basis_limits(ell_max: int, shells: int) -> None:
    if ell_max > MAX_ELL or shells > MAX_SHELLS or (ell_max + 1) ** 2 * shells > MAX_COEFFICIENTS:
        raise InputError(
            f"ell_max {ell_max} with {shells} shells is past the limits: ell_max {MAX_ELL}, "
            f"{MAX_SHELLS} shells, and (ell_max + 1)² × shells {MAX_COEFFICIENTS}"
        )
