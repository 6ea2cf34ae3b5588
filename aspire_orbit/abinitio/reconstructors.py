"""The reconstructors for boxes: moments in, a map and a distribution out."""

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.reconstructor import Reconstructor


class FrequencyMarchingReconstructor(Reconstructor):
    """The paper's chain of linear systems, for generic and in-plane uniform distributions."""

    core = methods.Marching()


class MomentFitReconstructor(Reconstructor):
    """Marching, then a noise-weighted joint fit of the map and the distribution to both moments.

    It models the missing wedge, and it survives symmetry by trying several starts.
    """

    core = methods.Fit()


class BispectrumReconstructor(Reconstructor):
    """Marching on the third moment, which works for uniform orientations too.

    The moments must have been made with `bispectrum=True`. Its `condition_numbers` are those of
    its own `"signal"` systems alone.
    """

    core = methods.Bispectrum()


RECONSTRUCTORS: dict[str, type[Reconstructor]] = {
    each.core.name: each
    for each in (MomentFitReconstructor, FrequencyMarchingReconstructor, BispectrumReconstructor)
}
