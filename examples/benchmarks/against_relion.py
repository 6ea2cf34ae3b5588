"""CPU time and accuracy beside RELION 3.1 (`relion_refine` on PATH), on the same boxes."""

from common import data_set, measure, parser_for, row, score, solve

COMMON = (
    "--particle_diameter 300 --flatten_solvent --zero_mask --sym C1 --pad 2 --K 1 --tau2_fudge 4 "
    "--dont_check_norm --dont_combine_weights_via_disc --preread_images --pool 10 "
    "--random_seed 1 --j 1 --offset_range 0 --offset_step 1 --oversampling 0"
)
DE_NOVO = "--denovo_3dref --ini_high 70 --healpix_order 1"

# Stages of (iterations, options); each starts from the poses and the map of the one before.
SCHEDULES = {
    "plain": [
        (6, f"{DE_NOVO} --strict_highres_exp 60"),
        (1, "--ini_high 40 --healpix_order 3 --sigma_ang 7"),
    ],
    "lean": [
        (5, f"{DE_NOVO} --strict_highres_exp 60 --maxsig 5"),
        (1, "--ini_high 40 --strict_highres_exp 40 --healpix_order 2 --sigma_ang 7 --maxsig 5"),
        (1, "--ini_high 40 --strict_highres_exp 40 --healpix_order 3 --sigma_ang 4 --maxsig 5"),
    ],
}


def run_relion(args, folder, name):
    """Yields the CPU time so far and the map after each stage."""
    (folder / name).mkdir(exist_ok=True)
    start, cpu = ["--i", "particles.star"], 0.0
    for stage, (iterations, options) in enumerate(SCHEDULES[name][: 1 if args.tiny else None]):
        iterations, root = 1 if args.tiny else iterations, f"{name}/stage{stage}"
        words = f"--o {root} --iter {iterations} {options} {COMMON}".split()
        cpu += measure(["relion_refine", *words, *start], cwd=folder).cpu
        last = f"{root}_it{iterations:03d}"
        start = ["--i", f"{last}_data.star", "--ref", f"{last}_class001.mrc"]
        yield cpu, folder / f"{last}_class001.mrc"


def main():
    parser = parser_for(__doc__)
    parser.add_argument("-n", type=int, default=500)
    parser.add_argument("--schedules", nargs="*", choices=SCHEDULES, default=list(SCHEDULES))
    args = parser.parse_args()
    folder = data_set(args, args.map, f"-n {args.n} --snr 0.02")
    out, cost, _ = solve(args, folder / "particles.star")
    row("program", "CPU s", "times ours", "cc")
    row(
        "aspire-orbit",
        f"{cost.cpu:.1f}",
        1,
        f"{score(args, folder / 'truth.mrc', out / 'map.mrc'):.3f}",
    )
    for name in args.schedules:
        for stage, (cpu, result) in enumerate(run_relion(args, folder, name), 1):
            cc = score(args, folder / "truth.mrc", result)
            row(
                f"RELION, {name}, stage {stage}", f"{cpu:.0f}", f"{cpu / cost.cpu:.0f}", f"{cc:.3f}"
            )


if __name__ == "__main__":
    main()
