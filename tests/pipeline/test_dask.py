import json
import subprocess
import sys
import threading
import time

import pytest

from aspire_orbit import reconstruct
from aspire_orbit.moments import accumulate

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, started as the docs say."""
    address_file = tmp_path / "scheduler.json"

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", address_file]
        return subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", "0")]
    processes += [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(scheduler_file=str(address_file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, json.loads(address_file.read_text())["address"], processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_killed_worker_loses_no_box_and_counts_none_twice(cluster, tomo, tmp_path, monkeypatch):
    client, address, victim = cluster
    monkeypatch.setattr(accumulate, "_LARGEST_TASK", 16)
    options, killed = {"ell_max": 5, "shells": 5}, threading.Event()

    def kill_once_both_work():
        deadline = time.monotonic() + 60
        while not all(client.processing().values()) and time.monotonic() < deadline:
            time.sleep(0.02)
        victim.kill()
        killed.set()

    threading.Thread(target=kill_once_both_work, daemon=True).start()
    spread = reconstruct(tomo[1], client=address, **options)
    assert killed.is_set()
    assert len(client.nthreads()) == 1
    alone = reconstruct(tomo[1], **options)
    assert spread.summary["n_particles"] == 200
    assert (spread.moments.second_moment == alone.moments.second_moment).all()
    assert abs(spread.volume.asnumpy() - alone.volume.asnumpy()).max() < 1e-4
    assert not (tmp_path / "logs").exists()
