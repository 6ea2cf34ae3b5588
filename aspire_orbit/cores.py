"""How many cores this process may use, which on a cluster is fewer than the machine has."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def available_cores(root: Path = Path("/")) -> int:
    """The least that the affinity mask, SLURM and the cgroups under `root` allow."""
    limits = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    return min(limit for limit in (*limits, *_cgroup_quotas(root)) if limit > 0)


def _cgroup_quotas(root: Path) -> Iterator[int]:
    """In cores, of this process's groups and their parents, in both versions of cgroups."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
            _, _, entry = line.partition(":")
            controllers, _, path = entry.partition(":")
            if path.startswith("/") and (not controllers or "cpu" in controllers.split(",")):
                groups |= {Path(path), *Path(path).parents}
    for group in groups:
        for mount, names in ("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            folder = root / "sys/fs/cgroup" / mount / group.relative_to("/")
            with suppress(OSError, ValueError, ZeroDivisionError):  # No file, or "max".
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                yield math.ceil(int(quota) / int(period))
