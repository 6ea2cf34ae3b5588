"""The maps that the local searches align to, with the half sets kept apart at high resolution."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.basis.grids import filter_boxes, wave_numbers
from aspire_orbit.basis.lattice import Lattice
from aspire_orbit.basis.posing import shift_volumes
from aspire_orbit.likelihood.map_basis import MapBasis
from aspire_orbit.likelihood.maps import shape_snr
from aspire_orbit.likelihood.model import Model
from aspire_orbit.refinement import tuning
from aspire_orbit.refinement.half_maps import ClassMaps


@dataclass(frozen=True)
class References:
    """Padded Fourier transforms, from which any slice can be interpolated."""

    lattice: Lattice
    spectra: np.ndarray
    """`(K, 2, ...)` for each class, what each half set is aligned to."""
    overfit: np.ndarray
    """`(K,)` what a particle's own noise in that map adds to its log-likelihood."""

    @classmethod
    def from_model(cls, model: Model, overfit: np.ndarray) -> "References":
        """The search's own maps, which both half sets share."""
        basis = model.basis
        lattice = Lattice(basis.size, basis.resolution)
        spectra = [[lattice.spectrum_of(basis.grid.volume_of(x))] * 2 for x in model.maps]
        return cls(lattice, np.array(spectra), overfit)

    @classmethod
    def from_half_maps(
        cls, model: Model, classes: list[ClassMaps], members: np.ndarray, last_shell: int
    ) -> "References":
        """Up to the search's resolution the halves are joined. Past it each sees only its own."""
        basis, shells = model.basis, np.arange(last_shell)
        lattice, spectra, overfit = Lattice(basis.size, last_shell), [], []
        is_joined = wave_numbers(basis.size) < basis.resolution
        for k, (maps, count) in enumerate(zip(classes, members, strict=True)):
            # Each degree of freedom of the map takes 1 / count of its value from this particle.
            fsc, freedom = maps.fsc[:last_shell].clip(0), 4 * np.pi * shells**2 * maps.mask.mean()
            passed = np.where(shells < basis.resolution, 2 * fsc / (1 + fsc), 2 * fsc)
            shares = freedom / (count * model.symmetries[k].order + 1)
            overfit.append(shares @ passed * _true_noise(basis, maps, shares))
            own = maps.half_maps + filter_boxes(maps.map - maps.half_maps, is_joined)
            # That same overlap has drawn the poses to the map's noise, and so inflated the map.
            snr = shape_snr(basis, model.maps[k])
            own *= snr / (snr + overfit[-1] + 1e-30)
            if maps.centre.any():
                own = shift_volumes(own, -maps.centre * basis.size)
            spectra.append([lattice.spectrum_of(each) for each in own])
        return cls(lattice, np.array(spectra), np.array(overfit))


def _true_noise(basis: MapBasis, maps: ClassMaps, shares: np.ndarray) -> float:
    """The share of the measured noise that is noise, and not the particles' own power.

    Only that share can be overfitted. The half maps' difference shows it: were all of it noise,
    each shell would hold its `shares`, times the square of its Wiener filter.
    """
    shares = shares[: basis.resolution]
    expected = shares @ maps.fsc[: len(shares)] ** 2
    found = shape_snr(basis, basis.grid.signal_of((maps.half_maps[0] - maps.half_maps[1]) / 2))
    return float(min(tuning.NOISE_SHARE_MARGIN * found / (expected + 1e-30), 1))


def last_useful_shell(basis: MapBasis, classes: list[ClassMaps]) -> int:
    """The shell up to which the half maps of some class agree well enough to align to."""
    first = basis.resolution // 2
    ends = [np.flatnonzero(np.r_[maps.fsc, 0][first:] < tuning.USEFUL_FSC)[0] for maps in classes]
    finest = min(basis.size // 2, int(tuning.MAX_CYCLES * basis.size / basis.diameter))
    return min(int(max(ends)) + first, finest)
