"""Reference-free subtomogram averages from the first two moments: a plugin for ASPIRE."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aspire_orbit.errors import InputError, OrbitWarning
from aspire_orbit.version import __version__

if TYPE_CHECKING:
    from aspire_orbit.abinitio.alternating_reconstructor import AlternatingReconstructor
    from aspire_orbit.abinitio.distribution import OrientationDistribution
    from aspire_orbit.abinitio.reconstructor import Reconstructor
    from aspire_orbit.abinitio.reconstructors import (
        BispectrumReconstructor,
        FrequencyMarchingReconstructor,
        MomentFitReconstructor,
    )
    from aspire_orbit.basis.steerable import SteerableFBBasis3D
    from aspire_orbit.moments.source import SecondMomentSource
    from aspire_orbit.pipeline.checking import check
    from aspire_orbit.pipeline.flipping import flip
    from aspire_orbit.pipeline.orienting import OrbitOrient3D
    from aspire_orbit.pipeline.relion_job import relion_job
    from aspire_orbit.pipeline.run import reconstruct
    from aspire_orbit.source.arrays import ArrayVolumeSource
    from aspire_orbit.source.files import SubtomogramSource
    from aspire_orbit.source.particle_images import ParticleImageSource
    from aspire_orbit.source.simulation import VolumeSimulation
    from aspire_orbit.validation.comparison import compare
    from aspire_orbit.workflow.refiner import PoseRefiner

__all__ = [
    "AlternatingReconstructor",
    "ArrayVolumeSource",
    "BispectrumReconstructor",
    "FrequencyMarchingReconstructor",
    "InputError",
    "MomentFitReconstructor",
    "OrbitOrient3D",
    "OrbitWarning",
    "OrientationDistribution",
    "ParticleImageSource",
    "PoseRefiner",
    "Reconstructor",
    "SecondMomentSource",
    "SteerableFBBasis3D",
    "SubtomogramSource",
    "VolumeSimulation",
    "__version__",
    "check",
    "compare",
    "flip",
    "reconstruct",
    "relion_job",
]

# Loaded on first use, so that `aspire-orbit --help` answers at once.
_MODULES = {
    "AlternatingReconstructor": "abinitio.alternating_reconstructor",
    "ArrayVolumeSource": "source.arrays",
    "BispectrumReconstructor": "abinitio.reconstructors",
    "FrequencyMarchingReconstructor": "abinitio.reconstructors",
    "MomentFitReconstructor": "abinitio.reconstructors",
    "OrbitOrient3D": "pipeline.orienting",
    "OrientationDistribution": "abinitio.distribution",
    "ParticleImageSource": "source.particle_images",
    "PoseRefiner": "workflow.refiner",
    "Reconstructor": "abinitio.reconstructor",
    "SecondMomentSource": "moments.source",
    "SteerableFBBasis3D": "basis.steerable",
    "SubtomogramSource": "source.files",
    "VolumeSimulation": "source.simulation",
    "check": "pipeline.checking",
    "compare": "validation.comparison",
    "flip": "pipeline.flipping",
    "reconstruct": "pipeline.run",
    "relion_job": "pipeline.relion_job",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
