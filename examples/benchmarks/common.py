"""What the benchmarks share: data sets, measured runs and scores."""

import argparse
import json
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from aspire_orbit import compare
from aspire_orbit.storage import read_map

ORBIT = [sys.executable, "-m", "aspire_orbit"]
TOMO = "--snr 0.05 --wedge 60 --shift 1 --coloured"
TINY = "-n 40 --box 16 --snr 1"  # Strong enough to be solved, so that the figures can be checked.

# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status)
"""


@dataclass
class Cost:
    wall: float
    cpu: float
    peak_gb: float


def measure(command, cwd=None) -> Cost:
    """Run a program to its end. Its start-up is part of the cost."""
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr[-2000:]}")
    wall, cpu, peak = map(float, done.stdout.split())
    return Cost(wall, cpu, peak / (1e9 if sys.platform == "darwin" else 1e6))


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("map", type=Path, help="an asymmetric molecule")
    parser.add_argument("-o", "--work", type=Path, required=True, help="for data and results")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument(
        "--simulator",
        help="another simulator, run as COMMAND MAP FOLDER -n N --box B --snr S --seed K "
        "[--rotations KIND] [--wedge TILT] [--shift VOXELS] [--coloured]",
    )
    parser.add_argument(
        "--scorer", help='another scorer, run as COMMAND TRUTH MAP, that prints {"cc": ...}'
    )
    return parser


def data_set(args, map_path: Path, options: str, seed: int = 0) -> Path:
    """A folder with particles.star, known.star and truth.mrc. It is made once."""
    words = ["--box", "32", *options.split(), "--seed", str(seed)]
    words += TINY.split() if args.tiny else []
    folder = args.work.resolve() / "_".join([map_path.stem, *(w.lstrip("-") for w in words)])
    if (folder / "known.star").exists():
        return folder
    if args.simulator:
        measure([*shlex.split(args.simulator), map_path, folder, *words])
        return folder
    if "--wedge" in words:
        at = words.index("--wedge")
        words[at : at + 2] = "--tilt-range", f"-{words[at + 1]}", words[at + 1]
    measure([*ORBIT, "simulate", map_path, "-o", folder, "--pixel-size", 10, "--overwrite", *words])
    return folder


def solve(
    args, star: Path, options: str = "", folder: Path | None = None
) -> tuple[Path, Cost, dict]:
    """Run `aspire-orbit reconstruct`, which never sees the truth, in `folder` or by the list."""
    name = "_".join(["out", star.stem, *(w.lstrip("-") for w in options.split())])
    out = (folder or star.parent) / name
    small = ["--ell-max", 3, "--shells", 3] if args.tiny else []
    cost = measure(
        [*ORBIT, "reconstruct", star, "-o", out, "--overwrite", *options.split(), *small]
    )
    return out, cost, json.loads((out / "summary.json").read_text())


def score(args, truth: Path, map_path: Path) -> float:
    """The correlation after alignment, below a quarter cycle a voxel."""
    if args.scorer:
        command = [*shlex.split(args.scorer), str(truth), str(map_path)]
        return json.loads(subprocess.check_output(command))["cc"]
    return compare(read_map(map_path)[0], read_map(truth)[0]).correlation


def row(*cells) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
