"""`ParticleImageSource`: our reader of single images as one of ASPIRE's sources."""

from os import PathLike
from typing import Any, Self

import numpy as np
from aspire.image import Image
from aspire.source import ImageSource
from aspire.volume import SymmetryGroup

from aspire_orbit import storage
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.source.listed_ctf import ListedCTF
from aspire_orbit.storage.results.relion_output import relion_tables
from aspire_orbit.storage.star.table import unquote
from aspire_orbit.storage.tilts.image_list import ImageList
from aspire_orbit.storage.tilts.optics import negate_inverted

# The pixel size and the origins are set from what the reader settled on.
_REPLACED = ("rlnImagePixelSize", "rlnImageSize", "rlnOriginX", "rlnOriginY")
_NUMBER = int | float | np.integer | np.floating


class ParticleImageSource(ImageSource):
    """An ASPIRE `ImageSource` for any list of single images that `reconstruct` reads.

    Unlike `RelionSource` it opens float16 stacks, and its filters hold the phase shift, the
    B factor, the scale, and the flags for phase-flipped and premultiplied data. They have ASPIRE's
    sign, and stay right after `downsample`. Pixels are read on demand, as they are stored.

    :param path: A STAR file, an MRC stack, or a table that `starfile` read.
    :param pixel_size: In Å; it overrides what the files say.
    :param data_folder: Where relative paths in a STAR file start, if the usual places fail.
    :param skip_bad: Leave out missing and truncated images instead of stopping.
    :param symmetry_group: As for any `ImageSource`.
    """

    def __init__(
        self,
        path: str | PathLike[str] | Any,
        *,
        pixel_size: float | None = None,
        data_folder: str | PathLike[str] | None = None,
        skip_bad: bool = False,
        symmetry_group: str | SymmetryGroup | None = None,
    ) -> None:
        if not hasattr(path, "items"):
            check_type("path", path, str | PathLike, "a path, or a table that starfile read")
        check_type("pixel_size", pixel_size, _NUMBER | None, "a number, in Å")
        check_type("data_folder", data_folder, str | PathLike | None, "a path")
        check_type("skip_bad", skip_bad, bool | np.bool_, "True or False")
        check_type(
            "symmetry_group", symmetry_group, str | SymmetryGroup | None, "a name such as 'D2'"
        )
        try:
            group = symmetry_group and SymmetryGroup.parse(symmetry_group)
        except ValueError as error:
            raise InputError(f"`symmetry_group` is not one of ASPIRE's: {error}") from None
        particles = storage.open_particles(
            path, pixel_size=pixel_size, data_folder=data_folder, skip_bad=skip_bad
        )
        if not isinstance(particles, ImageList):
            raise InputError(
                f"{particles.name} lists {particles.kind}, not single images: "
                "open it with SubtomogramSource"
            )
        self._set_up(particles, group)

    @classmethod
    def of(cls, particles: ImageList) -> Self:
        """The source of a list that is open already."""
        source = cls.__new__(cls)
        source._set_up(particles, None)
        return source

    def _set_up(self, particles: ImageList, symmetry_group: SymmetryGroup | None) -> None:
        self._particles = particles
        super().__init__(
            particles.size,
            particles.n,
            np.float32,
            _metadata(particles),
            symmetry_group=symmetry_group,
            pixel_size=particles.pixel_size,
        )
        self.ctf_sign = -1 if particles.optics["has_ctf"].any() else 1
        """The filters' sign against RELION's."""
        optics, indices = np.unique(particles.optics, return_inverse=True)
        self.unique_filters = [
            ListedCTF(
                each,
                particles.pixel_size,
                each["premultiplied"].item(),
                -self.ctf_sign if each["inverted"].item() else self.ctf_sign,
            )
            for each in optics[:, None]
        ]
        self.filter_indices = indices
        self._mutable = False

    def _images(self, indices: np.ndarray) -> Image:
        if self._cached_im is not None:
            return self.generation_pipeline.forward(self._cached_im[indices, :, :], indices)
        pixels, errors = self._particles.read_images(indices)
        if errors:
            raise errors[min(errors)]
        negate_inverted(
            pixels, self._particles.optics[indices]
        )  # As stored: the filter has the sign.
        return self.generation_pipeline.forward(Image(pixels, pixel_size=self.pixel_size), indices)

    def __repr__(self) -> str:
        return (
            f"<ParticleImageSource: {self.n} images of {self.L} × {self.L} pixels at "
            f"{self.pixel_size:.4g} Å, from {self._particles.name}>"
        )


def _metadata(particles: ImageList) -> dict[str, np.ndarray]:
    """The list's columns under ASPIRE's labels, with the optics table joined to them."""
    columns, optics = _listed_columns(particles), particles.optics
    columns["rlnOriginXAngst"], columns["rlnOriginYAngst"] = particles.facts.shifts.T[:2].copy()
    if optics["has_ctf"].any():
        columns |= {
            "rlnVoltage": optics["voltage"].copy(),
            "rlnSphericalAberration": optics["spherical_aberration"].copy(),
            "rlnAmplitudeContrast": optics["amplitude_contrast"].copy(),
            "rlnDefocusV": optics["defocus_v"].copy(),
            "rlnDefocusAngle": np.degrees(optics["defocus_angle"]),
            "rlnCtfDataArePhaseFlipped": optics["phase_flipped"].astype(int),
            "rlnCtfDataAreCtfPremultiplied": optics["premultiplied"].astype(int),
            "rlnCtfDataAreCtfCorrected": (~optics["has_ctf"]).astype(int),
        }
    elif "rlnDefocusU" in columns:
        columns["rlnCtfDataAreCtfCorrected"] = np.ones(particles.n, int)
    return {f"_{label}": values for label, values in columns.items() if label not in _REPLACED}


def _listed_columns(particles: ImageList) -> dict[str, np.ndarray]:
    if particles.source is None:  # A list that was pickled has no tables.
        return {"rlnImageName": np.array(particles.images.names(), object)}
    source = particles.written_source()
    own = {label: column[particles.rows] for label, column in source.columns.items()}
    tables = relion_tables(source.star, particles.rows, own, None)
    table = next(each for each in tables if each.block == "particles")
    texts = zip(*table.rows, strict=True)
    return {label: _parsed(label, each) for label, each in zip(table.labels, texts, strict=True)}


def _parsed(label: str, texts: tuple[bytes, ...]) -> np.ndarray:
    for kind in () if label.endswith("Name") else (int, float):
        try:
            return np.array([kind(text) for text in texts])
        except ValueError:
            continue
    return np.array([unquote(text) for text in texts], object)
