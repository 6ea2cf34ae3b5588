"""`expected_error` and its warning against the true error, in the paper's setting."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from common import row

from aspire_orbit import (
    FrequencyMarchingReconstructor,
    MomentFitReconstructor,
    OrbitWarning,
    SecondMomentSource,
    SteerableFBBasis3D,
    VolumeSimulation,
)
from aspire_orbit.so3.matching import relative_error
from aspire_orbit.storage import read_map

METHODS = {"marching": FrequencyMarchingReconstructor, "fit": MomentFitReconstructor}
ROTATIONS = ("gaussian", "restricted:0.5", "inplane", "gaussian", "uniform")
SIZES_AND_SNRS = ((2000, 0.5), (2000, 2.0), (20_000, 0.5), (20_000, 2.0))


def data_sets(maps: list[Path], count: int, seed: int, ell_max: int, shells: int):
    """Each with its description, its true coefficients and its moments."""
    truths = []
    for path in maps:
        volume = read_map(path)[0]
        truths.append((path.stem, SteerableFBBasis3D(len(volume), ell_max, shells).expand(volume)))
    settings = zip(*map(itertools.cycle, (truths, ROTATIONS, SIZES_AND_SNRS)), strict=False)
    for index, ((name, truth), rotations, (n, snr)) in enumerate(itertools.islice(settings, count)):
        simulation = VolumeSimulation(truth, n, rotations, paper_snr=snr, seed=1000 * seed + index)
        moments = SecondMomentSource(simulation, truth.basis, simulation.noise_variance)
        yield (name, rotations, n, snr), truth, moments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, nargs="+")
    parser.add_argument("--data-sets", type=int, default=20, help="each method solves each")
    parser.add_argument("--ell-max", type=int, default=4)
    parser.add_argument("--shells", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    row("map", "rotations", "n", "SNR", "method", "true error", "expected", "warned")
    row(*["---"] * 8)
    runs = []
    for setting, truth, moments in data_sets(
        args.maps, args.data_sets, args.seed, args.ell_max, args.shells
    ):
        for name, method in METHODS.items():
            reconstructor = method(moments)
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = reconstructor.estimate_coef()
            warned = any(each.category is OrbitWarning for each in caught)
            error = relative_error(*(truth.basis.core.pad(c.asnumpy()[0]) for c in (found, truth)))
            expected = reconstructor.expected_error
            runs.append((error, expected, warned))
            row(*setting, name, f"{error:.1%}", f"{expected:.1%}", "yes" if warned else "no")

    errors, expectations, warnings_given = np.transpose(runs)
    close = abs(np.log2(expectations / errors)) <= 1
    print()
    for label, hits in (
        ("Under 30%, within a factor of 2", close[errors < 0.3]),
        ("Above 30%, warned", warnings_given[errors > 0.3]),
        ("Under 10%, warned", warnings_given[errors < 0.1]),
    ):
        print(f"{label}: {hits.sum():.0f} of {len(hits)}")


if __name__ == "__main__":
    main()
