"""Our poses of single images, in the hands of ASPIRE and of RELION."""

import shutil
import subprocess

import numpy as np
import pytest
from aspire.reconstruction import MeanEstimator
from aspire.source import ArrayImageSource, OrientedSource
from aspire.volume import SymmetryGroup
from micrographs import simulate_images

from aspire_orbit import OrbitOrient3D, OrbitWarning, compare, reconstruct, storage
from aspire_orbit.so3.symmetry import embedding, point_group


@pytest.fixture(scope="module")
def images():
    return simulate_images(20, 300, snr=2, shift=0.8, pixel_size=10).cache()


def test_aspires_map_is_as_good_as_with_the_true_poses(images):
    estimator = OrbitOrient3D(images, threads=1)
    found, known = (
        MeanEstimator(source, maxiter=15, checkpoint_iterations=None).estimate().asnumpy()[0]
        for source in (OrientedSource(images, estimator), images)
    )
    truth = images.vols.asnumpy()[0]
    ours = max(compare(each, truth).correlation for each in (found, found[::-1]))
    assert estimator.result.reliable
    assert ours > compare(known, truth).correlation - 0.02


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="needs RELION")
def test_relion_makes_our_map_from_our_list(images, tmp_path):
    images.save(tmp_path / "particles.star")
    result = reconstruct(tmp_path / "particles.star", tmp_path / "out", threads=1)
    command = "relion_reconstruct --i out/particles.star --o relion.mrc --ctf"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs = storage.read_map(tmp_path / "relion.mrc")[0]
    # RELION's CTF has the other sign, so to it ASPIRE's protein is dark, unless it is told.
    assert (result.particles.rlnCtfScalefactor == -1).all()
    assert not any("Invert" in warning for warning in result.summary["warnings"])
    assert np.corrcoef(theirs.ravel(), result.maps[0, 0].ravel())[0, 1] > 0.95


def test_noise_gives_a_warning():
    noise = ArrayImageSource(np.random.default_rng(0).normal(size=(40, 16, 16)), pixel_size=10)
    with pytest.warns(OrbitWarning, match="not reliable"):
        rotations, shifts = OrbitOrient3D(noise, threads=1).estimate()
    assert (rotations.shape, shifts.shape) == ((40, 3, 3), (40, 2))


@pytest.mark.parametrize("name", ["C1", "C5", "D2", "D3", "T", "O"])
def test_symmetry_axes_go_where_aspire_has_them(name):
    ours, theirs = point_group(name), SymmetryGroup.parse(name).matrices
    frame = embedding(ours, theirs)
    distances = abs((frame @ ours @ frame.T)[:, None] - theirs).max((2, 3))
    assert distances.min(0).max() < 1e-4


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """ASPIRE's `MeanEstimator` leaves checkpoints in the working folder."""
    monkeypatch.chdir(tmp_path)
