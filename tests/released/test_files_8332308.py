"""Files that release 8332308 wrote from `input.npz`. Never write them again.

Its run was `reconstruct(..., ell_max=3, shells=3)`, and `values.npz` holds what it read back. The
checkpoints are of an array, whose token depends on no path. That of the poses was only zipped anew.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import aspire_orbit as orbit

FILES = Path(__file__).with_name("files_8332308")
VALUES, INPUT = (dict(np.load(FILES / f"{name}.npz")) for name in ("values", "input"))


def plain(values):
    return values.asnumpy() if hasattr(values, "asnumpy") else values


def assert_close(values, name, tolerance, factor=1):
    expected = factor * VALUES[name]
    assert np.shape(plain(values)) == expected.shape
    assert abs(plain(values) - expected).max() < tolerance * abs(expected).max()


def assert_released_values(moments, kind, tolerance):
    assert (moments.n, moments.pixel_size) == {"boxes": (40, 12), "images": (200, 8)}[kind]
    assert_close(moments.noise_variance, f"{kind}_noise_variance", tolerance)
    assert_close(moments.first_moment, f"{kind}_first", tolerance)
    assert_close(moments.second_moment, f"{kind}_second", tolerance)
    assert_close(moments.half(1).first_moment, f"{kind}_first_of_half", tolerance)


def assert_good_map(result):
    assert result.reliable
    assert orbit.compare(result.volume, INPUT["truth"]).correlation > 0.98


def stored(name):
    with np.load(FILES / f"{name}.npz") as file:
        return dict(file)


def interrupted_run(folder, **checkpoints):
    (folder / ".checkpoint").mkdir()
    for name, arrays in checkpoints.items():
        np.savez(folder / ".checkpoint" / f"{name}.npz", **arrays)
    return folder


@pytest.fixture
def boxes():
    return orbit.ArrayVolumeSource(INPUT["boxes"].astype(np.float32), 12)


def test_there_is_a_file_of_each_format_and_version():
    files = [stored(path.stem) for path in FILES.glob("*.npz")]
    assert {(str(f["format"]), int(f["format_version"])) for f in files if "format" in f} == {
        ("aspire-orbit moments", 1),
        ("aspire-orbit moments", 2),
        ("aspire-orbit distribution", 1),
        ("aspire-orbit checkpoint", 1),
        ("aspire-orbit checkpoint", 2),
    }


@pytest.mark.parametrize("kind", ["boxes", "images"])
def test_moments_open_whole_and_with_the_same_values(kind, tmp_path):
    moments = orbit.SecondMomentSource.load(FILES / f"moments_{kind}.npz")
    assert_released_values(moments, kind, 1e-5)
    if kind == "images":
        assert_close(moments.waves, "images_waves", 1e-6)
    moments.save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as again:
        for name, values in stored(f"moments_{kind}").items():
            if name != "format_version":
                np.testing.assert_array_equal(again[name], values, err_msg=name)


def test_the_moments_of_images_still_serve_their_list(images_run):
    result, _ = images_run
    assert_released_values(result.moments, "images", 1e-5)
    score = orbit.compare(result.volume, INPUT["truth"])
    assert result.reliable
    assert (score.mirror_correlation or score.correlation) > 0.98


def test_a_distribution_opens_whole_and_with_the_same_values():
    distribution = orbit.OrientationDistribution.load(FILES / "distribution.npz")
    assert (distribution.n, len(distribution)) == (40, 4)
    assert_close(np.concatenate([distribution[band].ravel() for band in range(4)]), "bands", 1e-9)
    assert_close(distribution.density(VALUES["rotations"]), "density", 1e-6)
    assert_close(distribution.non_uniformity, "non_uniformity", 1e-6)


def test_an_interrupted_run_keeps_its_sums(boxes, tmp_path):
    sums = stored("checkpoint_moments")
    mark = np.where(np.arange(48) < 3, 1, 0.95)  # Past band 0. Summing again would wipe it out.
    sums["first"] *= mark
    folder = interrupted_run(tmp_path, moments=sums)
    result = orbit.reconstruct(boxes, folder, ell_max=3, shells=3, threads=1)
    assert_close(result.moments.first_moment, "boxes_first", 1e-4, factor=mark)
    assert_good_map(result)


def test_an_interrupted_run_continues_its_rounds_or_says_that_it_redid_them(boxes, tmp_path):
    poses, mark = stored("checkpoint_poses"), 1234.5
    findings = json.loads(str(poses["first search/findings"]))
    findings["rounds"][0]["log_likelihood"] = mark
    poses["first search/findings"] = np.array(json.dumps(findings))
    folder = interrupted_run(tmp_path, moments=stored("checkpoint_moments"), poses=poses)
    # The token covers the noise model to its last bit, which only the stored one has everywhere.
    result = orbit.reconstruct(boxes, folder, moments=FILES / "moments_boxes.npz", threads=1)
    is_continued = result.summary["refinement"]["rounds"][0]["log_likelihood"] == mark
    has_note = any("earlier release" in warning for warning in result.summary["warnings"])
    assert is_continued != has_note
    assert_released_values(result.moments, "boxes", 1e-5)
    assert_good_map(result)
    assert not (folder / ".checkpoint").exists()
