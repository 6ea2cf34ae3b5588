import shutil
import subprocess

import numpy as np
import pytest
from molecules import TOMO, degrees_between, molecule, random_rotations
from scipy.spatial.transform import Rotation

from aspire_orbit import (
    PoseRefiner,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
    compare,
    storage,
)
from aspire_orbit.basis.grids import filter_boxes, wave_numbers
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.so3.symmetry import point_group

BASIS = SteerableFBBasis3D(20, 5, 5)


def refiner_of(source, basis=BASIS, **settings):
    return PoseRefiner(source, SecondMomentSource(source, basis), **settings)


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def test_poses_and_map_of_tomographic_data(tomo, tomo_run):
    simulation, refiner = tomo[0], tomo_run[0].refiner
    assert compare(refiner.estimate(), molecule()).correlation > 0.98
    found, true = refiner.rotations.matrices, simulation.rotations.matrices
    frame = Rotation.from_matrix(found.swapaxes(1, 2) @ true).mean().as_matrix()
    assert np.median(degrees_between(found @ frame, true)) < 4
    offsets = np.einsum("nij,ni->nj", true, refiner.shifts - simulation.shifts)
    assert offsets.std(0).max() < 0.25
    assert np.median(refiner.confidence) > 0.9


def test_map_is_centred_and_on_the_boxes_grey_scale(tomo_run):
    volume = tomo_run[0].volume.asnumpy()[0]
    dense = np.maximum(volume - 0.2 * volume.max(), 0)
    centre = (np.indices(volume.shape) * dense).sum((1, 2, 3)) / dense.sum()
    np.testing.assert_allclose(centre, 10, atol=0.3)
    assert volume.std() == pytest.approx(molecule().std(), rel=0.1)


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="needs RELION")
def test_relion_makes_our_map_from_our_poses(tomo_run, tmp_path):
    star = tomo_run[1] / "particles.star"
    command = ["relion_reconstruct", "--i", star, "--o", "r.mrc", "--3d_rot", "--ctf"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs, ours = (
        storage.read_map(path)[0] for path in (tmp_path / "r.mrc", tomo_run[1] / "map.mrc")
    )
    assert correlation(theirs, ours) > 0.95


@pytest.mark.parametrize(
    "settings",
    [
        {"rotations": "uniform"},
        {"rotations": "axial"},
        {"shift": 2.0},
        {"defocus": (2, 6), "premultiplied": True, "masked": True},
    ],
)
def test_solves_what_the_moments_cannot(settings):
    source = VolumeSimulation(molecule(), 160, voxel_snr=1, pixel_size=8, **TOMO | settings)
    assert compare(refiner_of(source).estimate(), molecule()).correlation > 0.97


def test_a_small_particle_in_a_large_box():
    truth = np.pad(molecule(), 10)
    source = VolumeSimulation(truth, 100, voxel_snr=0.1, **TOMO)
    volume = refiner_of(source, SteerableFBBasis3D(40, 5, 5, diameter=20)).estimate()
    assert compare(volume, truth).correlation > 0.95


@pytest.mark.parametrize("symmetry", ["C3", "D2"])
def test_symmetry_is_found_and_imposed(symmetry):
    truth = pose_volume(molecule(symmetry=symmetry), random_rotations(1)[0], np.array([1, 0, -0.5]))
    source = VolumeSimulation(truth, 120, voxel_snr=2, **TOMO)
    volume = refiner_of(source, symmetry=symmetry).estimate().asnumpy()[0]
    assert compare(volume, truth).correlation > 0.97
    for member in point_group(symmetry):
        assert correlation(pose_volume(volume, member, np.zeros(3)), volume) > 0.995


def test_the_halves_share_nothing_past_the_search():
    """The molecule has no fine detail, so all that the halves could share there is noise."""
    smooth = filter_boxes(molecule(32), np.exp(-((wave_numbers(32) / 6) ** 4)))
    source = VolumeSimulation(smooth, 200, voxel_snr=0.03)
    found = refiner_of(source, SteerableFBBasis3D(32, 4, 4)).core.result
    assert found.classes[0].maps.shape_fsc[2:5].min() > 0.9
    assert abs(found.classes[0].maps.fsc_score_past(found.search_resolution)) < 3


def test_one_thread_gives_the_same_map(tomo, tomo_run):
    alone = PoseRefiner(tomo_run[0].refiner.src, tomo_run[0].moments, threads=1).estimate()
    np.testing.assert_array_equal(alone.asnumpy(), tomo_run[0].refiner.estimate().asnumpy())
