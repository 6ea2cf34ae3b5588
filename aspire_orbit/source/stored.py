"""The values of particles as they are stored, for checks that must not pay for a sum of tilts."""

from collections.abc import Iterator

import numpy as np

from aspire_orbit.errors import InputError
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.constant import constant_error
from aspire_orbit.source.files import SubtomogramSource

_CONSTANT_SAMPLE = 200  # Particles. Reading ends at the first that is not constant.


def stored_values(source: VolumeSource) -> Iterator[np.ndarray | None]:
    """Each particle's `(L, L, L)` box or `(T, L, L)` images, or None if it cannot be read.

    Images that are not in files give their `(P, T)` spectra.
    """
    if not source.has_tilts:
        for block in source.blocks():
            boxes, problems = block.read()
            yield from (None if i in problems else box for i, box in enumerate(boxes))
        return
    for position in range(source.n):
        try:
            if isinstance(source, SubtomogramSource):
                yield source.particles.read_tilts(position).images
            else:
                yield source.tilt_spectra(position).products.real
        except InputError:
            yield None


def refuse_constant(source: VolumeSource) -> None:
    """Rounding errors in such particles would otherwise be scaled up and taken for data."""
    if source.has_tilts and not isinstance(source, SubtomogramSource):
        return  # Only spectra are kept.
    axes, count = (1, 2) if source.has_tilts else None, 0
    for values in stored_values(source.sample(_CONSTANT_SAMPLE)):
        if values is not None:
            if not (np.isfinite(values).all() and np.all(values.min(axes) == values.max(axes))):
                return
            count += 1
    if count:
        raise constant_error(source.name, count)
