"""Faint boxes or single images: what RELION 3.1 and ASPIRE reach in a multiple of our CPU time.

The list and the true map come from any simulator. RELION wants bright, normalised particles.
"""

import argparse
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import starfile
from common import row, score, solve

from aspire_orbit import storage
from aspire_orbit.source.export import centred_transfer
from aspire_orbit.source.wedge import Wedge

COMMON = (
    "--denovo_3dref --ctf --flatten_solvent --zero_mask --sym C1 --K 1 --dont_check_norm "
    "--dont_combine_weights_via_disc --preread_images --pool 30 --random_seed 1 --j 1"
)
GRADIENT = (
    "--sgd --sgd_write_iter 10 --sgd_ini_iter {0} --sgd_inbetween_iter {1} --sgd_fin_iter {0} "
    "--sgd_ini_subset 100 --sgd_fin_subset 300 --sgd_ini_resol {2} --sgd_fin_resol 25 --pad 1"
)
# The finer grids of RELION's tutorials finish hardly one iteration in the budget.
COARSE = "--healpix_order 1 --oversampling 0 --offset_range 2 --offset_step 2"
SCHEDULES = {
    "images": {
        "gradient": f"{GRADIENT.format(25, 100, 40)} {COARSE} --maxsig 10",
        "expectation": "--iter 40 --ini_high 50 --strict_highres_exp 40 --tau2_fudge 4 --pad 2 "
        f"{COARSE} --maxsig 5",
    },
    "boxes": {
        "expectation": "--iter 40 --ini_high 60 --strict_highres_exp 45 --tau2_fudge 4 --pad 2 "
        "--healpix_order 1 --oversampling 0 --offset_range 1 --offset_step 2 --maxsig 5",
    },
}
ASPIRE = """
import sys
from aspire.abinitio import CLSync3N
from aspire.denoising import LegacyClassAvgSource
from aspire.reconstruction import MeanEstimator
from aspire.source import OrientedSource, RelionSource
flipped = RelionSource(sys.argv[1]).phase_flip().cache()
averages = LegacyClassAvgSource(flipped, n_nbor=20)[:100].cache()
MeanEstimator(OrientedSource(averages, CLSync3N(averages, n_theta=72))).estimate().save(sys.argv[2])
"""


def run_for(seconds: float, command: list, cwd: Path) -> float:
    """The CPU time that a program took. It is stopped at `seconds`."""

    def limit():
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds)))

    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [*map(str, command)], cwd=cwd, preexec_fn=limit, capture_output=True, check=False
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def list_for_relion(star: Path, work: Path, summary: dict) -> Path:
    """Boxes get the wedge that we found as their CTF volume, and every list a micrograph."""
    tables = starfile.read(star)
    rows = tables["particles"].drop(columns=["rlnSymmetryGroup", "rlnClassNumber"], errors="ignore")
    rows["rlnMicrographName"] = "all"
    if summary["input_kind"] == "boxes":
        tilt = summary["measurement"]["largest_tilt_degrees"] or 90
        wedge = centred_transfer(Wedge.from_tilt_range(-tilt, tilt).transfer(summary["box_size"]))
        storage.write_map(work / "wedge.mrc", wedge, summary["pixel_size"])
        rows["rlnCtfImage"] = str(work / "wedge.mrc")
    starfile.write(tables | {"particles": rows}, work / "relion.star")
    return work / "relion.star"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("star", type=Path)
    parser.add_argument("truth", type=Path)
    parser.add_argument("-o", "--work", type=Path, required=True)
    parser.add_argument("--times", type=float, default=10, help="the peers' budget, over our time")
    parser.add_argument("--only", nargs="*", help="schedules, or aspire")
    parser.add_argument("--scorer", help='run as COMMAND TRUTH MAP; it prints {"cc": ...}')
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    star, work = args.star.resolve(), args.work.resolve()
    work.mkdir(parents=True, exist_ok=True)

    def better_hand(path: Path) -> str:
        volume, pixel_size = storage.read_map(path)
        storage.write_map(work / "mirror.mrc", np.roll(volume[::-1], 1, 0), pixel_size)
        return f"{max(score(args, args.truth, each) for each in (path, work / 'mirror.mrc')):.3f}"

    out, cost, summary = solve(args, star, "--threads 1")
    row("program", "CPU s", "times ours", "cc, in the better hand")
    row("aspire-orbit", f"{cost.cpu:.1f}", 1, better_hand(out / "map.mrc"))
    kind, budget = summary["input_kind"], min(args.times * cost.cpu, 1800)
    given = ["--i", list_for_relion(star, work, summary)]
    given += ["--particle_diameter", summary["diameter_angstrom"], *COMMON.split()]
    peers = {
        f"RELION, {name}": (name, ["relion_refine", "--o", work / name, *given, *words.split()])
        for name, words in SCHEDULES[kind].items()
    }
    if kind == "images":
        command = [sys.executable, "-c", ASPIRE, star, work / "aspire_class001.mrc"]
        peers["ASPIRE, common lines"] = "aspire", command
    for label, (name, command) in peers.items():
        if not args.only or name in args.only:
            cpu = run_for(budget, command, star.parent)
            maps = sorted(work.glob(f"{name}*_class001.mrc"))
            reached = f"{better_hand(maps[-1])} ({maps[-1].stem})" if maps else "no map yet"
            row(label, f"{cpu:.0f}", f"{cpu / cost.cpu:.0f}", reached)


if __name__ == "__main__":
    main()
