"""The verdict against the truth, over data sets drawn at random, with every method."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import data_set, parser_for, row, score, solve

METHODS = ["--no-refine --method marching", "--no-refine --method bispectrum", "--no-refine", ""]
ROTATIONS = ["gaussian:1", "uniform", "axial", "inplane", "gaussian:0.5", "gaussian:1.5"]
EFFECTS = ["", "", "", "--coloured", "--shift 1", "--wedge 60", "--wedge 60 --shift 1 --coloured"]
EDGE_SNR = 0.06  # Over √n: about where a map of plain boxes has a cc of 0.9.
NEVER_RELIABLE_BELOW, NEVER_UNRELIABLE_ABOVE = 0.85, 0.95


def draw(number: int, rng: np.random.Generator) -> str:
    """Every other set lies near the edge of what works. Of the rest, a few are pure noise."""
    n, effects = rng.choice([50, 150, 400, 1000]), rng.choice(EFFECTS)
    if number % 2:
        hardship = 1.4 ** effects.count("--")
        snr = EDGE_SNR / np.sqrt(n) * hardship * 2 ** rng.uniform(-0.6, 0.6)
    else:
        snr = 1e-9 if number % 14 == 12 else rng.choice([0.003, 0.006, 0.012, 0.025, 0.05, 0.1])
    return f"-n {n} --snr {snr:.2g} --rotations {ROTATIONS[number // 2 % len(ROTATIONS)]} {effects}"


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--other-maps", type=Path, nargs="*", default=[], help="symmetric ones too")
    parser.add_argument("--sets", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--refined-only", action="store_true", help="leave out --no-refine")
    args = parser.parse_args()
    rng, maps = np.random.default_rng(args.seed), [args.map, *args.other_maps]
    sets = [
        (maps[rng.integers(len(maps))], draw(i, rng), 100 * args.seed + i)
        for i in range(1 if args.tiny else args.sets)
    ]

    def judge(each):
        folder, results = data_set(args, *each), []
        for method in METHODS[:1] if args.tiny else METHODS[-args.refined_only :]:
            out, _, summary = solve(args, folder / "particles.star", f"{method} --threads 1")
            cc = score(args, folder / "truth.mrc", out / "map.mrc")
            row(
                each[0].stem,
                each[1],
                method,
                f"{cc:.3f}",
                f"{summary['expected_correlation']:.3f}",
                summary["reliable"],
            )
            results.append((cc, summary["reliable"]))
            shutil.rmtree(out)
        return results

    row("map", "data", "options", "cc", "expected", "reliable")
    with ThreadPoolExecutor(args.jobs) as pool:
        cc, reliable = np.concatenate(list(pool.map(judge, sets))).T
    good, bad = cc[reliable == 1], cc[reliable == 0]
    print(f"{len(good)} reliable, lowest cc {good.min(initial=1):.3f}")
    print(f"{len(bad)} unreliable, highest cc {bad.max(initial=0):.3f}")
    wrong = np.sum(good < NEVER_RELIABLE_BELOW) + np.sum(bad > NEVER_UNRELIABLE_ABOVE)
    print(f"wrong verdicts: {wrong}")


if __name__ == "__main__":
    main()
