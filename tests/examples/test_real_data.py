"""`examples/benchmarks/real_data.py`, on maps and poses whose scores are known."""

import os
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import starfile
from molecules import molecule
from scipy import fft
from scipy.spatial.transform import Rotation

from aspire_orbit import InputError
from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.commands import main
from aspire_orbit.storage import write_map


@pytest.fixture(scope="module")
def real_data():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
        return import_module("real_data")


def table(rotations, folder):
    angles = rotations.as_euler("ZYZ", degrees=True)
    numbers = np.arange(len(angles))
    return pd.DataFrame(angles, columns=["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]).assign(
        rlnImageName=[f"{i % 50 + 1}@{folder}/{i // 50}/stack.mrcs" for i in numbers],
        rlnMicrographName=numbers // 50,
    )


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_poses_are_scored_up_to_the_frame_the_hand_and_the_group(real_data, is_mirrored):
    rng = np.random.default_rng(0)
    true, axes = Rotation.random(200, rng), Rotation.random(200, rng).apply([0, 0, 1])
    errors = Rotation.from_rotvec(axes * np.repeat([40, 5], [30, 170])[:, None], degrees=True)
    mates = Rotation.create_group("D2")[rng.integers(4, size=200)]
    found = (Rotation.random(None, rng) * mates * true * errors).as_matrix()
    mirror = np.diag([1, 1, -1 if is_mirrored else 1])
    found = table(Rotation.from_matrix(mirror @ found @ mirror), "../ours")[:180][::-1]
    score = real_data.score_poses(found, table(true, "theirs"), "D2")
    assert (score.kept, score.kept_in_worst_micrograph, score.posed) == (0.9, 0.6, 0.75)
    assert score.median_error_degrees == pytest.approx(5, abs=0.3)
    assert real_data.score_poses(found, table(true, "theirs"), "C1").posed < 0.3


def test_lists_that_share_no_particle_or_repeat_one(real_data):
    rows = table(Rotation.random(20, 0), "data")
    assert real_data.score_poses(rows[:10], rows[10:], "C1") == real_data.PoseScore(0, 0, 0, None)
    with pytest.raises(InputError, match="twice"):
        real_data.score_poses(rows, pd.concat([rows, rows]), "C1")


def test_a_map_is_scored_up_to_its_pose_hand_box_and_b_factor(real_data, tmp_path):
    def score(volume):
        write_map(tmp_path / f"{id(volume)}.mrc", volume, 5)
        return real_data.score_map(tmp_path / f"{id(volume)}.mrc", tmp_path / "published.mrc")

    rng, waves = np.random.default_rng(0), real_data.wave_numbers(24)
    truth = molecule(24) * rng.uniform(0.2, 1.8, (24,) * 3)  # With detail in every shell.
    write_map(tmp_path / "published.mrc", truth, 5)
    posed = pose_volume(truth[::-1], Rotation.random(None, 1).as_matrix(), np.array([1, 0, -0.5]))
    blurred = fft.ifftn(fft.fftn(posed) * np.exp(-((waves / 7) ** 2))).real
    exact = score(np.pad(blurred, 2))
    assert exact.is_mirrored and exact.cc > 0.95
    assert exact.resolution_angstrom == pytest.approx(120 / 11)

    noise = fft.fftn(rng.normal(0, truth.std() / 4, truth.shape))
    coarse = score(fft.ifftn(np.where(waves < 7.5, fft.fftn(truth), noise)).real)
    assert not coarse.is_mirrored and 0.3 < coarse.cc < 0.7
    assert coarse.resolution_angstrom == pytest.approx(120 / 7.5, rel=0.08)


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="reads CPU time as on Unix")
def test_a_whole_run(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    simulate = "simulate -o data -n 40 --box 16 --pixel-size 12 --snr 1"
    main(simulate.split(), standalone_mode=False)
    tables = starfile.read("data/particles.star")
    starfile.write(tables | {"particles": tables["particles"][:36]}, "data/some.star")
    capsys.readouterr()
    words = "data/some.star -o out --map data/truth.mrc --poses data/known.star"
    real_data.main(f"{words} -- --ell-max 3 --shells 3 --threads 1".split())
    figures = dict(line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines())
    assert (figures["verdict"], figures["hand"]) == ("reliable", "as published")
    assert figures["particles kept"] == "36"
    assert figures["published particles kept"] == figures["posed within 15°"] == "0.900"
    assert 0 < float(figures["median pose error, °"]) < 5
    assert 0.8 < float(figures["cc"]) <= 1
    assert 24 <= float(figures["resolution at FSC = 0.5, Å"]) < 36
    assert 24 <= float(figures["claimed resolution, Å"]) < 36
    assert 0 < float(figures["CPU s"]) < 2 * float(figures["wall s"])
    assert '"ell_max": 3' in Path("out/summary.json").read_text()


def test_a_list_without_poses_is_refused_before_the_run(real_data, tomo, tmp_path):
    with pytest.raises(SystemExit, match="has no poses"):
        real_data.main([str(tomo[1]), "-o", str(tmp_path / "out"), "--poses", str(tomo[1])])
    assert not (tmp_path / "out").exists()
