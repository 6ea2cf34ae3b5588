"""What a cluster allows: cores, and room for compiled kernels."""

import errno
import os

import pytest
from numba.core.caching import IndexDataCacheFile

from aspire_orbit.compiled import kernel
from aspire_orbit.cores import available_cores


@pytest.mark.parametrize(
    ("slurm", "files", "cores"),
    [
        ("", {"cpu.max": "max 100000"}, 64),
        ("6", {}, 6),
        ("0", {"cpu.max": "250000 100000"}, 3),
        ("6", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cores(tmp_path, monkeypatch, slurm, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_cores(tmp_path) == cores


def test_a_kernel_runs_when_its_cache_has_no_room(monkeypatch):
    attempts = []

    def refuse(*_):
        attempts.append(1)
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert kernel(lambda x: x + 1)(1) == 2
    assert attempts
