"""The README's Python, the guide's commands and every example run, at a small size."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from molecules import molecule

import aspire_orbit
from aspire_orbit import storage

ROOT = Path(__file__).parents[2]
needs_relion = pytest.mark.skipif(not shutil.which("relion_refine"), reason="needs RELION")


def python(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_readme_python(tomo, tmp_path):
    shutil.copytree(tomo[1].parent, tmp_path, dirs_exist_ok=True)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert "True" in python("-c", code, cwd=tmp_path)
    assert storage.read_map(tmp_path / "out/map.mrc")[0].shape == (20, 20, 20)


def test_python_reference(tomo, tmp_path, monkeypatch, capsys):
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in aspire_orbit.__all__ if f"`{name}" not in text] == ["__version__"]
    monkeypatch.chdir(shutil.copytree(tomo[1].parent, tmp_path / "data"))
    exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].startswith("True")
    assert float(printed[-1]) > 0.9


def test_aspire_pipeline(tmp_path):
    printed = python(ROOT / "examples/aspire_pipeline.py", cwd=tmp_path)
    assert float(re.search(r"refined: ([\d.]+)", printed)[1]) > 0.95


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="the benchmarks read CPU time as on Unix")
@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        ("accuracy", "with_junk"),
        ("verdict", "wrong verdicts: 0"),
        ("starts", "--snr 0.02"),
        ("moments_pass", "16³"),
        pytest.param("against_relion", "RELION, lean", marks=needs_relion),
    ],
)
def test_benchmark(name, last_row, tmp_path):
    storage.write_map(tmp_path / "phantom.mrc", molecule(), 10)
    script = ROOT / f"examples/benchmarks/{name}.py"
    assert (
        last_row
        in python(script, "phantom.mrc", "-o", "work", "--tiny", cwd=tmp_path).splitlines()[-1]
    )


def test_the_benchmark_of_the_search(tmp_path):
    printed = python(ROOT / "examples/benchmarks/search_rate.py", "--tiny", cwd=tmp_path)
    assert "the posterior" in printed.splitlines()[-1]


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="the benchmarks read CPU time as on Unix")
def test_the_benchmark_of_threads(tomo, tmp_path):
    options = "-o", "work", "--repeats", 1, "--no-dask"
    printed = python(ROOT / "examples/benchmarks/scaling.py", tomo[1], *options, cwd=tmp_path)
    assert float(printed.splitlines()[-1].split("|")[-2]) < 1e-4


@needs_relion
def test_the_benchmark_of_peers(tomo, tmp_path):
    star = shutil.copytree(tomo[1].parent, tmp_path / "data") / tomo[1].name
    storage.write_map(tmp_path / "truth.mrc", molecule(), 12)
    options = "truth.mrc", "-o", "work", "--times", 1, "--tiny"
    printed = python(ROOT / "examples/benchmarks/against_peers.py", star, *options, cwd=tmp_path)
    assert "class001" in printed.splitlines()[-1]
