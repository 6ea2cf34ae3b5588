"""Accuracy and cost of whole runs, on three seeds of each kind of data set."""

from pathlib import Path

import numpy as np
from common import TOMO, data_set, parser_for, row, score, solve
from scipy.spatial.transform import Rotation

from aspire_orbit.storage import read_map, write_map

MARCHING, MOMENTS = "--no-refine --method marching", "--no-refine"

# (symmetric molecule?, the data, the options of reconstruct)
RUNS = [
    (False, "-n 500 --snr 0.02", ""),
    (False, f"-n 500 {TOMO}", ""),
    (False, f"-n 1000 {TOMO} --rotations uniform", ""),
    (False, f"-n 1000 {TOMO} --rotations axial", ""),
    (True, f"-n 1000 {TOMO}", ""),
    (False, "-n 5000 --snr 0.02", ""),
    (False, f"-n 2000 {TOMO} --box 64", ""),
    (False, "-n 5000 --snr 0.02", MARCHING),
    (False, "-n 5000 --snr 0.02 --rotations inplane", MARCHING),
    (False, "-n 5000 --snr 0.02 --rotations inplane", MOMENTS),
    (True, "-n 2000 --snr 0.02", MOMENTS),
    (False, "-n 5000 --snr 0.1 --rotations uniform", f"{MOMENTS} --method bispectrum"),
    (False, "-n 5000 --snr 0.05 --wedge 60 --coloured", MOMENTS),
]


def rotations_in(star: Path) -> dict[str, np.ndarray]:
    lines = [line.split() for line in star.read_text().split("data_particles")[1].splitlines()]
    labels = [words[0] for words in lines if words and words[0].startswith("_")]
    rows = [dict(zip(labels, words, strict=True)) for words in lines if len(words) == len(labels)]
    angles = ("_rlnAngleRot", "_rlnAngleTilt", "_rlnAnglePsi")
    return {Path(r["_rlnImageName"]).name: np.array([r[a] for a in angles], float) for r in rows}


def median_pose_error(found: Path, known: Path) -> float:
    """In degrees, after the one rotation between the two maps."""
    ours, true = rotations_in(found), rotations_in(known)
    a, b = (
        Rotation.from_euler("ZYZ", [each[k] for k in ours], degrees=True) for each in (ours, true)
    )
    between = a * b.inv()
    return float(np.degrees(np.median((between * between.mean().inv()).magnitude())))


def without_ctf_column(folder: Path) -> Path:
    head, table = (folder / "particles.star").read_text().split("data_particles")
    lines = [line.split() for line in table.splitlines() if line.strip()]
    labels = [words[0] for words in lines if words[0].startswith("_")]
    at = labels.index("_rlnCtfImage")
    rows = [" ".join(w[:at] + w[at + 1 :]) for w in lines if len(w) == len(labels) > 2]
    text = "\n".join(["data_particles", "loop_", *labels[:at], *labels[at + 1 :], *rows, ""])
    (folder / "no_ctf.star").write_text(head + text)
    return folder / "no_ctf.star"


def with_junk(folder: Path) -> Path:
    """Every twentieth box becomes noise ten times as strong."""
    text, rng = (folder / "particles.star").read_text(), np.random.default_rng(0)
    boxes = sorted(path for path in folder.glob("*/[0-9]*.mrc") if path.stem.isdigit())
    for number, path in enumerate(boxes[::20]):
        box, pixel_size = read_map(path)
        write_map(
            folder / f"junk{number}.mrc", rng.normal(0, 10 * box.std(), box.shape), pixel_size
        )
        text = text.replace(path.relative_to(folder).as_posix(), f"junk{number}.mrc")
    (folder / "junk.star").write_text(text)
    return folder / "junk.star"


def report(args, label, stars, options, is_symmetric=False):
    results = [solve(args, star, options) for star in stars]
    scores = [score(args, out.parent / "truth.mrc", out / "map.mrc") for out, _, _ in results]
    poses = [
        f"{median_pose_error(out / 'particles.star', out.parent / 'known.star'):.1f}"
        for out, _, summary in results
        if summary["refined"] and not is_symmetric
    ]
    wall, cpu, peak = np.max([list(vars(cost).values()) for _, cost, _ in results], axis=0)
    reliable = f"{sum(summary['reliable'] for _, _, summary in results)}/{len(results)}"
    cc = ", ".join(f"{each:.3f}" for each in scores)
    row(label, options, cc, ", ".join(poses), reliable, f"{wall:.0f}", f"{cpu:.0f}", f"{peak:.1f}")


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--symmetric-map", type=Path, help="its rows are left out without it")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    seeds = args.seeds[:1] if args.tiny else args.seeds
    row("data", "options", "cc", "median pose error, °", "reliable", "wall s", "CPU s", "peak GB")
    for is_symmetric, data, options in [] if args.tiny else RUNS:
        if molecule := args.symmetric_map if is_symmetric else args.map:
            stars = [data_set(args, molecule, data, seed) / "particles.star" for seed in seeds]
            report(args, f"{molecule.stem} {data}", stars, options, is_symmetric)
    folders = [data_set(args, args.map, f"-n 500 {TOMO}", seed) for seed in seeds]
    for change in (without_ctf_column, with_junk):
        report(args, f"-n 500 {TOMO}, {change.__name__}", list(map(change, folders)), "")


if __name__ == "__main__":
    main()
