"""The verdict against the truth, over data sets drawn at random.

The sets take each kind and each molecule in turn:

  given      MAP or one of --other-maps. Its boxes are solved with every method
  symmetric  a solid assembly in C2 to C7, D2 to D7, T, O or I
  shell      a hollow one, mostly in T, O or I
  noise      no particle at all

Each is run with no --symmetry, with the right group, and with one that the molecule lacks.
Boxes are scored by their correlation with the truth, and images by the stricter cc of real_data.py.
"""

import argparse
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from common import data_set, parser_for, row, score, solve
from real_data import score_map
from specimens import GROUPS, assembly, is_subgroup, write_images

from aspire_orbit.storage import write_map

KINDS = ["boxes", "images"]
MOLECULES = ["given", "symmetric", "shell", "noise"]
SYMMETRIES = ["none", "right", "wrong"]
SHELL_GROUPS = ["C1", "C5", "D3", "T", "O", "O", "I", "I"]
METHODS = ["--no-refine --method marching", "--no-refine --method bispectrum", "--no-refine", ""]
ROTATIONS = ["gaussian:1", "uniform", "axial", "inplane", "gaussian:0.5", "gaussian:1.5"]
EFFECTS = ["", "", "", "--coloured", "--shift 1", "--wedge 60", "--wedge 60 --shift 1 --coloured"]
EDGE_SNR = 0.06  # Over √n: about where a map of plain boxes has a cc of 0.9.
IMAGE_SNRS = 0.04, 0.6  # From too faint to easy.
NO_SIGNAL = 1e-9
NEVER_RELIABLE_BELOW = {"boxes": 0.85, "images": 0.7}
NEVER_UNRELIABLE_ABOVE = 0.95


@dataclass
class Case:
    """One data set."""

    kind: str
    molecule: str
    map_path: Path
    group: str | None
    """The molecule's. None if it is not known."""
    wrong_group: str | None
    data: str
    """The simulator's options."""
    seed: int


@dataclass
class Outcome:
    """One run."""

    case: Case
    cc: float
    is_reliable: bool
    has_wrong_group: bool
    """Whether a group that the molecule lacks was imposed or suggested."""

    @property
    def is_poor(self) -> bool:
        return self.cc < NEVER_RELIABLE_BELOW[self.case.kind]

    @property
    def is_misjudged(self) -> bool:
        is_false = self.is_poor or self.has_wrong_group or self.case.molecule == "noise"
        return is_false if self.is_reliable else self.cc > NEVER_UNRELIABLE_ABOVE and not is_false


def draw(number: int, rng: np.random.Generator) -> str:
    """Every other set lies near the edge of what works. Of the rest, a few are pure noise."""
    n, effects = rng.choice([50, 150, 400, 1000]), rng.choice(EFFECTS)
    if number % 2:
        hardship = 1.4 ** effects.count("--")
        snr = EDGE_SNR / np.sqrt(n) * hardship * 2 ** rng.uniform(-0.6, 0.6)
    else:
        snr = 1e-9 if number % 14 == 12 else rng.choice([0.003, 0.006, 0.012, 0.025, 0.05, 0.1])
    return f"-n {n} --snr {snr:.2g} --rotations {ROTATIONS[number // 2 % len(ROTATIONS)]} {effects}"


def draw_case(args, index: int, rng: np.random.Generator) -> Case:
    """The set `index`. A molecule that is made up is written to the work folder."""
    turns = list(product(args.molecules, args.kinds))
    (molecule, kind), seed = turns[index % len(turns)], 100 * args.seed + index
    maps, own = [args.map, *args.other_maps], np.random.default_rng([args.seed, index])
    map_path = maps[rng.integers(len(maps))]
    group = "C1" if map_path == args.map else None
    if molecule in ("symmetric", "shell"):
        group = str(own.choice(SHELL_GROUPS if molecule == "shell" else GROUPS))
        map_path = args.work.resolve() / f"{molecule}_{group}_{seed}.mrc"
        write_map(map_path, assembly(group, molecule == "shell", seed), 10)
    wrong = group and str(own.choice([name for name in GROUPS if not is_subgroup(name, group)]))
    if kind == "boxes":
        words = draw(index // len(turns), rng).split()
    else:
        snr = np.exp(own.uniform(*np.log(IMAGE_SNRS)))
        words = f"-n {own.choice([300, 600, 1200])} --snr {snr:.2g}".split()
    if molecule == "noise":
        words[words.index("--snr") + 1] = f"{NO_SIGNAL:g}"
    return Case(kind, molecule, map_path, group, wrong, " ".join(words), seed)


def simulate(args, case: Case) -> Path:
    """A folder with particles.star and truth.mrc."""
    is_noise = case.molecule == "noise"
    if case.kind == "boxes":
        if args.tiny and is_noise:  # The usual tiny set is a strong one.
            plain = argparse.Namespace(**vars(args) | {"tiny": False})
            return data_set(plain, case.map_path, f"{case.data} -n 40 --box 16", case.seed)
        return data_set(args, case.map_path, case.data, case.seed)
    _, n, _, snr = case.data.split()
    if args.tiny:
        n, snr = 100, snr if is_noise else 2
    folder = args.work.resolve() / f"{case.map_path.stem}_images_{n}_{snr}_{case.seed}"
    write_images(folder, case.map_path, int(n), float(snr), 16 if args.tiny else 32, case.seed)
    return folder


def runs_of(args, case: Case) -> list[str]:
    """The options of each run on a set."""
    runs = []
    if "none" in args.symmetries:
        has_methods = (case.kind, case.molecule) == ("boxes", "given") and not args.refined_only
        runs += METHODS if has_methods else [""]
    if "right" in args.symmetries and case.group not in (None, "C1"):
        runs.append(f"--symmetry {case.group}")
    if "wrong" in args.symmetries and case.wrong_group:
        runs.append(f"--symmetry {case.wrong_group}")
    return runs[:1] if args.tiny else runs


def judge(args, case: Case) -> list[Outcome]:
    runs, outcomes = runs_of(args, case), []
    folder = simulate(args, case) if runs else None
    for options in runs:
        out, cost, summary = solve(args, folder / "particles.star", f"{options} --threads 1")
        if case.kind == "images":
            cc = score_map(out / "map.mrc", folder / "truth.mrc").cc
        else:
            cc = score(args, folder / "truth.mrc", out / "map.mrc")
        imposed, suggested = summary["symmetry"], summary["classes"][0].get("suggested_symmetry")
        named = filter(None, (imposed, suggested))
        is_wrong = bool(case.group) and not all(is_subgroup(name, case.group) for name in named)
        outcomes.append(Outcome(case, cc, summary["reliable"], is_wrong))
        row(
            "noise" if case.molecule == "noise" else case.map_path.stem,
            f"{case.kind} {case.data}",
            options,
            imposed + (f", suggests {suggested}" if suggested else ""),
            f"{cost.cpu:.0f}",
            f"{cc:.3f}",
            f"{summary['expected_correlation']:.3f}",
            summary["reliable"],
        )
        shutil.rmtree(out)
    return outcomes


def print_totals(outcomes: list[Outcome]) -> None:
    for kind, limit in NEVER_RELIABLE_BELOW.items():
        if not (own := [each for each in outcomes if each.case.kind == kind]):
            continue
        good = [each.cc for each in own if each.is_reliable]
        bad = [each.cc for each in own if not each.is_reliable]
        print(f"{kind}:")
        print(f"{len(good)} reliable, lowest cc {min(good, default=1):.3f}")
        print(f"{len(bad)} unreliable, highest cc {max(bad, default=0):.3f}")
        print(f"reliable below cc {limit}: {sum(cc < limit for cc in good)}")
    for label, verdicts in {
        "with a wrong group": [each.is_reliable for each in outcomes if each.has_wrong_group],
        "from pure noise": [each.is_reliable for each in outcomes if each.case.molecule == "noise"],
    }.items():
        print(f"reliable {label}: {sum(verdicts)} of {len(verdicts)}")
    print(f"wrong verdicts: {sum(each.is_misjudged for each in outcomes)}")


def main():
    parser = parser_for(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--other-maps", type=Path, nargs="*", default=[], help="symmetric ones too")
    parser.add_argument("--sets", type=int, help="40, or 1 with --tiny")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--molecules", nargs="+", choices=MOLECULES, default=MOLECULES)
    parser.add_argument("--symmetries", nargs="+", choices=SYMMETRIES, default=SYMMETRIES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--refined-only", action="store_true", help="leave out --no-refine")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(args.seed)
    cases = [draw_case(args, i, rng) for i in range(args.sets or (1 if args.tiny else 40))]
    row("map", "data", "options", "group", "CPU s", "cc", "expected", "reliable")
    with ThreadPoolExecutor(args.jobs) as pool:
        judged = list(pool.map(lambda case: judge(args, case), cases))
    print_totals([outcome for outcomes in judged for outcome in outcomes])


if __name__ == "__main__":
    main()
