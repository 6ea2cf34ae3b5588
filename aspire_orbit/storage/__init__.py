"""Bytes in and out: STAR text, volumes, each program's lists, and results."""

from aspire_orbit.storage.files.archives import load_arrays, save_arrays
from aspire_orbit.storage.files.atomic import atomic_write, refuse_existing, refuse_replacing_inputs
from aspire_orbit.storage.files.limits import MAX_BOX_SIZE, MAX_PARTICLES, MIN_BOX_SIZE
from aspire_orbit.storage.lists.facts import ParticleFacts
from aspire_orbit.storage.lists.particle_list import ParticleList
from aspire_orbit.storage.lists.tilts import Tilts
from aspire_orbit.storage.opening import open_particles
from aspire_orbit.storage.results.found_poses import FoundPoses
from aspire_orbit.storage.results.relion_output import write_particle_list
from aspire_orbit.storage.results.result_folder import ResultFolder
from aspire_orbit.storage.results.star_lists import results_table, write_poses, write_results
from aspire_orbit.storage.tilts.project import TiltSeries, write_tilt_stacks
from aspire_orbit.storage.volumes.maps import read_map, write_map, write_resampled_map, write_stack
from aspire_orbit.storage.volumes.resampling import Grid

__all__ = [
    "MAX_BOX_SIZE",
    "MAX_PARTICLES",
    "MIN_BOX_SIZE",
    "FoundPoses",
    "Grid",
    "ParticleFacts",
    "ParticleList",
    "ResultFolder",
    "TiltSeries",
    "Tilts",
    "atomic_write",
    "load_arrays",
    "open_particles",
    "read_map",
    "refuse_existing",
    "refuse_replacing_inputs",
    "results_table",
    "save_arrays",
    "write_map",
    "write_particle_list",
    "write_poses",
    "write_resampled_map",
    "write_results",
    "write_stack",
    "write_tilt_stacks",
]
