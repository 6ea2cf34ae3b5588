"""The maps that a round polishes against, and whether another round would gain."""

import numpy as np

from aspire_orbit.basis.grids import filter_boxes, wave_numbers
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.average import Average
from aspire_orbit.refinement.climb import energy_of
from aspire_orbit.refinement.discovery import Discovery
from aspire_orbit.refinement.model import Model
from aspire_orbit.refinement.rounds import Targets

_USEFUL_FSC = 0.4  # Shells past it add more of a particle's own noise than they tell of its pose.
_MOST_CYCLES = 20  # Across the particle. Finer detail is for the next program.


def search_targets(frame: Frame, discovery: Discovery) -> Targets:
    """The search's own maps, which both half sets share."""
    lattice = Lattice(frame.size, frame.radius)
    cells = [[lattice.spectrum_of(frame.basis.volume_of(x))] * 2 for x in discovery.model.signals]
    return Targets(lattice, np.array(cells), discovery.leverage)


def useful_radius(frame: Frame, averages: list[Average]) -> int:
    """The shell up to which the half maps of some class agree well."""
    firsts = [
        np.flatnonzero(np.r_[a.fsc, 0][frame.radius // 2 :] < _USEFUL_FSC)[0] for a in averages
    ]
    finest = min(frame.size // 2, int(_MOST_CYCLES * frame.size / frame.diameter))
    return min(int(max(firsts)) + frame.radius // 2, finest)


def half_targets(
    frame: Frame, model: Model, averages: list[Average], members: np.ndarray, radius: int
) -> Targets:
    """Up to the search's last shell the halves share a map. Past it each sees only its own."""
    lattice, shells = Lattice(frame.size, radius), np.arange(radius)
    is_shared, cells, leverage = wave_numbers(frame.size) < frame.radius, [], []
    for k, (average, count) in enumerate(zip(averages, members, strict=True)):
        # Each number that the map takes from the data takes 1 / count of it from this particle.
        fsc, numbers = average.fsc[:radius].clip(0), 4 * np.pi * shells**2 * average.mask.mean()
        taken = np.where(shells < frame.radius, 2 * fsc / (1 + fsc), 2 * fsc)
        leverage.append(numbers @ taken / (count * len(model.group(k)) + 1))
        own = average.half_maps + filter_boxes(average.map - average.half_maps, is_shared)
        # That same overlap has drawn the poses to the map's noise, and so inflated the map.
        energy = energy_of(frame, model.signals[k])
        own *= energy / (energy + leverage[-1] + 1e-30)
        if average.centre.any():
            own = [pose_volume(each, np.eye(3), -average.centre * frame.size) for each in own]
        cells.append([lattice.spectrum_of(each) for each in own])
    return Targets(lattice, np.array(cells), np.array(leverage))
