"""The specimens and totals of the verdict's benchmark, and how RELION 5 is run beside us."""

import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy import fft
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.posing import pose_volume
from aspire_orbit.so3.symmetry import point_group


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return import_module


@pytest.mark.parametrize(("group", "is_hollow"), [("C3", False), ("D7", False), ("I", True)])
def test_an_assembly_has_its_group(benchmark_module, group, is_hollow):
    volume = benchmark_module("specimens").assembly(group, is_hollow, seed=0)

    def likeness(rotation):
        return np.corrcoef(volume.ravel(), pose_volume(volume, rotation, np.zeros(3)).ravel())[0, 1]

    assert min(map(likeness, point_group(group)[-3:])) > 0.98
    assert likeness(Rotation.from_euler("x", 25, degrees=True).as_matrix()) < 0.9
    assert (volume[12:21, 12:21, 14:19].max() < 0.01 * volume.max()) == is_hollow


def test_subgroups(benchmark_module):
    specimens = benchmark_module("specimens")
    for group, subgroups in {
        "C6": "C2 C3 C6",
        "D3": "C2 C3 D3",
        "I2": "C2 C3 C5 D2 D3 D5 T I",
    }.items():
        assert [g for g in specimens.GROUPS if specimens.is_subgroup(g, group)] == subgroups.split()


def test_a_projection_is_the_sum_along_the_beam(benchmark_module):
    specimens = benchmark_module("specimens")
    volume = specimens.assembly("C1", False, seed=0)
    (spectrum,) = specimens.projections(volume, Rotation.identity(1), np.array([[2.0, 0]]))
    image, expected = fft.fftshift(fft.ifft2(spectrum).real), np.roll(volume.sum(0), 2, 1)
    np.testing.assert_allclose(image, expected, atol=0.03 * expected.max())


def test_the_totals_count_each_wrong_verdict(benchmark_module, capsys):
    verdict = benchmark_module("verdict")
    runs = [
        ("boxes", "shell", 0.8, True, False),  # Wrong.
        ("boxes", "shell", 0.97, True, True),  # Wrong.
        ("boxes", "shell", 0.97, False, True),
        ("images", "shell", 0.8, True, False),
        ("images", "shell", 0.97, False, False),  # Wrong.
        ("images", "noise", 0.1, False, False),
    ]
    verdict.print_totals(
        [
            verdict.Outcome(verdict.Case(kind, molecule, Path(), "O", "I", "", 0), *found)
            for kind, molecule, *found in runs
        ]
    )
    assert {
        "reliable below cc 0.85: 1",
        "reliable below cc 0.7: 0",
        "reliable with a wrong group: 1 of 2",
        "reliable from pure noise: 0 of 1",
        "wrong verdicts: 3",
    } <= set(capsys.readouterr().out.splitlines())


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="reads CPU time as on Unix")
def test_relion_5_is_stopped_at_its_last_round(benchmark_module, tmp_path):
    peers, program = benchmark_module("against_peers"), tmp_path / "relion_refine.py"
    program.write_text(
        "import sys, time\n"
        "while time.process_time() < 0.3: pass\n"
        "open(sys.argv[2] + '_it040_sampling.star', 'w').close()\n"
        "time.sleep(30)\n"
        "print('went on')\n"
    )
    _, command, until = peers.relion5_peers(program, "p.star", tmp_path, "O", 140)["interface"]
    assert "--sym O --particle_diameter 140 --grad" in " ".join(map(str, command))
    cpu = peers.run_for(None, [sys.executable, *command], tmp_path / "log", tmp_path, until)
    assert 0.29 < cpu < 2 and not (tmp_path / "log").read_text()
