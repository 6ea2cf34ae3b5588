"""Merging the moments of different lists."""

import numpy as np
import pytest
from aspire.source import ArrayImageSource
from molecules import molecule, random_rotations

from aspire_orbit import (
    ArrayVolumeSource,
    InputError,
    SecondMomentSource,
    SubtomogramSource,
    VolumeSimulation,
    reconstruct,
)
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.observation.pooling import shares

BASIS, N = FourierBessel(16, 3, 4), 300
MAP = molecule(16)
ROTATIONS = random_rotations(N)
LISTS = (
    {"tilt_range": (-60, 60), "voxel_snr": 2.0, "seed": 1},
    {"tilt_range": (-45, 55), "voxel_snr": 0.3, "seed": 2, "coloured": True},
)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def boxes_of(**settings):
    return VolumeSimulation(MAP, rotations=ROTATIONS, **settings).volumes[:].asnumpy()


def moments_of(boxes, tilt_range=None, basis=BASIS, pixel_size=10.0, **settings):
    source = ArrayVolumeSource(boxes, pixel_size)
    return SecondMomentSource(source, basis, tilt_range=tilt_range, threads=1, **settings)


@pytest.fixture(scope="module")
def boxes():
    return [boxes_of(**settings) for settings in LISTS]


@pytest.fixture(scope="module")
def parts(boxes):
    """The second is on a grey scale of its own."""
    return [
        moments_of(boxes[0], LISTS[0]["tilt_range"]),
        moments_of(1000 * boxes[1], LISTS[1]["tilt_range"]),
    ]


def test_pooled_moments_are_those_of_one_map_through_the_mean_wedge(boxes, parts):
    """E y = A m and E y yᵀ - noise = A M Aᵀ, with one scale for both."""
    merged = SecondMomentSource.merge(parts).core
    found, clean = merged.estimates(), BASIS.expand(boxes_of()).astype(float)
    seen = clean @ found.transfer.T
    first = seen.mean(0)
    scale = found.first.ravel() @ first / (first @ first)
    assert relative(found.first.ravel(), scale * first) < 0.03
    assert relative(found.second, scale**2 * seen.T @ seen / N) < 0.04
    # Each list's scale is that which bringing its boxes to unit variance gave the map.
    ours, theirs = (one.scale for one in merged.record.lists)
    assert ours / theirs == pytest.approx(boxes[1].std() / boxes[0].std(), rel=0.05)
    each, (of_noise, of_signal) = [p.core.estimates() for p in parts], shares(merged.record.lists)
    for name, weights in (("second", of_noise), ("noise", of_noise), ("transfer", of_signal)):
        expected = np.tensordot(weights, [getattr(one, name) for one in each], 1)
        assert relative(getattr(found, name), expected) < 1e-5


def test_pooled_images_lose_each_lists_own_noise(tmp_path):
    # With room around the particle, where the noise is measured.
    clean, basis = np.pad(boxes_of().sum(1), ((0, 0), (4, 4), (4, 4))), FourierBessel(24, 3, 6)
    noise = np.random.default_rng(0).standard_normal((2, *clean.shape)) * clean.std()
    stacks = clean, clean + 0.3 * noise[0], 50 * (clean + 2 * noise[1])
    exact, *noisy = (
        SecondMomentSource(ArrayImageSource(each.astype("f4"), pixel_size=10), basis, given)
        for each, given in zip(stacks, (0.0, None, None), strict=True)
    )
    SecondMomentSource.merge(noisy).save(tmp_path / "merged.npz")
    merged = SecondMomentSource.load(tmp_path / "merged.npz")
    scale = np.linalg.norm(merged.first_moment) / np.linalg.norm(exact.first_moment)
    assert relative(merged.second_moment, scale**2 * exact.second_moment) < 0.03
    fine = np.linalg.norm(merged.waves, axis=1) > 3
    found, expected = (np.diag(each.second_moment)[fine].sum() for each in (merged, exact))
    assert found == pytest.approx(scale**2 * expected, rel=0.1)


def test_a_merged_file_takes_more_lists_and_the_shards_of_one(parts, tmp_path):
    third = boxes_of(voxel_snr=1.0, seed=3)[:100]
    shards = [moments_of(third, shard=(i, 2)) for i in (1, 2)]
    SecondMomentSource.merge(parts).save(path := tmp_path / "merged.npz")
    assert np.load(path)["format_version"] == 4
    later = SecondMomentSource.merge([shards[1], path, shards[0]]).core
    at_once = SecondMomentSource.merge([*parts, *shards]).core
    assert later.n == at_once.n == sum(each.n for each in (*parts, *shards))
    for name in ("first", "second", "transfer"):
        assert relative(*(getattr(each.estimates(), name) for each in (later, at_once))) < 0.01
    with pytest.raises(InputError, match="Give each list once"):
        SecondMomentSource.merge([path, parts[1]])
    with pytest.raises(InputError, match=r"Shards are missing \(2/2\)"):
        SecondMomentSource.merge([path, shards[0]])


@pytest.mark.parametrize(
    ("cause", "settings"),
    [
        ("--ell-max 3 --shells 4 --diameter 160", {"basis": FourierBessel(16, 2, 4)}),
        ("--pixel-size", {"pixel_size": 8.0}),
        ("--bispectrum", {"bispectrum": True}),
        ("--invert", {"invert": True}),
    ],
)
def test_lists_that_disagree_are_told_the_option(boxes, parts, cause, settings):
    with pytest.raises(InputError, match=cause):
        SecondMomentSource.merge([parts[0], moments_of(boxes[1][:50], **settings)])


def test_a_list_in_another_order_is_a_repeat(boxes, parts):
    with pytest.raises(InputError, match="overlap"):
        SecondMomentSource.merge([parts[0], moments_of(boxes[0][::-1], LISTS[0]["tilt_range"])])


def test_a_short_list_on_another_grey_scale_is_not_taken_for_outliers(boxes, tmp_path):
    paths = [tmp_path / "long.mrc", tmp_path / "short.mrc"]
    for path, some in zip(paths, (boxes[0][:50], 100 * boxes[0][50:56]), strict=True):
        ArrayVolumeSource(some, 10.0).save(path)
    assert SecondMomentSource(SubtomogramSource(paths), BASIS, threads=1).n == 56


def test_merged_moments_serve_their_lists_in_any_order_and_no_others(boxes, tmp_path):
    a, b, c = paths = [tmp_path / f"{name}.mrc" for name in "abc"]
    for path, some in zip(paths, (boxes[0][:40], boxes[1][:30], boxes[0][40:70]), strict=True):
        ArrayVolumeSource(some, 10.0).save(path)
    options = {"refine": False, "ell_max": 2, "shells": 3, "threads": 1}
    basis = FourierBessel(16, 2, 3)
    merged = SecondMomentSource.merge(
        SecondMomentSource(SubtomogramSource(path), basis, threads=1) for path in (a, b)
    )
    assert reconstruct([b, a], moments=merged, **options).summary["n_particles"] == merged.n
    for others in ([a, c], [a], paths):
        with pytest.raises(InputError, match="are of 2 lists"):
            reconstruct(others, moments=merged, **options)
    b.rename(inside := tmp_path / "map.mrc")
    with pytest.raises(InputError, match="input"):
        reconstruct((a, inside), tmp_path, overwrite=True, **options)
