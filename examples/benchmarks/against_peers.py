"""Faint boxes or single images: the CPU time and the accuracy of other programs beside ours.

By default: what RELION 3.1 (`relion_refine` on PATH) and ASPIRE reach in a multiple of our time.
With --relion5: the initial model of RELION 5 on single images, by the stricter cc of real_data.py.

  interface  the schedule of RELION's own interface, stopped at round 40 of its 100
  lean       80 rounds, with fewer shifts and at most 20 poses a particle

Every program runs on one thread. RELION runs in the list's folder, where its paths must start,
and wants bright, normalised particles.
"""

import argparse
import resource
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import starfile
from common import row, score, solve
from real_data import score_map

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
# --cpu runs RELION's accelerated code, which shares its logic with every GPU run.
RELION5_COMMON = (
    "--grad --denovo_3dref --ctf --K 1 --flatten_solvent --zero_mask --pad 1 --oversampling 1 "
    "--healpix_order 1 --offset_step 2 --tau2_fudge 4 --preread_images --pool 30 --cpu --j 1"
)
# The options, and the last round that is run. RELION plans its steps by --iter.
RELION5_SCHEDULES = {
    "interface": ("--iter 100 --offset_range 6 --auto_sampling", 40),
    "lean": ("--iter 80 --offset_range 3 --maxsig 20", 80),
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


def run_for(seconds: float | None, command: list, log: Path, cwd: Path, until=None) -> float:
    """The CPU time that a program took. It is stopped at `seconds`, or once `until` exists."""

    def limit():
        if seconds:
            resource.setrlimit(resource.RLIMIT_CPU, (max(int(seconds), 1),) * 2)

    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with (
        log.open("wb") as file,
        subprocess.Popen(
            [*map(str, command)], cwd=cwd, preexec_fn=limit, stdout=file, stderr=file
        ) as process,
    ):
        while process.poll() is None and not (until and until.exists()):
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
        if (process.returncode or 0) > 0:
            print(f"{command[0]} failed: see {log}", file=sys.stderr)
        process.kill()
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


def older_peers(star: Path, work: Path, summary: dict, diameter: float) -> dict:
    """By name: the label, the command, and the file at which it is stopped, if any."""
    given = ["--i", list_for_relion(star, work, summary), "--particle_diameter", diameter]
    peers = {}
    for name, words in SCHEDULES[summary["input_kind"]].items():
        command = ["relion_refine", "--o", work / name, *given, *f"{COMMON} {words}".split()]
        peers[name] = f"RELION, {name}", command, None
    if summary["input_kind"] == "images":
        command = [sys.executable, "-c", ASPIRE, star, work / "aspire_class001.mrc"]
        peers["aspire"] = "ASPIRE, common lines", command, None
    return peers


def relion5_peers(program: Path, star: Path, work: Path, symmetry: str, diameter: float) -> dict:
    """As `older_peers`."""
    given = ["--i", star, "--sym", symmetry, "--particle_diameter", diameter]
    peers = {}
    for name, (words, last) in RELION5_SCHEDULES.items():
        command = [program, "--o", work / name, *given, *f"{RELION5_COMMON} {words}".split()]
        # Of a round's files, the sampling is written last.
        peers[name] = f"RELION 5, {name}", command, work / f"{name}_it{last:03d}_sampling.star"
    return peers


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("star", type=Path)
    parser.add_argument("truth", type=Path)
    parser.add_argument("-o", "--work", type=Path, required=True)
    parser.add_argument("--relion5", metavar="PATH", help="the relion_refine of RELION 5")
    parser.add_argument("--symmetry", metavar="GROUP", help="with --relion5: given to both")
    parser.add_argument("--diameter", type=float, help="in Å, for RELION; by default what we found")
    parser.add_argument(
        "--times", type=float, help="the peers' budget, over our time: 10, or none for RELION 5"
    )
    parser.add_argument("--only", nargs="*", help="schedules, or aspire")
    parser.add_argument("--scorer", help='run as COMMAND TRUTH MAP; it prints {"cc": ...}')
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    if args.relion5 and not shutil.which(args.relion5):
        parser.error(f"{args.relion5} is not a program: give the path of RELION 5's relion_refine")
    if args.symmetry and not args.relion5:
        parser.error("--symmetry needs --relion5")
    return args


def main():
    args = parse_arguments()
    star, work = args.star.resolve(), args.work.resolve()
    work.mkdir(parents=True, exist_ok=True)

    def better_hand(path: Path) -> str:
        if args.relion5 and not args.scorer:
            return f"{score_map(path, args.truth).cc:.3f}"
        volume, pixel_size = storage.read_map(path)
        storage.write_map(work / "mirror.mrc", np.roll(volume[::-1], 1, 0), pixel_size)
        return f"{max(score(args, args.truth, each) for each in (path, work / 'mirror.mrc')):.3f}"

    options = f"--symmetry {args.symmetry}" if args.symmetry else ""
    out, cost, summary = solve(args, star, f"--threads 1 {options}", work)
    row("program", "CPU s", "times ours", "cc, in the better hand")
    row("aspire-orbit", f"{cost.cpu:.1f}", 1, better_hand(out / "map.mrc"))
    diameter = args.diameter or summary["diameter_angstrom"]
    if not args.relion5:
        budget = min((args.times or 10) * cost.cpu, 1800)
        peers = older_peers(star, work, summary, diameter)
    elif summary["input_kind"] == "images":
        program, budget = Path(shutil.which(args.relion5)).absolute(), (args.times or 0) * cost.cpu
        peers = relion5_peers(program, star, work, args.symmetry or "C1", diameter)
    else:
        sys.exit(f"--relion5 takes single images, and {args.star} lists {summary['input_kind']}")
    for name, (label, command, until) in peers.items():
        if args.only and name not in args.only:
            continue
        pattern = f"{name}*_class001.mrc"
        for earlier in [*work.glob(pattern), *filter(None, [until])]:
            earlier.unlink(missing_ok=True)
        cpu = run_for(budget, command, work / f"{name}.log", star.parent, until)
        maps = sorted(work.glob(pattern))
        reached = f"{better_hand(maps[-1])} ({maps[-1].stem})" if maps else "no map yet"
        row(label, f"{cpu:.0f}", f"{cpu / cost.cpu:.0f}", reached)


if __name__ == "__main__":
    main()
