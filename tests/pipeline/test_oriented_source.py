"""A result's images, poses and filters in the hands of ASPIRE's estimators."""

import numpy as np
import pytest
from aspire.operators import CTFFilter, evaluate_src_filters_on_grid
from aspire.reconstruction import MeanEstimator
from aspire.source import RelionSource
from aspire.volume import Volume
from micrographs import simulate_images

from aspire_orbit import InputError, OrbitOrient3D, SubtomogramSource, storage
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.images import AspireImages
from aspire_orbit.source.posed_images import _in_aspires_frame, posed_images


def test_a_downsampled_source_gives_our_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # `MeanEstimator` leaves checkpoints there.
    images = simulate_images(30, 200, snr=2, shift=1, pixel_size=6)
    cached = images.cache()
    cached._cached_im[100] = 0
    estimator = OrbitOrient3D(cached.downsample(20), threads=1)
    assert "not run yet" in repr(estimator)
    oriented, result = estimator.oriented_source, estimator.result
    kept = np.delete(np.arange(200), [*estimator.rejected])
    assert 100 in estimator.rejected  # It is blank.
    assert oriented.index_map.tolist() == result.particles.index.tolist() == kept.tolist()
    np.testing.assert_allclose(result.particles["rlnOriginXAngst"], 9 * oriented.offsets[:, 0])
    assert f"{len(estimator.rejected)} rejected" in repr(estimator)
    assert repr(result).startswith("<Reconstruction: reliable")

    true = evaluate_src_filters_on_grid(images, kept)[5:25, 5:25]
    np.testing.assert_allclose(evaluate_src_filters_on_grid(oriented), true, atol=1e-4)
    volume = MeanEstimator(oriented, maxiter=10).estimate().asnumpy()
    assert np.corrcoef(volume.ravel(), result.maps[0, 0].ravel())[0, 1] > 0.9


def test_true_poses_predict_the_images_of_a_list(tmp_path):
    # The angle of astigmatism is zero, since a `Simulation` saves it in radians.
    simulation = simulate_images(24, 30, shift=0.5, filters=[CTFFilter(300, 3e4, 2e4)])
    simulation.save(star := str(tmp_path / "particles.star"))
    at = np.arange(3, 30, 2)
    shifts = np.c_[5 * simulation.offsets[at], 0 * at]
    poses = storage.FoundPoses(at, simulation.rotations[at].swapaxes(1, 2), shifts, at % 2, at * 0)
    for source in (SubtomogramSource(star), AspireImages(RelionSource(star).phase_flip())):
        posed = posed_images(source, poses, "C1", is_inverted=False)
        predicted = posed.vol_forward(Volume(simulation.vols.asnumpy()), 0, posed.n).asnumpy()
        assert np.corrcoef(predicted.ravel(), posed.images[:].asnumpy().ravel())[0, 1] > 0.99
        again, first = read_images(AspireImages(posed))[0], read_images(source)[0][at]
        np.testing.assert_allclose(again, first, atol=2e-3 * abs(first).max())


@pytest.mark.parametrize("name", ["C3", "D3", "T", "I"])
def test_symmetry_mates_are_aspires(name):
    group, mates = _in_aspires_frame(name, point_group(name))
    assert abs((mates @ mates[0].T)[:, None] - group.matrices).max((2, 3)).min(1).max() < 1e-4


def test_boxes_have_no_oriented_source(tomo_run):
    with pytest.raises(InputError, match="needs single images"):
        _ = tomo_run[0].oriented_source


def test_a_wrong_argument_is_named():
    with pytest.raises(InputError, match="`src`"):
        OrbitOrient3D("particles.star")
