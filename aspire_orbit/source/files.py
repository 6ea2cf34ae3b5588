"""Particles on disk: boxes, tilt stacks, picks in tomograms, or single images."""

import copy
import hashlib
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np

from aspire_orbit import storage
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.source.arguments import check_flags, check_numbers, check_path
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.defocus_hand import DefocusHand
from aspire_orbit.source.extent import Extent
from aspire_orbit.source.tilts import TiltSpectra, summed_boxes, summed_transfer
from aspire_orbit.storage.joining.inputs import listed_inputs
from aspire_orbit.storage.picks.pick_list import PickList
from aspire_orbit.storage.picks.slips import Slip
from aspire_orbit.storage.tilts.image_list import ImageList
from aspire_orbit.storage.tilts.optics import read_flags
from aspire_orbit.storage.tilts.series_list import SeriesList
from aspire_orbit.storage.tilts.stack_list import StackList
from aspire_orbit.storage.tilts.tilt_list import Changes, TiltList

_HAND_SAMPLE = 80  # Particles on which the defocus hand is tested.
_WIDEST_ANGSTROM = (640.0, 1600.0)  # Trial boxes: the second is for what fills the first.
_BOX_OVER_DIAMETER = 1.5  # For boxes cut at picks: room for their errors, and for some solvent.
_LARGEST_TRIAL = 160  # Voxels.
LARGEST_AS_STORED = 96
"""In pixels. Larger boxes are cropped for a run, and for what is measured before it."""
_COARSE_SIZE, _LARGEST_CROP = 64, 256
_HAND_PIXEL = 4.0  # Å


class SubtomogramSource(VolumeSource):
    """Particles from a list, an optimisation set, an MRC stack or a folder. See `docs/inputs.md`.

    Its `volumes` are 3-D boxes whatever the input is. Picks are cut from their tomograms, with the
    protein bright. Tilts are summed, each weighted by its CTF.

    :param path: Also a table that `starfile` read, or a list of paths, which are joined.
    :param pixel_size: In Å; it overrides what the files say.
    :param data_folder: Where relative paths in a STAR file start, if the usual places fail.
    :param skip_bad: Leave out missing, truncated and NaN boxes instead of stopping.
    :param tomograms: A `tomograms.star`, a Dynamo map file or a folder, if it is not found.
    :param box: For picks, in voxels. By default it holds the particle with a margin.
    :param object: Which object of a copick project or of IMOD models, if there are several.
    """

    def __init__(
        self,
        path: str | PathLike[str] | Any,
        *,
        pixel_size: float | None = None,
        data_folder: str | PathLike[str] | None = None,
        skip_bad: bool = False,
        tomograms: str | PathLike[str] | None = None,
        box: int | None = None,
        object: str | None = None,
    ) -> None:
        if len(inputs := listed_inputs(path)) == 1:
            (path,) = inputs
        if len(inputs) == 1 and not hasattr(path, "columns"):  # A table, known without pandas.
            check_type("path", path, (str, PathLike, dict), "a path or a table that starfile read")
        for name, value in (("data_folder", data_folder), ("tomograms", tomograms)):
            if value is not None:
                check_path(name, value)
        check_numbers(pixel_size=pixel_size)
        check_flags(skip_bad=skip_bad)
        check_type("box", box, (Integral, type(None)), "an integer")
        check_type("object", object, (str, type(None)), "a string")
        self.particles = particles = storage.open_particles(
            path,
            pixel_size=pixel_size,
            data_folder=data_folder,
            skip_bad=skip_bad,
            tomograms=tomograms,
            box=box,
            object=object,
        )
        super().__init__(particles.total_rows, particles.size, particles.pixel_size, np.float32)
        self.rows, self.kind, self.skip_bad = particles.rows, particles.kind, skip_bad
        self.is_picks = isinstance(particles, PickList)
        self.is_tilt_series = isinstance(particles, StackList | SeriesList)
        self.is_single_images = isinstance(particles, ImageList)
        self.halves = self.halves[self.rows] if particles.halves is None else particles.halves
        self.name = str(path) if isinstance(path, str | PathLike) else particles.name
        self.has_transfer = particles.has_transfer or self.has_tilts
        self.premultiplied = particles.premultiplied and not self.has_tilts
        self.transfer_layout = particles.transfer_layout
        if self.is_tilt_series:
            self.defocus_hand = self._test_hand()
        if self.is_picks and box is None:
            self._cut_at(self._natural_box())
        if self.is_picks or self.is_single_images:
            self.contrast = self.extent().sign

    @property
    def facts(self) -> storage.ParticleFacts:
        return self.particles.facts

    def _details(self) -> list[str]:
        return [*super()._details(), f"from {self.name}"]

    def read(self) -> tuple[np.ndarray, dict[int, str]]:
        if self.has_tilts:
            return summed_boxes(self.tilt_spectra, self.n, self.L)
        boxes, problems = np.empty((self.n, *(self.L,) * 3), np.float32), {}
        for position, box in enumerate(boxes):
            try:
                self.particles.read_box(position, box)
            except InputError as error:
                box[:], problems[position] = 0, str(error)
        return np.negative(boxes, out=boxes) if self.contrast < 0 else boxes, problems

    def tilt_spectra(self, position: int) -> TiltSpectra:
        particles, hand = self.particles, self.defocus_hand.sign if self.defocus_hand else 1
        tilts = particles.read_tilts(position)
        if not np.isfinite(tilts.images).all():
            raise InputError(self.not_finite(position))
        spectra = TiltSpectra.of(tilts, particles.pixel_size, hand)
        return spectra.negated() if self.contrast < 0 else spectra

    def corrected(self, changes: Changes) -> Self:
        """Images and tilts only: a new source, with each correction made at its positions."""
        if not isinstance(self.particles, TiltList):
            raise InputError(f"{self.name} lists {self.kind}, whose optics cannot be corrected")
        source = copy.copy(self)
        source.particles = self.particles.corrected(changes)
        if source.identity() != self.identity():
            source.contrast, source._extent = 1, None
            if self.is_tilt_series:
                source.defocus_hand = source._test_hand()
            else:
                source.contrast = source.extent().sign
        return source

    def on_grid(self, grid: storage.Grid) -> Self:
        """Not for picks: a new source, whose particles are cropped to `grid` as they are read."""
        source = copy.copy(self)
        source.particles, source._extent = self.particles.on_grid(grid), None
        source.L, source.pixel_size = grid.size, grid.pixel_size
        return source

    def cropped_to(self, least_size: int, pixel_size: float) -> Self:
        """The same source, or if its boxes are large, one whose pixels are about so many Å."""
        side = self.particles.grid.side
        size = int(np.clip(8 * round(side / pixel_size / 8), least_size, _LARGEST_CROP))
        is_large = not self.is_picks and max(size, LARGEST_AS_STORED) < self.L
        return self.on_grid(storage.Grid(size, side / size)) if is_large else self

    def with_slip_undone(self, slip: Slip) -> Self:
        """Picks only: a new source, cut at the moved picks, whose box and contrast are its own."""
        assert isinstance(self.particles, PickList)
        source = copy.copy(self)
        source.particles = picks = self.particles.with_slip_undone(slip)
        source.rows, source.contrast, source._extent, source._groups = picks.rows, 1, None, None
        source.halves = (picks.rows % 2).astype(np.int8) if picks.halves is None else picks.halves
        source._cut_at(self.L if picks.has_given_box else source._natural_box())
        source.contrast = source.extent().sign
        return source.with_both_halves()

    def lacks_defocus(self) -> bool:
        """Images and tilts only: whether no particle of a sample has a CTF or is corrected."""
        star = self.particles.source and self.particles.source.star
        if star and not read_flags(star.rows())[0].any():
            return False
        return not any(tilts.has_ctf for tilts in self._readable_tilts())

    def keep(self, positions: np.ndarray) -> None:
        self.particles = self.particles.take(positions)

    def transfer(self, position: int) -> np.ndarray:
        if self.has_tilts:
            return summed_transfer(self.tilt_spectra(position), self.L)
        return self.particles.read_transfer(position)

    def describe(self, position: int) -> str:
        return self.particles.describe(position)

    def files(self) -> Iterator[str]:
        return self.particles.files()

    def unusable(self) -> list[str]:
        return self.particles.skipped

    def identity(self) -> str:
        return self.particles.identity()

    def fingerprint(self) -> str:
        rows = hashlib.sha256(self.rows.tobytes() + self.halves.tobytes()).hexdigest()
        return f"{self.particles.fingerprint()} {self.pixel_size} {rows}"

    def _readable_tilts(self) -> Iterator[storage.Tilts]:
        sample = self.sample(_HAND_SAMPLE)
        for position in range(sample.n):
            try:
                yield sample.particles.read_tilts(position)
            except InputError:
                continue  # The pass names it.

    def _measure_extent(self) -> Extent:
        if (coarse := self.cropped_to(_COARSE_SIZE, np.inf)) is self:
            return super()._measure_extent()
        found = coarse._measure_extent()
        return replace(found, diameter=found.diameter * self.L / coarse.L)

    def _test_hand(self) -> DefocusHand:
        coarse = self.cropped_to(_COARSE_SIZE, _HAND_PIXEL)
        return DefocusHand.of(coarse._readable_tilts(), coarse.particles.pixel_size)

    def _cut_at(self, size: int) -> None:
        self.particles, self.L = self.particles.with_box(size), size

    def _natural_box(self) -> int:
        for width in _WIDEST_ANGSTROM:
            trial = np.clip(width / self.particles.pixel_size, 32, _LARGEST_TRIAL)
            self._cut_at(2 * round(trial / 2))
            if (diameter := self.extent().diameter) < 0.8 * self.L:
                break
        return max(16, 8 * round(_BOX_OVER_DIAMETER * diameter / 8))
