"""`SecondMomentSource`: all that the reconstructors need to know of the boxes."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from aspire_orbit.basis.aspire_types import as_coef, fourier_bessel_of, is_coef, real_array
from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.checkpoint import Checkpoint, digest
from aspire_orbit.errors import InputError, OrbitWarning, check_type
from aspire_orbit.moments.accumulate import accumulate
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.given import coefficient_record, exact_record, given_record
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.moments.merging import merge_records
from aspire_orbit.moments.record import Record, load_record, save_record
from aspire_orbit.observation.image_noise import survey_images
from aspire_orbit.observation.survey import survey
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.images import as_source
from aspire_orbit.source.simulation import VolumeSimulation
from aspire_orbit.workers import Workers, single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef, FBBasis3D
    from aspire.source import ImageSource
    from aspire.utils import Rotation

    from aspire_orbit.basis.steerable import SteerableFBBasis3D

# At the most coefficients, the second moments of the two half sets take 1 GB.
MAX_ELL, MAX_SHELLS, MAX_COEFFICIENTS = 24, 32, 8000
_SURVEY_WAVES = 22  # Cycles a box that the survey sees at least, so that there are shells of noise.
_FLAG = Integral, np.bool_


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
        basis: FBBasis3D | FourierBessel,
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
        if tilt_range is not None:
            _check_pair("tilt_range", tilt_range, Real, "two angles in degrees")
        _check_pair("shard", shard, Integral, "two whole numbers, (i, count)")
        for name, flag in (("invert", invert), ("bispectrum", bispectrum), ("progress", progress)):
            check_type(name, flag, _FLAG, "True or False")
        check_type("checkpoint", checkpoint, str | PathLike | None, "a path")
        check_type("threads", threads, Integral | None, "a whole number")
        if client is not None and not hasattr(client, "submit"):
            raise InputError(f"`client` must be a dask Client, not {type(client).__name__}")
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
        cls,
        coef: Coef,
        noise_variance: float | None = None,
        *,
        noise_covariance: np.ndarray | None = None,
        bispectrum: bool = False,
    ) -> Self:
        """From a stack of noisy, rotated coefficients: the paper's setting.

        :param noise_variance: Of a coefficient. By default that of band 0, which no rotation moves.
        :param noise_covariance: `(count, count)`, in its place, for noise that is not white.
        """
        basis, stack = _stack_of(coef, noise_variance)
        check_type("bispectrum", bispectrum, _FLAG, "True or False")
        record = coefficient_record(basis, stack, noise_variance, noise_covariance, bispectrum)
        return cls._of(replace(record, pixel_size=coef.pixel_size))

    @classmethod
    def exact(cls, coef: Coef, distribution: Sequence[np.ndarray] | Rotation | np.ndarray) -> Self:
        """The population moments of one map, with its bispectrum: no noise, and `n` is infinite.

        :param distribution: An `OrientationDistribution`, or equally likely rotations (ASPIRE's,
            SciPy's or matrices). The second moment depends on its bands up to twice the basis's
            `ell_max`. Those that it lacks are taken as zero.
        """
        basis, stack = _stack_of(coef, None)
        if len(stack) != 1:
            raise InputError(f"`coef` must hold one map, not a stack of {len(stack)}")
        record = exact_record(basis, stack[0], distribution)
        return cls._of(replace(record, pixel_size=coef.pixel_size))

    @classmethod
    def from_moments(
        cls,
        first: Coef | np.ndarray,
        second: np.ndarray,
        basis: FBBasis3D,
        *,
        n: float,
        noise_variance: float | None = None,
        noise_covariance: np.ndarray | None = None,
    ) -> Self:
        """From moments of 3-D coefficients, as `first_moment` and `second_moment` give them.

        :param second: `(count, count)`, with the noise's part already subtracted.
        :param n: The number of particles behind them, or `math.inf`.
        :param noise_variance: Of a coefficient of one particle. It is not subtracted again: it
            weights the equations. By default the particles are taken to be free of noise.
        :param noise_covariance: `(count, count)`, in its place, for noise that is not white.
        """
        core = _checked(basis, noise_variance)
        if is_coef(first) and not core.has_functions_of(fourier_bessel_of(first, "first")):
            raise InputError("`first` is in another basis than `basis`")
        record = given_record(core, first, second, n, noise_variance, noise_covariance)
        return cls._of(replace(record, pixel_size=getattr(first, "pixel_size", None)))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        check_type("path", path, str | PathLike, "a path")
        return cls._of(load_record(path))

    @classmethod
    def merge(cls, parts: Iterable[SecondMomentSource | str | PathLike[str]]) -> Self:
        """The moments of shards, or of their files, together. Missing shards give a warning.

        Those of different lists on one basis are pooled, each with its own noise and wedge.
        """
        description = "a list of SecondMomentSources or of paths"
        check_type("parts", parts, Iterable, description)
        if isinstance(parts, str):
            raise InputError(f"`parts` must be {description}, not one path")
        named = (_named_record(part, number) for number, part in enumerate(parts, 1))
        record = merge_records(named)
        if missing := record.describe_missing():
            warnings.warn(missing, OrbitWarning, stacklevel=2)
        return cls._of(record)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a versioned `.npz` file."""
        check_type("path", path, str | PathLike, "a path")
        check_type("overwrite", overwrite, _FLAG, "True or False")
        save_record(path, self.core.record, overwrite)

    def half(self, index: int) -> Self:
        """The moments of half set 0 or 1 alone."""
        check_type("index", index, Integral, "0 or 1")
        if index not in (0, 1):
            raise InputError(f"the half sets are 0 and 1, not {index}")
        half = copy.copy(self)
        half.core = self.core.half(index)
        return half

    @cached_property
    def basis(self) -> SteerableFBBasis3D:
        from aspire_orbit.basis.steerable import SteerableFBBasis3D

        size, ell_max, shells, dtype, diameter = self.core.basis.signature
        return SteerableFBBasis3D(size, ell_max, shells, dtype, diameter=diameter)

    @property
    def n(self) -> Any:
        """The number of boxes that were added up: an `int`, or `math.inf` for exact moments."""
        return math.inf if self.core.record.is_exact else self.core.n

    @property
    def has_half_sets(self) -> bool:
        """Whether `half` works: not after `exact` or `from_moments`."""
        return self.core.record.has_half_sets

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

    def __repr__(self) -> str:
        record, basis = self.core.record, self.core.basis
        kind = "images" if record.is_of_images else "boxes" if record.measurement else "particles"
        parts = [
            "exact" if record.is_exact else f"{self.n} {kind}",
            f"box {basis.size}, ell_max {basis.ell_max}, {basis.shells} shells",
        ]
        if self.pixel_size:
            parts.append(f"{self.pixel_size:g} Å a pixel")
        if not record.is_exact:
            parts.append(f"noise variance {self.noise_variance:.3g}")
        if record.sums.third.size:
            parts.append("with bispectrum")
        if len(self.core.halves) == 1:
            parts.append(f"half set {self.core.halves[0]}")
        return f"<{type(self).__name__}: {', '.join(parts)}>"

    @classmethod
    def _of(cls, record: Record) -> Self:
        moments = cls.__new__(cls)
        moments._set(record)
        return moments

    def _set(self, record: Record) -> None:
        self.core, self.pixel_size = Moments(record), record.pixel_size


def _named_record(
    part: SecondMomentSource | str | PathLike[str], number: int
) -> tuple[str, Record]:
    if isinstance(part, SecondMomentSource):
        return f"shard {number}", part.core.record
    check_type(f"parts[{number - 1}]", part, str | PathLike, "a SecondMomentSource or a path")
    return str(part), load_record(part)


def _check_pair(name: str, pair: Any, kind: type, description: str) -> None:
    check_type(name, pair, Sequence | np.ndarray, description)
    if len(pair) != 2 or not all(isinstance(each, kind) for each in pair):
        raise InputError(f"`{name}` must be {description}, not {pair!r}")


def _stack_of(coef: Coef, noise_variance: float | None) -> tuple[FourierBessel, np.ndarray]:
    """The basis and the `(n, count)` coefficients."""
    if not is_coef(coef):
        raise InputError(
            f"`coef` must be a Coef, as `basis.expand` gives, not {type(coef).__name__}"
        )
    basis = _checked(coef, noise_variance, "coef")
    stack = real_array("coef", coef, "real").reshape(-1, basis.count)
    if not np.isfinite(stack).all():
        raise InputError("the coefficients hold NaN or infinite values")
    return basis, stack


def _checked(given: Any, noise_variance: float | None, name: str = "basis") -> FourierBessel:
    basis = fourier_bessel_of(given, name)
    if getattr(noise_variance, "shape", None) != ():  # A 0-d array is a number too.
        check_type("noise_variance", noise_variance, Real | None, "a number")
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
