import json
import random
import re
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner
from molecules import COMMAND, run_command

from aspire_orbit import SecondMomentSource, storage
from aspire_orbit.commands import main

SMALL = ["--ell-max", "5", "--shells", "5"]


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def test_help_imports_nothing_heavy():
    code = "import sys, aspire_orbit.commands; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "click" in loaded
    assert not {"numpy", "scipy", "aspire"} & set(loaded)


def test_demo_scores_well_and_leaves_only_its_folder(tmp_path):
    done = run_command("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"correlation ([\d.]+\d)", done.stdout)[1]) > 0.98
    assert [path.name for path in tmp_path.iterdir()] == ["orbit-demo"]
    assert "INFO" not in done.stdout + done.stderr
    assert "This map is reliable" in (tmp_path / "orbit-demo/report.html").read_text()


def test_simulate_shard_merge_reconstruct_compare(tmp_path):
    data, out = tmp_path / "it's dätä #1", tmp_path / "out"
    assert invoke("simulate", "-o", data, "-n", 300, "--box", 20, "--snr", 1).exit_code == 0
    shards = [tmp_path / f"{i}.npz" for i in (1, 2)]
    for i, shard in enumerate(shards, 1):
        invoke("moments", data / "particles.star", "-o", shard, "--shard", f"{i}/2", *SMALL)
    assert "2/2" in invoke("merge", shards[0], "-o", tmp_path / "part.npz").stderr
    invoke("merge", *shards[::-1], "-o", tmp_path / "all.npz")
    assert SecondMomentSource.load(tmp_path / "all.npz").n == 300
    done = invoke(
        "reconstruct", data / "particles.star", "--moments", tmp_path / "all.npz", "-o", out
    )
    assert "Reliable" in done.stdout
    scored = invoke("compare", out / "map.mrc", data / "truth.mrc").stdout
    assert float(re.search(r"error: ([\d.]+)%", scored)[1]) < 15


def test_an_unreliable_map_is_written_with_a_warning_and_status_zero(tomo, tmp_path):
    arguments = "--no-refine", "--method", "marching", "--pixel_size", 6, "--tilt_range", -60, 60
    done = invoke("reconstruct", tomo[1], "-o", tmp_path, *SMALL, *arguments)
    assert done.exit_code == 0
    assert "Warning: --method marching does not model the missing wedge" in done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["reliable"] is False
    assert storage.read_map(tmp_path / "map.mrc")[1] == 6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--shells", "2"], "3 shells"),
        (["--ell-max", "500"], "limits"),
        (["--diameter", "5"], "in Å"),
        (["--symmetry", "Q3"], "unknown symmetry"),
        (["--tilt-range", "60", "-60"], "tilt range"),
        (["--noise-variance", "nan"], "finite"),
        (["--moments", "absent.npz"], "absent.npz"),
    ],
)
def test_a_bad_option_gets_one_message(tomo, tmp_path, arguments, cause):
    done = invoke("reconstruct", tomo[1], "-o", tmp_path / "out", *arguments)
    assert done.exit_code != 0
    assert cause in done.stderr
    assert not list(tmp_path.glob("out/*"))


def test_a_killed_run_resumes_to_the_same_map(tomo, tomo_run, tmp_path):
    command = [*COMMAND, "reconstruct", tomo[1], "-o", tmp_path, *SMALL]
    moments = random.Random(0)
    for name in ("moments.npz", "poses.npz"):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not (tmp_path / ".checkpoint" / name).exists():
                time.sleep(0.01)
            time.sleep(moments.uniform(0, 0.05))
            process.kill()
        assert process.returncode != 0
        assert not (tmp_path / "map.mrc").exists()
    subprocess.run(command, check=True, capture_output=True)
    resumed, whole = (storage.read_map(each / "map.mrc")[0] for each in (tmp_path, tomo_run[1]))
    np.testing.assert_array_equal(resumed, whole)
