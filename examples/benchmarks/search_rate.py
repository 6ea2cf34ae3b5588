"""The search on SO(3) beside one large float32 matrix product, on one thread.

A multiplication and an addition count as two operations, and only those that are carried out count:
the products that give the spin series, and the sums over the spins, which symmetry cuts to a
quarter. Exponentials and comparisons take time and count for nothing.
"""

import argparse
import time

import numpy as np
from common import row

from aspire_orbit.basis.ball_grid import BallGrid
from aspire_orbit.basis.fourier_ball import fourier_ball
from aspire_orbit.likelihood.kernels import PoseSampler, in_vectors
from aspire_orbit.likelihood.tuning import ANGULAR_STEPS, POSE_SAMPLES
from aspire_orbit.so3.view_grid import turn_to_views, view_grid
from aspire_orbit.workers import single_threaded_blas

PARTICLES, SHIFTS, ENERGY = 19, 10, 25  # As in one product of a search on faint ribosomes.


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args, rng, grid = parser.parse_args(), np.random.default_rng(0), view_grid(ANGULAR_STEPS)
    layout = BallGrid(fourier_ball(12, 14, 0.7), 40).layout
    signal = rng.standard_normal(layout.count) * np.sqrt(ENERGY / layout.count)
    rows = rng.standard_normal((PARTICLES, SHIFTS, layout.count), np.float32)
    sampler = PoseSampler(grid, layout, in_vectors(turn_to_views(grid, layout, signal)))
    flat, shift_priors = np.zeros((grid.steps, grid.views), "f"), np.zeros(SHIFTS)
    matrix = rng.standard_normal((64 if args.tiny else 2000,) * 2, np.float32)

    def search():
        starts, priors = np.arange(PARTICLES + 1) * SHIFTS, np.tile(shift_priors, PARTICLES)
        powers = np.zeros((PARTICLES, 1, grid.views))
        sampler.draw(np.concatenate(rows), starts, priors, flat[None], powers, POSE_SAMPLES)

    trials = PARTICLES * SHIFTS * grid.views
    products = 2 * trials * (layout.sizes[0] + 4 * layout.sizes[1:].sum())
    spins = 2 * trials * (2 * layout.ell_max + 1) * grid.steps // 4
    steps = {
        "a large matrix product": (lambda: matrix @ matrix, 2 * len(matrix) ** 3),
        "the series, the spins and the posterior": (search, products + spins),
    }
    rates = dict.fromkeys(steps, 0.0)
    with single_threaded_blas():
        for _ in range(1 if args.tiny else 20):
            for name, (step, operations) in steps.items():
                step()
                started = time.perf_counter()
                step()
                rates[name] = max(rates[name], operations / (time.perf_counter() - started))
    row("step", "Gflop/s", "of the product's")
    for name, rate in rates.items():
        row(name, f"{rate / 1e9:.1f}", f"{rate / rates['a large matrix product']:.2f}")


if __name__ == "__main__":
    main()
