"""Files that the first release wrote. Never write them again."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pytest
from molecules import molecule

from aspire_orbit import (
    OrientationDistribution,
    SecondMomentSource,
    SteerableFBBasis3D,
    SubtomogramSource,
    compare,
    reconstruct,
)

FILES = Path(__file__).with_name("files")
VALUES = np.load(FILES / "values.npz")


def assert_released_values(moments, tolerance, mark=1):
    assert (moments.n, moments.pixel_size) == (40, 12)
    assert moments.noise_variance == pytest.approx(VALUES["noise_variance"], rel=tolerance)
    found = {"first": moments.first_moment.asnumpy() / mark, "second": moments.second_moment}
    for name, values in found.items():
        assert abs(values - VALUES[name]).max() < tolerance * abs(VALUES[name]).max()


def released_token(star):
    """That release's hash of these files and options. It depends on paths and file times."""

    def digest(texts):
        return hashlib.sha256("".join(f"{text}\0" for text in texts).encode()).hexdigest()

    names, rows = [f"{number}.mrc" for number in range(40)], np.arange(40)
    identity = digest([digest(names), "40 16 12"])
    files, arrays = hashlib.sha256(f"{identity} False False".encode()), [rows]
    for column in (names, ["ctf.mrc"] * 40):
        paths = [str(star.with_name(name)) for name in column]
        files.update(digest(paths).encode())
        arrays += [
            np.full(40, -1),
            np.array([(s.st_size, s.st_mtime_ns) for s in map(os.stat, paths)]),
        ]
    files.update(b"".join(array.tobytes() for array in arrays))
    halves = hashlib.sha256(rows.tobytes() + (rows % 2).astype(np.int8).tobytes())
    fingerprint = f"{files.hexdigest()} 12.0 {halves.hexdigest()}"
    options = (16, 3, 3, "float32", 16.0), None, None, False, False, (1, 1)
    return hashlib.sha256(f"{fingerprint!r}{options!r}".encode()).hexdigest()


def test_moments_open_with_the_same_values(star):
    assert_released_values(SecondMomentSource.load(FILES / "moments.npz"), 1e-5)
    result = reconstruct(star, moments=FILES / "moments.npz", threads=1)
    assert result.summary["refined"]
    assert compare(result.volume, molecule(16)).correlation > 0.95


def test_a_shard_merges_with_a_new_one(star, tmp_path):
    source, basis = SubtomogramSource(star), SteerableFBBasis3D(16, 3, 3)
    SecondMomentSource(source, basis, shard=(2, 2)).save(tmp_path / "2.npz")
    merged = SecondMomentSource.merge([tmp_path / "2.npz", FILES / "shard_1_of_2.npz"])
    assert_released_values(merged, 1e-4)


def test_a_distribution_opens_with_the_same_values():
    distribution = OrientationDistribution.load(FILES / "distribution.npz")
    assert distribution.non_uniformity == pytest.approx(VALUES["non_uniformity"])
    assert distribution.density(np.eye(3)[None]) == pytest.approx(VALUES["density"])


def test_an_interrupted_run_keeps_its_sums_and_redoes_its_rounds(star, tmp_path):
    (tmp_path / ".checkpoint").mkdir()
    sums, poses = (dict(np.load(FILES / f"checkpoint_{name}.npz")) for name in ("moments", "poses"))
    mark = 0.99  # Summing again would wipe it out.
    sums |= {"token": released_token(star), "first": mark * sums["first"]}
    np.savez(tmp_path / ".checkpoint/moments.npz", **sums)
    np.savez(tmp_path / ".checkpoint/poses.npz", **poses)
    result = reconstruct(star, tmp_path, ell_max=3, shells=3, threads=1)
    assert_released_values(result.moments, 1e-4, mark)
    assert compare(result.volume, molecule(16)).correlation > 0.95
    assert any("earlier release" in warning for warning in result.summary["warnings"])
