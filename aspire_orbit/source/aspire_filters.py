"""What an ASPIRE `ImageSource` did to its images. Importing this imports ASPIRE."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from aspire.operators import CTFFilter, Filter, RadialCTFFilter

from aspire_orbit.errors import InputError
from aspire_orbit.source.listed_ctf import ListedCTF
from aspire_orbit.source.tilts import half_disc, image_spectra
from aspire_orbit.storage.tilts.optics import plain_optics

_COMPARED = 32  # Images that are compared before and after those steps.
# The columns that `RelionSource` keeps but leaves out of its filters, with their neutral values.
_IGNORED_COLUMNS = {
    "_rlnPhaseShift": 0,
    "_rlnCtfBfactor": 0,
    "_rlnCtfScalefactor": 1,
    "_rlnCtfDataArePhaseFlipped": 0,
    "_rlnCtfDataAreCtfPremultiplied": 0,
    "_rlnCtfDataAreCtfCorrected": 0,
}
_B_FACTOR_UNIT = 400  # ASPIRE's envelope is exp(-B s²) in 1/nm, and RELION's exp(-B k² / 4) in 1/Å.


class Transfer(Filter):
    """A product of filters, each at a pixel size of its own, so that ASPIRE cannot rescale it."""

    def __init__(self, factors: list[tuple[Filter, float | None]], sign: float = 1) -> None:
        super().__init__(dim=2)
        self.factors, self._sign = factors, sign

    def _evaluate(self, omega: np.ndarray, **_: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = [each.evaluate(omega, pixel_size=size) for each, size in self.factors]
            product = np.real(np.prod(values, axis=0))
        return self._sign * np.nan_to_num(product, posinf=0, neginf=0)

    def times(self, sign: float) -> "Transfer":
        return Transfer(self.factors, sign * self._sign)

    def on_half_disc(self, size: int) -> np.ndarray:
        try:
            return self.evaluate(2 * np.pi * half_disc(size / 2).T / size)
        except RuntimeError as error:
            raise InputError(f"the source's filters cannot be evaluated: {error}") from None


@dataclass(frozen=True)
class SourceTransfers:
    """The true filters of an `ImageSource`.

    Three things keep its own from being those. `RelionSource` leaves out `_IGNORED_COLUMNS`.
    `downsample` rescales both a filter and the pixel size, of which a CTF must see only one. And
    `phase_flip` leaves the filter as it was, while `cache` forgets the flip.
    """

    filters: list[Transfer]
    """Each takes a projection to its image."""
    weights: list[Transfer]
    """Each takes an image to c y. It is the filter itself unless the image is premultiplied."""
    indices: np.ndarray
    """`(n,)` into both."""

    @classmethod
    def of(cls, images: Any, pixel_size: float | None) -> "SourceTransfers":
        if not len(images.unique_filters):
            identity = [Transfer([(ListedCTF(plain_optics(1), 1, False, 1), None)])]
            return cls(identity, identity, np.zeros(images.n, int))
        table = np.column_stack([images.filter_indices, *_ignored_columns(images)])
        rows, indices = np.unique(table, axis=0, return_inverse=True)
        flip, filters, weights = _flip_of(images, pixel_size), [], []
        for index, *columns in rows:
            given = images.unique_filters[int(index)]
            true_size = pixel_size and pixel_size / _downsampling(given)
            signs = [(given.sign, true_size if flip == "true" else pixel_size)] if flip else []
            ctf = _completed(_innermost(given), columns)
            filters.append(Transfer([(_with_innermost(given, ctf), true_size), *signs]))
            if isinstance(ctf, ListedCTF) and ctf.premultiplied:
                weights.append(Transfer([(_with_innermost(given, ctf.sign), true_size), *signs]))
            else:
                weights.append(filters[-1])
        return cls(filters, weights, indices.ravel())


def _ignored_columns(images: Any) -> list[np.ndarray]:
    columns = []
    for label, neutral in _IGNORED_COLUMNS.items():
        try:
            column = np.asarray(images.get_metadata(label, default_value=neutral), float)
        except ValueError:
            column = np.array(np.nan)
        if not np.isfinite(column).all():
            raise InputError(f"the source's {label} must be a number in every row")
        columns.append(column)
    return columns


def _completed(ctf: Filter, columns: list[float]) -> Filter:
    """ASPIRE's CTF with one row of `_IGNORED_COLUMNS`. Any other filter is taken at its word."""
    if type(ctf) not in (CTFFilter, RadialCTFFilter) or columns == [*_IGNORED_COLUMNS.values()]:
        return ctf
    phase_shift, b_factor, scale, flipped, premultiplied, corrected = columns
    optics = plain_optics(1)
    for name, value in {
        "voltage": ctf.voltage,
        "defocus_u": ctf.defocus_u,
        "defocus_v": ctf.defocus_v,
        "defocus_angle": ctf.defocus_ang,
        "spherical_aberration": ctf.Cs,
        "amplitude_contrast": ctf.alpha,
        "phase_shift": np.radians(phase_shift),
        "b_factor": b_factor + _B_FACTOR_UNIT * ctf.B,
        "scale": scale,
        "phase_flipped": flipped > 0,
        "has_ctf": corrected <= 0,
    }.items():
        optics[name] = value
    return ListedCTF(optics, None, premultiplied > 0)


def _flip_of(images: Any, pixel_size: float | None) -> str | None:
    """Whether the phases were flipped by the "true" CTF, by the filter "as given", or not at all.

    Next to a `downsample`, ASPIRE 0.14.3 flips by the CTF that is rescaled twice. So the signs are
    found by comparing a few images with the same ones before any processing.
    """
    first = np.arange(min(images.n, _COMPARED))
    now, before = (
        image_spectra(np.nan_to_num(each.asnumpy(), posinf=0, neginf=0).astype(np.float32))
        for each in (images.images[first], _unprocessed(images, first))
    )
    # In double precision, since the product leaves float32's range on extreme grey scales.
    cross = (now[: len(before)].astype(complex) * before[: len(now)].conj()).real.T
    filters = [images.unique_filters[i] for i in images.filter_indices[first]]

    def signs(each: Filter, flip: str) -> np.ndarray:
        size = pixel_size and pixel_size / (_downsampling(each) if flip == "true" else 1)
        return np.sign(Transfer([(each, size)]).on_half_disc(images.L)[: len(before)])

    def match(flip: str | None) -> float:
        return abs(np.sum(cross * ([signs(each, flip) for each in filters] if flip else 1)))

    return max((None, "true", "as given"), key=match)


def _unprocessed(images: Any, indices: np.ndarray) -> Any:
    """The source's images as they were read, before any step of its pipeline.

    Steps before an `oriented_source` do not count, since its filters hold them.
    """
    while hasattr(images, "index_map") and not hasattr(images, "has_true_filters"):
        images, indices = images.src, images.index_map[indices]
    bare = copy.copy(images)
    bare.generation_pipeline = copy.copy(images.generation_pipeline)
    bare.generation_pipeline.reset()
    cache, bare._cached_im = images._cached_im, None
    try:
        return bare._images(indices)
    except (TypeError, AttributeError, OSError):  # An array's cache is all that it has.
        bare._cached_im = cache
        return bare._images(indices)


def _inner(each: Filter) -> Filter | None:
    """The filter that this one wraps. Whitening is put after the CTF."""
    return getattr(each, "_filter", None) or getattr(each, "_components", [None])[0]


def _innermost(each: Filter) -> Filter:
    return each if (inner := _inner(each)) is None else _innermost(inner)


def _with_innermost(each: Filter, ctf: Filter) -> Filter:
    if (inner := _inner(each)) is None:
        return ctf
    outer, inner = copy.copy(each), _with_innermost(inner, ctf)
    if hasattr(each, "_filter"):
        outer._filter = inner
    else:
        outer._components = (inner, *each._components[1:])
    return outer


def _downsampling(each: Filter | None) -> float:
    """The factor by which the CTF inside a filter was rescaled."""
    return 1.0 if each is None else getattr(each, "_scale", 1) * _downsampling(_inner(each))
