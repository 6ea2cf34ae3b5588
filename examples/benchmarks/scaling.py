"""How a whole run scales: with threads, with particles, and on dask workers of which one is killed.

The lists come from any simulator.
"""

import argparse
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
from common import ORBIT, measure, row
from distributed import Client, LocalCluster

from aspire_orbit.storage import read_map


def kill_a_worker(client: Client, checkpoint: Path, ended: threading.Event, killed: list) -> None:
    """Once the search has been saved, and a worker is posing particles."""
    while not (killed or ended.wait(0.05)):
        if checkpoint.exists() and (busy := [w for w, keys in client.processing().items() if keys]):
            killed.append(client.run(os.getpid, workers=busy[:1])[busy[0]])
            os.kill(killed[0], signal.SIGKILL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("star", type=Path)
    parser.add_argument("-o", "--work", type=Path, required=True)
    parser.add_argument("--larger", type=Path, help="a longer list of the same kind")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--no-dask", action="store_true")
    args = parser.parse_args()

    def run(name: str, star: Path, *options):
        out = args.work / name
        cost = measure([*ORBIT, "reconstruct", star, "-o", out, "--overwrite", *options])
        return cost, read_map(out / "map.mrc")[0]

    def report(label: str, cost, volume, base) -> None:
        change = "" if volume is None else f"{np.abs(volume - first).max() / first.max():.0e}"
        ratios = f"{cost.wall / base.wall:.2f}", f"{cost.peak_gb / base.peak_gb:.2f}"
        row(label, f"{cost.wall:.1f}", f"{cost.cpu:.1f}", f"{cost.peak_gb:.2f}", *ratios, change)

    runs = [[run(f"t{t}", args.star, "--threads", t) for t in (1, 2)] for _ in range(args.repeats)]
    (one, first), (two, second) = (
        min(each, key=lambda done: done[0].wall) for each in zip(*runs, strict=True)
    )
    row("run", "wall s", "CPU s", "peak GB", "wall ratio", "memory ratio", "change of the map")
    report("one thread", one, None, one)
    report("two threads, against one", two, second, one)
    if args.larger:
        report("the longer list, on two", run("larger", args.larger, "--threads", 2)[0], None, two)
    if args.no_dask:
        return
    ended, killed = threading.Event(), []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        name = f"dask{time.time_ns()}"  # No earlier run may have left a checkpoint there.
        checkpoint = args.work / name / ".checkpoint" / "poses.npz"
        killer = threading.Thread(target=kill_a_worker, args=(client, checkpoint, ended, killed))
        killer.start()
        try:
            done = run(name, args.star, "--scheduler", cluster.scheduler_address)
        finally:
            ended.set()
            killer.join()
    report(f"two dask workers, {len(killed)} killed", *done, two)


if __name__ == "__main__":
    main()
