"""The cost of the moments: ratios to a yardstick taken in the same run, and peak memory."""

import os
import time

import mrcfile
import numpy as np
from aspire.basis import FBBasis3D
from common import ORBIT, data_set, measure, parser_for, row

from aspire_orbit import (
    FrequencyMarchingReconstructor,
    MomentFitReconstructor,
    SecondMomentSource,
    SteerableFBBasis3D,
    SubtomogramSource,
    VolumeSimulation,
)
from aspire_orbit.basis.crop import resample
from aspire_orbit.storage import read_map, write_particle_list


def fastest(work, repeats=3, before=lambda: None):
    seconds = []
    for _ in range(repeats):
        before()
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def papers_run(volume, n, largest, fitted, shells):
    """The paper's largest run, simulation included, against its one unavoidable product."""

    def run(ell_max, method):
        basis = SteerableFBBasis3D(31, ell_max, shells)
        simulation = VolumeSimulation(basis.expand(volume), n, paper_snr=0.5)
        moments = SecondMomentSource(simulation, basis, simulation.noise_variance)
        method(moments).estimate()
        return moments

    def product():
        samples = np.random.default_rng(0).standard_normal((n, (largest + 1) ** 2 * shells))
        return samples.T @ samples

    ours = fastest(lambda: run(largest, FrequencyMarchingReconstructor))
    yardstick, label = fastest(product), f"L = {largest}, R = {shells}, s"
    row(label, f"{ours:.2f}", f"{yardstick:.2f} (Yᵀ Y)", f"{ours / yardstick:.2f}")
    moments = run(fitted, FrequencyMarchingReconstructor)
    row(
        f"the fit at L = {fitted}, s",
        f"{fastest(lambda: MomentFitReconstructor(moments).estimate()):.2f}",
        "",
        "",
    )


def pass_over_files(folder):
    star = folder / "particles.star"
    source, paths = SubtomogramSource(star), sorted(folder.glob("*/[0-9]*.mrc"))
    basis, theirs = SteerableFBBasis3D(source.L, 10, 8), FBBasis3D(source.L, 10)

    def read():
        for path in paths:
            mrcfile.read(path)

    def run():
        SecondMomentSource(SubtomogramSource(star), basis)

    def evict():
        for path in paths:
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    places = {"the cache": read} | ({"the disk": evict} if hasattr(os, "posix_fadvise") else {})
    for place, before in places.items():
        ours, bare = (fastest(work, before=before) / source.n * 1e6 for work in (run, read))
        label = f"the pass from {place}, µs a box"
        row(label, f"{ours:.0f}", f"{bare:.0f} (mrcfile.read)", f"{ours / bare:.2f}")
    boxes = source.volumes[:128]
    ours, slow = (
        fastest(lambda b=b: b.evaluate_t(boxes)) / len(boxes) * 1e6 for b in (basis, theirs)
    )
    row("evaluate_t, µs a box", f"{ours:.0f}", f"{slow:.0f} (FBBasis3D)", f"1/{slow / ours:.0f}")


def scaling(args, box, counts):
    """Long lists name the same few hundred files again and again, so reads come from the cache."""
    folder = data_set(args, args.map, f"-n {40 if box > 64 else 500} --snr 0.05 --box {box}")
    names = [path.relative_to(folder).as_posix() for path in sorted(folder.glob("*/[0-9]*.mrc"))]
    for n in counts:
        star = folder / f"list_{n}.star"
        write_particle_list(star, np.resize(names, n).tolist(), 16 if args.tiny else box, 10.0)
        cost = measure([*ORBIT, "moments", star, "-o", folder / "moments.npz", "--overwrite"])
        row(f"{box}³", n, f"{cost.wall:.1f}", f"{cost.cpu:.1f}", f"{cost.peak_gb:.2f}")


def main():
    args = parser_for(__doc__).parse_args()
    row("what", "ours", "yardstick", "ratio")
    volume = resample(read_map(args.map)[0][None], 31)[0]
    if args.tiny:
        papers_run(volume, 5_000, largest=4, fitted=2, shells=3)
    else:
        papers_run(volume, 50_000, largest=13, fitted=10, shells=8)
    pass_over_files(data_set(args, args.map, "-n 5000 --snr 0.02"))
    row("box", "n", "wall s", "CPU s", "peak GB")
    sizes = {16: (10_000, 100_000), 32: (10_000, 100_000), 128: (500, 2500)}
    for box, counts in ({16: (50,)} if args.tiny else sizes).items():
        scaling(args, box, counts)


if __name__ == "__main__":
    main()
