"""Imposing the groups that the user names, and finding the one that a map seems to have."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.alignment import centre_of, moved, turned
from aspire_orbit.refinement.model import Model, group_of
from aspire_orbit.refinement.update import shape_of, symmetric
from aspire_orbit.so3.symmetry import apparent_group, symmetry_frame

# The correlation of a map with itself under each rotation of a group that it has.
_SELF_SIMILAR = 0.85


def with_symmetries(frame: Frame, model: Model, names: tuple[str, ...], may_move: bool) -> Model:
    """Each map on the axes of its group, and held to it. Groups go to the maps that they fit."""
    options = {
        (k, name): _on_axes(frame, signal, name) if may_move else signal
        for k, signal in enumerate(model.signals)
        for name in set(names)
    }
    if len(names) == 1:
        names *= len(model)
    elif may_move:

        def gain(k: int, name: str) -> float:
            # A group that fits is worth the more the larger it is, and one that does not, less.
            free = shape_of(frame, options[k, name])
            kept = np.sum(symmetric(frame, free, name) ** 2) / (np.sum(free**2) + 1e-30)
            return (kept - _SELF_SIMILAR) * np.log(len(group_of(name)))

        gains = [[gain(k, name) for name in names] for k in range(len(model))]
        names = tuple(names[i] for i in linear_sum_assignment(gains, maximize=True)[1])
    names = names[: len(model)]
    signals = [symmetric(frame, options[k, name], name) for k, name in enumerate(names)]
    imposed = replace(model.with_signals(np.array(signals)), symmetries=np.array(names, "U4"))
    # The map's z axis may have turned, so the normals must earn their trust again.
    return replace(imposed, normal_shares=(model.normal_shares + 1 / 7) / 2)


def suggested_symmetry(frame: Frame, signal: np.ndarray) -> str | None:
    """The point group that a map has, if it has one. Nothing is imposed."""
    centred = moved(frame, signal, np.eye(3), centre_of(frame, signal))
    return apparent_group(frame.basis.layout.split(shape_of(frame, centred)), _SELF_SIMILAR)


def _on_axes(frame: Frame, signal: np.ndarray, name: str) -> np.ndarray:
    """The map centred, and turned to have the group's axes where RELION does."""
    if name == "C1":
        return signal
    centred = moved(frame, signal, np.eye(3), centre_of(frame, signal))
    bands = frame.basis.layout.split(shape_of(frame, centred))
    return turned(frame, centred, symmetry_frame(bands, group_of(name)))
