"""What an ASPIRE `ImageSource` did to its images, from its own filters."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.source.tilts import half_disc, image_spectra

_COMPARED = 32  # Images that are compared before and after those steps.


def transfer_of(images: Any, pixel_size: float | None) -> Callable[[Any], np.ndarray]:
    """A function from one of the source's `unique_filters` to `(P,)` c on `half_disc`.

    Two things keep a filter from being c. `downsample` rescales both it and the pixel size, of
    which a CTF must see only one. And `phase_flip` leaves it as it was, while `cache` forgets the
    flip. Next to a `downsample`, ASPIRE 0.14.3 even flips by the CTF that is rescaled twice. So the
    signs are found by comparing a few images with the same ones before any processing.
    """
    as_given = partial(_on_half_disc, size=images.L, pixel_size=pixel_size)

    def true(each: Any) -> np.ndarray:
        return _on_half_disc(each, images.L, pixel_size and pixel_size / _downsampling(each))

    first = np.arange(min(images.n, _COMPARED))
    now, before = (
        image_spectra(np.nan_to_num(each.asnumpy(), posinf=0, neginf=0).astype(np.float32))
        for each in (images.images[first], _unprocessed(images, first))
    )
    cross = (now[: len(before)] * before[: len(now)].conj()).real.T.astype(float)
    filters = [images.unique_filters[i] for i in images.filter_indices[first]]

    def match(flip: Callable | None) -> float:
        signs = np.sign([flip(each)[: len(before)] for each in filters]) if flip else 1
        return abs(np.sum(cross * signs))

    flip = max((None, true, as_given), key=match)
    return true if flip is None else lambda each: true(each) * np.sign(flip(each))


def _unprocessed(images: Any, indices: np.ndarray) -> Any:
    """The source's images as they were read, before any step of its pipeline."""
    while hasattr(images, "index_map"):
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


def _on_half_disc(each: Any, size: int, pixel_size: float | None) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            grid = each.evaluate_grid(size, dtype=np.float64, pixel_size=pixel_size)
    except RuntimeError as error:
        raise InputError(f"the source's filters cannot be evaluated: {error}") from None
    x, y = half_disc(size / 2).T + size // 2
    return np.nan_to_num(np.real(grid[y, x]), posinf=0, neginf=0)


def _downsampling(each: Any) -> float:
    """The factor by which the CTF inside a filter was rescaled. Whitening is put after it."""
    factor = 1.0
    while each is not None:
        factor *= getattr(each, "_scale", 1)
        each = getattr(each, "_filter", None) or getattr(each, "_components", [None])[0]
    return factor
