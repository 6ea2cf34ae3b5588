"""The Python in the docs, and every example, give the right figures at a small size."""

import io
import json
import os
import re
import runpy
import shutil
import sys
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import pytest
from click.testing import CliRunner
from molecules import molecule

import aspire_orbit
from aspire_orbit import storage
from aspire_orbit.commands import main

ROOT = Path(__file__).parents[2]
needs_relion = pytest.mark.skipif(not shutil.which("relion_refine"), reason="needs RELION")
needs_unix = pytest.mark.skipif(not hasattr(os, "wait4"), reason="reads CPU time as on Unix")


def python(script, *arguments, cwd):
    """What the script prints. It runs in this process, which has already imported ASPIRE."""
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.chdir(cwd)
        patch.syspath_prepend(script.parent)
        patch.setattr(sys, "argv", [*map(str, (script, *arguments))])
        runpy.run_path(str(script), run_name="__main__")
    return printed.getvalue()


def rows_of(printed):
    lines = [line for line in printed.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def tiny_benchmark(name, folder, unmeasured=("simulate",)):
    """The `unmeasured` commands, whose cost the test does not read, get no new process."""
    storage.write_map(folder / "phantom.mrc", molecule(), 10)
    script = ROOT / f"examples/benchmarks/{name}.py"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(script.parent)
        common = import_module("common")
        in_new_process = common.measure

        def measure(command, cwd=None):
            words = [*map(str, command[len(common.ORBIT) :])]
            if words[0] not in unmeasured:
                return in_new_process(command, cwd)
            done = CliRunner().invoke(main, words, catch_exceptions=False)
            assert done.exit_code == 0, done.stderr
            return common.Cost(0, 0, 0)

        patch.setattr(common, "measure", measure)
        patch.delitem(sys.modules, "real_data", raising=False)
        try:
            return python(script, "phantom.mrc", "-o", "work", "--tiny", cwd=folder)
        finally:  # A script that imported it would leave it with this `measure`.
            sys.modules.pop("real_data", None)


def assert_is_quotient(quotient, above, below):
    """Of three printed numbers, each as exact as its last digit."""

    def bounds(text):
        half = 0.5 * 10.0 ** -len(text.partition(".")[2])
        return max(float(text) - half, 1e-12), float(text) + half

    (low, high), top, bottom = map(bounds, (quotient, above, below))
    assert low <= top[1] / bottom[0] and top[0] / bottom[1] <= high


def test_readme_python(tomo, tmp_path):
    shutil.copytree(tomo[1].parent, tmp_path, dirs_exist_ok=True)
    marching, code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "readme.py").write_text(marching + code, encoding="utf-8")
    printed = python(tmp_path / "readme.py", cwd=tmp_path)
    assert float(re.search(r"relative error ([\d.]+)", printed)[1]) < 0.06
    assert "True" in printed
    volume = storage.read_map(tmp_path / "out/map.mrc")[0]
    assert volume.shape == (20, 20, 20)
    assert aspire_orbit.compare(volume, molecule()).correlation > 0.98


def test_python_reference(tomo, tmp_path, monkeypatch, capsys):
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in aspire_orbit.__all__ if f"`{name}" not in text] == ["__version__"]
    monkeypatch.chdir(shutil.copytree(tomo[1].parent, tmp_path / "data"))
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    printed = capsys.readouterr().out.splitlines()
    assert float(printed[0].split()[0]) < 0.1 and float(printed[1]) < 0.3
    assert printed[2].startswith("True")
    assert float(printed[-2]) > 0.9
    assert printed[-1] == "Damped"


def test_tutorial(tmp_path):
    printed = python(ROOT / "examples/tutorial.py", cwd=tmp_path)
    assert float(re.search(r"Exact moments: error (\S+)", printed)[1]) < 1e-6
    assert len(re.findall(r"Band \d: .* condition number", printed)) == 3
    sweep = [[*map(float, row)] for row in re.findall(r"error (\S+), expected (\S+)", printed)]
    assert len(sweep) == 3 and 2 < sweep[0][0] / sweep[2][0] < 8  # 16 times the particles.
    assert all(0.5 < expected / error < 2 for error, expected in sweep)
    assert "reliable: True" in printed
    assert float(re.search(r"From images: correlation (\S+)", printed)[1]) > 0.9


def test_aspire_pipeline(tmp_path):
    printed = python(ROOT / "examples/aspire_pipeline.py", cwd=tmp_path)
    assert float(re.search(r"refined: ([\d.]+)", printed)[1]) > 0.95


@needs_unix
def test_the_benchmark_of_accuracy(tmp_path):
    _, *rows = rows_of(tiny_benchmark("accuracy", tmp_path))
    assert [row[0].split(", ")[-1] for row in rows] == ["without_ctf_column", "with_junk"]
    for _, _, cc, degrees, reliable, _, cpu, peak_gb in rows:
        assert 0.95 < float(cc) <= 1
        assert 0 < float(degrees) < 10
        assert reliable == "1/1"
        assert float(cpu) > 0 and 0.05 < float(peak_gb) < 4


@needs_unix
def test_the_benchmark_of_the_verdict(tmp_path):
    printed = tiny_benchmark("verdict", tmp_path, ("simulate", "reconstruct"))
    _, (*_, cc, expected, reliable) = rows_of(printed)
    # Marching on 40 shifted boxes gives a poor map, and must say so.
    assert (float(cc), float(expected)) == pytest.approx((0.79, 0.63), abs=0.06)
    assert reliable == "False"
    assert f"1 unreliable, highest cc {cc}" in printed.splitlines()
    assert printed.splitlines()[-1] == "wrong verdicts: 0"


@needs_unix
def test_the_benchmark_of_starts(tmp_path):
    _, (_, *cells) = rows_of(tiny_benchmark("starts", tmp_path, ("simulate", "reconstruct")))
    (summary,) = tmp_path.glob("work/*/out_particles/summary.json")
    starts = json.loads(summary.read_text())["refinement"]["starts"][:2]
    assert [start["start"] for start in starts] == ["moments", "random 1"]
    assert cells[::2] == ["1/1", "1/1"]
    assert cells[1::2] == [str(start["trace"][-1]["visits"]) for start in starts]


@needs_unix
def test_the_benchmark_of_the_pass(tmp_path):
    rows = rows_of(tiny_benchmark("moments_pass", tmp_path))
    compared = [row for row in rows if row[0].startswith(("L = 4", "the pass from"))]
    assert len(compared) >= 2
    for _, ours, yardstick, ratio in compared:
        assert_is_quotient(ratio, ours, yardstick.split()[0])
    (speed_up,) = [row[3].removeprefix("1/") for row in rows if row[0].startswith("evaluate_t")]
    assert float(speed_up) > 5
    box, n, _, cpu, peak_gb = rows[-1]
    assert (box, n) == ("16³", "50")
    assert float(cpu) > 0 and 0.02 < float(peak_gb) < 2
    (moments,) = tmp_path.glob("work/*/moments.npz")
    assert aspire_orbit.SecondMomentSource.load(moments).n == 50


@needs_unix
@needs_relion
def test_the_benchmark_against_relion(tmp_path):
    _, ours, *theirs = rows_of(tiny_benchmark("against_relion", tmp_path))
    assert [row[0] for row in theirs] == ["RELION, plain, stage 1", "RELION, lean, stage 1"]
    assert float(ours[3]) > 0.95
    for _, cpu, times, cc in theirs:
        assert_is_quotient(times, cpu, ours[1])
        assert 0.3 < float(cc) < float(ours[3])  # One iteration gives only a blob.


def test_the_benchmark_of_the_expected_error(tmp_path):
    storage.write_map(tmp_path / "phantom.mrc", molecule(), 10)
    script = ROOT / "examples/benchmarks/expected_error.py"
    options = "--data-sets", 2, "--ell-max", 3, "--shells", 3
    _, _, *rows = rows_of(python(script, "phantom.mrc", *options, cwd=tmp_path))
    assert len(rows) == 4
    for *_, error, expected, warned in rows:
        assert 0.5 < float(expected[:-1]) / float(error[:-1]) < 2
        assert (warned == "yes") == (float(expected[:-1]) > 22)


def test_the_benchmark_of_the_search(tmp_path):
    printed = python(ROOT / "examples/benchmarks/search_rate.py", "--tiny", cwd=tmp_path)
    _, *rows = rows_of(printed)
    assert len(rows) == 2
    for _, rate, share in rows:
        assert 0 < float(rate) < 2000  # No core is that fast.
        assert_is_quotient(share, rate, rows[0][1])


@needs_unix
def test_the_benchmark_of_threads(few_boxes, tmp_path):
    options = "-o", "work", "--repeats", 1, "--no-dask"
    printed = python(ROOT / "examples/benchmarks/scaling.py", few_boxes, *options, cwd=tmp_path)
    _, one, two = rows_of(printed)
    assert_is_quotient(two[4], two[1], one[1])
    assert float(two[-1]) < 1e-4


@needs_relion
def test_the_benchmark_of_peers(tomo, tmp_path):
    star = shutil.copytree(tomo[1].parent, tmp_path / "data") / tomo[1].name
    storage.write_map(tmp_path / "truth.mrc", molecule(), 12)
    options = "truth.mrc", "-o", "work", "--times", 1, "--tiny"
    printed = python(ROOT / "examples/benchmarks/against_peers.py", star, *options, cwd=tmp_path)
    _, ours, theirs = rows_of(printed)
    assert float(ours[3]) > 0.98
    cc, name = theirs[3].split()
    assert name.endswith("class001)")
    assert 0.3 < float(cc) < float(ours[3])
