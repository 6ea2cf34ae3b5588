"""From a path and the options to boxes and their moments."""

from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.diagnosis.findings import Diagnosis
from aspire_orbit.diagnosis.run import diagnose, diagnose_posed
from aspire_orbit.errors import InputError
from aspire_orbit.moments.record import Record
from aspire_orbit.moments.source import SecondMomentSource, check_basis_limits
from aspire_orbit.observation.pooling import are_read_alike
from aspire_orbit.source.arrays import ArrayVolumeSource
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.images import AspireImages, is_image_source
from aspire_orbit.source.working_grid import noise_scale, on_grid_of_moments, on_working_grid
from aspire_orbit.storage.joining.identities import is_joined_from
from aspire_orbit.storage.lists.correction import Correction
from aspire_orbit.workers import Workers, single_threaded_blas
from aspire_orbit.workflow.result import Poses

ELL_MAX, SHELLS = 10, 8  # The default basis, which is the paper's.
_SMALLEST_DIAMETER = 10  # Voxels: band 1 then has 4 shells.

PathName = str | PathLike[str]


@dataclass(frozen=True)
class PassOptions:
    """What decides the sums. None leaves a choice to the data."""

    ell_max: int | None = None
    shells: int | None = None
    diameter: float | None = None
    noise_variance: float | None = None
    tilt_range: tuple[float, float] | None = None
    invert: bool = False

    def fitted_to(
        self, source: VolumeSource, stored: SecondMomentSource | None = None
    ) -> tuple[VolumeSource, "PassOptions"]:
        """`source` on the grid that the work is done on, and these options as they hold there."""
        if stored is None:
            source = on_working_grid(source, self.diameter)
        else:
            source = on_grid_of_moments(source, stored.core.basis.size, stored.pixel_size)
        variance = self.noise_variance and self.noise_variance * noise_scale(source)
        return source, replace(self, noise_variance=variance)

    def basis_for(self, source: VolumeSource) -> FourierBessel:
        """The basis that the options ask for. Options that do not suit the source are refused."""
        ell_max = ELL_MAX if self.ell_max is None else self.ell_max
        shells = SHELLS if self.shells is None else self.shells
        check_basis_limits(ell_max, shells)
        if ell_max < 2 or shells < 3:
            raise InputError(
                "the moments need at least 3 shells and --ell-max 2 to determine a map"
            )
        if self.tilt_range is not None and source.is_single_images:
            raise InputError(f"{source.name} holds single images: leave out --tilt-range")
        if self.tilt_range is not None and source.has_tilts:
            raise InputError(f"{source.name} has its own tilt angles: leave out --tilt-range")
        if self.diameter is None:
            return FourierBessel(source.L, ell_max, shells)
        if source.pixel_size is None:
            raise InputError("a diameter in Å needs a source with a pixel size")
        voxels = self.diameter / source.pixel_size
        if not _SMALLEST_DIAMETER <= voxels <= source.L * 1.001:
            raise InputError(
                f"{source.name}: --diameter is in Å, and for these boxes it must be "
                f"{_SMALLEST_DIAMETER * source.pixel_size:g} to {source.L * source.pixel_size:g}, "
                f"not {self.diameter:g}"
            )
        return FourierBessel(source.L, ell_max, shells, diameter=min(voxels, source.L))

    def moments_of(
        self,
        source: VolumeSource,
        workers: Workers,
        checkpoint: Path | None,
        bispectrum: bool,
        shard: tuple[int, int] = (1, 1),
    ) -> SecondMomentSource:
        """Runs the pass, or the I-th of N shards of it."""
        return SecondMomentSource(
            source,
            self.basis_for(source),
            self.noise_variance,
            tilt_range=self.tilt_range,
            invert=self.invert,
            bispectrum=bispectrum,
            shard=shard,
            checkpoint=checkpoint,
            **vars(workers),
        )

    def check_against(self, record: Record, name: str) -> None:
        """Stored sums cannot follow an option, so one that they were not made with is an error."""
        basis, measurement = record.basis, record.measurement
        diameter = basis.diameter * (record.pixel_size or 1)
        wedge = (
            measurement.wedge
            if measurement and measurement.transfer_origin == "tilt range"
            else None
        )
        agrees = {
            "ell_max": self.ell_max == basis.ell_max,
            "shells": self.shells == basis.shells,
            "diameter": abs((self.diameter or 0) - diameter) < 1e-3 * diameter,
            "noise_variance": self.noise_variance == record.noise_variance,
            "tilt_range": (wedge is not None and wedge.has_range(self.tilt_range))
            or (measurement is not None and measurement.overruled_range == self.tilt_range),
            "invert": measurement is not None and measurement.intensity.spread < 0,
        }
        for option in fields(self):
            if getattr(self, option.name) is not option.default and not agrees[option.name]:
                raise InputError(
                    f"{name}: these moments were not made with this "
                    f"--{option.name.replace('_', '-')}. Leave it out, or make them again with it."
                )


@dataclass(frozen=True)
class InputOptions:
    """What decides how files are found and read."""

    pixel_size: float | None = None
    data_folder: PathName | None = None
    skip_bad: bool = False
    tomograms: PathName | None = None
    box: int | None = None
    object: str | None = None

    def open(self, given: Any) -> VolumeSource | SecondMomentSource:
        """Anything that `reconstruct` takes as its particles."""
        if isinstance(given, str | PathLike) and Path(given).suffix.lower() == ".npz":
            given = SecondMomentSource.load(given)
        elif isinstance(given, np.ndarray) or hasattr(given, "asnumpy"):
            return ArrayVolumeSource(given, self.pixel_size)
        elif is_image_source(given):
            given = AspireImages(given, self.pixel_size, self.skip_bad)
        elif not isinstance(given, VolumeSource | SecondMomentSource):
            return SubtomogramSource(given, **vars(self))
        if self.pixel_size not in (None, given.pixel_size):
            raise InputError(
                f"the input already has a pixel size of {given.pixel_size}: "
                "give --pixel-size where the boxes are first read"
            )
        if self.tomograms is not None or self.box is not None:
            raise InputError("--tomograms and --box apply only where a list of picks is first read")
        if self.object is not None:
            raise InputError(
                "--object applies only where a copick project or a model is first read"
            )
        return given


@dataclass(frozen=True)
class ListChecks:
    """How far the list is believed. Each method gives the source to go on with, and the
    findings."""

    trust_list: bool = False
    phase_flipped: bool = False

    def before_search(self, source: VolumeSource) -> tuple[VolumeSource, Diagnosis]:
        if self.phase_flipped:
            if not (isinstance(source, SubtomogramSource) and source.has_tilts):
                raise InputError(
                    f"--phase-flipped is for lists of images or tilt stacks, not for {source.name}"
                )
            flipped = Correction(phase_flipped=True, premultiplied=False)
            source = source.corrected([(np.arange(source.n), flipped)])
        if not isinstance(source, SubtomogramSource):
            return source, Diagnosis()
        with single_threaded_blas():
            return diagnose(source, self.trust_list, tests_flags=not self.phase_flipped)

    def after_search(self, source: VolumeSource, poses: Poses) -> tuple[VolumeSource, Diagnosis]:
        if self.phase_flipped or not isinstance(source, SubtomogramSource):
            return source, Diagnosis()
        is_kept = poses.is_particle & (poses.classes == 0)
        return diagnose_posed(source, is_kept, poses.rotations, poses.shifts, self.trust_list)


def check_same_boxes(source: VolumeSource, record: Record, name: str) -> None:
    if record.is_of_images and not source.is_single_images:
        raise InputError(f"{name}: these moments are of single images, not of {source.name}")
    is_same = (record.basis.size, record.total_rows) == (source.L, source.total_rows)
    if record.lists:
        _check_same_lists(source, record, name, is_same)
    elif not is_same or record.identity not in ("", source.identity()):
        raise InputError(f"{name}: these moments are not of {source.name}. Make them again.")


def _check_same_lists(source: VolumeSource, record: Record, name: str, has_its_size: bool) -> None:
    lists = [(one.identity, one.total_rows) for one in record.lists]
    particles = source.particles if isinstance(source, SubtomogramSource) else None
    if not (has_its_size and particles and is_joined_from(particles, lists)):
        box = f", with --box {record.basis.size}" if source.kind == "picks" else ""
        raise InputError(
            f"{name}: these moments are of {len(lists)} lists, and not of {source.name}. Give the "
            f"lists that they were made from as INPUT{box}."
        )
    if not are_read_alike(record.lists):
        raise InputError(
            f"{name}: the lists of these moments differ in --invert or in the use of CTF volumes, "
            "so they cannot be refined together. Reconstruct from the moments alone."
        )
