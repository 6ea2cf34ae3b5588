"""The README's Python, the guide's commands and every example run, at a small size."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from molecules import molecule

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


def test_aspire_pipeline(tmp_path):
    printed = python(ROOT / "examples/aspire_pipeline.py", cwd=tmp_path)
    assert float(re.search(r"refined: ([\d.]+)", printed)[1]) > 0.95


@needs_relion
def test_the_guides_relion_commands(tomo_run, tmp_path):
    shutil.copytree(tomo_run[1], tmp_path / "out")
    section = (ROOT / "docs/guide.md").read_text().split("## Going on in RELION")[1].split("##")[0]
    script = "\n".join(line for line in section.splitlines() if line.startswith("    "))
    script = script.replace("diameter 300", "diameter 220")
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    theirs, ours = (
        storage.read_map(tmp_path / name)[0]
        for name in ("refine/run_it001_class001.mrc", "out/map.mrc")
    )
    assert (theirs * ours).sum() > 0.9 * ((theirs**2).sum() * (ours**2).sum()) ** 0.5


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="the benchmarks read CPU time as on Unix")
@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        ("accuracy", "with_junk"),
        ("verdict", "wrong verdicts: 0"),
        ("starts", "clean"),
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
