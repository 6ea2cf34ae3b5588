"""The data sets that the releases were run on, to write what is in the folders here.

`files/` is of the first release, and `files_8332308/` of the release with that commit.
"""

import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest

import aspire_orbit as orbit

HERE = Path(__file__).parent
SMALL = {"ell_max": 3, "shells": 3, "threads": 1}


def write_particles(folder):
    with np.load(HERE / "files/input.npz") as stored:
        boxes, wedge = stored["boxes"], stored["wedge"]
    volumes = {f"{number}.mrc": box for number, box in enumerate(boxes)}
    for name, values in (volumes | {"ctf.mrc": wedge}).items():
        mrcfile.write(folder / name, values.astype(np.float32), voxel_size=12.0)
    rows = "".join(f"{name} ctf.mrc\n" for name in volumes)
    (folder / "particles.star").write_text(f"data_\nloop_\n_rlnImageName\n_rlnCtfImage\n{rows}")
    return folder / "particles.star"


def write_images(folder):
    with np.load(HERE / "files_8332308/input.npz") as stored:
        images, defoci = stored["images"], stored["defocus"]
    with mrcfile.new(folder / "images.mrcs", images.astype(np.float32)) as file:
        file.set_image_stack()
        file.voxel_size = 8.0
    (folder / "particles.star").write_text(
        "data_optics\nloop_\n_rlnOpticsGroup\n_rlnVoltage\n_rlnSphericalAberration\n"
        "_rlnAmplitudeContrast\n_rlnImagePixelSize\n_rlnImageSize\n_rlnImageDimensionality\n"
        "1 300 2.26 0.07 8 16 2\n\n"
        "data_particles\nloop_\n_rlnImageName\n_rlnOpticsGroup\n_rlnDefocusU\n_rlnDefocusV\n"
        "_rlnDefocusAngle\n"
        + "".join(f"{i}@images.mrcs 1 {each} {each} 0\n" for i, each in enumerate(defoci, 1))
    )
    return folder / "particles.star"


def run_on_stacks(folder):
    options = "--stacks -n 40 --false-picks 4 --box 16 --pixel-size 12 --snr 1"
    command = [sys.executable, "-m", "aspire_orbit", "simulate", "-o", "data", *options.split()]
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    particles = folder / "data/optimisation_set.star"
    return orbit.relion_job(particles, folder / "job", relion_version=5, **SMALL), folder / "job"


@pytest.fixture(scope="session")
def star(tmp_path_factory):
    return write_particles(tmp_path_factory.mktemp("released").resolve())


@pytest.fixture(scope="session")
def boxes_run(star, tmp_path_factory):
    """A result and its folder, as are the other runs."""
    folder = tmp_path_factory.mktemp("boxes_run")
    return orbit.reconstruct(star, folder, **SMALL), folder


@pytest.fixture(scope="session")
def images_run(tmp_path_factory):
    """From the stored moments."""
    star = write_images(tmp_path_factory.mktemp("images"))
    folder, moments = star.with_name("out"), HERE / "files_8332308/moments_images.npz"
    return orbit.reconstruct(star, folder, moments=moments, threads=1), folder


@pytest.fixture(scope="session")
def stacks_run(tmp_path_factory):
    return run_on_stacks(tmp_path_factory.mktemp("stacks_run"))
