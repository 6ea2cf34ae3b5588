import os
import tempfile
from pathlib import Path

# ASPIRE reads its configuration at import, and would otherwise make ./logs.
_configuration = tempfile.TemporaryDirectory()
Path(_configuration.name, "config.yaml").write_text(
    f"logging:\n  log_dir: {Path(_configuration.name, 'logs').as_posix()}\n"
    "  log_exceptions: 0\n  console_level: WARNING\n"
)
os.environ["ASPIREDIR"] = _configuration.name

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from molecules import TOMO, molecule  # noqa: E402

from aspire_orbit import VolumeSimulation, reconstruct  # noqa: E402
from aspire_orbit.workers import single_threaded_blas  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _small_products():
    with single_threaded_blas():
        yield


@pytest.fixture(scope="session")
def tomo(tmp_path_factory):
    """A small data set with wedge, shifts and coloured noise: its simulation and its STAR file."""
    simulation = VolumeSimulation(molecule(), 200, voxel_snr=0.5, pixel_size=12.0, **TOMO)
    star = tmp_path_factory.mktemp("tomo") / "particles.star"
    simulation.save(star)
    return simulation, star


@pytest.fixture(scope="session")
def few_boxes(tmp_path_factory):
    """The STAR file of a set that is quickly solved, for tests of what surrounds a run."""
    star = tmp_path_factory.mktemp("few_boxes") / "particles.star"
    VolumeSimulation(molecule(16), 60, voxel_snr=2, pixel_size=15.0).save(star)
    return star


@pytest.fixture(scope="session")
def tomo_run(tomo, tmp_path_factory):
    """The default run on `tomo`: its result and its folder."""
    folder = tmp_path_factory.mktemp("run")
    return reconstruct(tomo[1], folder, ell_max=5, shells=5), folder
