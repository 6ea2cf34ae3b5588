"""Markdown tables of the raw figures, with the paper's beside ours."""

import numpy as np
import published
from slopes import NOISIEST_LEVELS, error_exponent, noise_exponent
from trials import LABELS, TWO_MOMENT_METHODS


def reconstructions(results: dict) -> str:
    rows = [
        [
            result["map"],
            result["setting"]["ell_max"],
            result["setting"]["rotations"],
            f"{published.ERRORS[case]:.1%}" if case in published.ERRORS else "",
            *(_mean_and_range(result["errors"][method]) for method in TWO_MOMENT_METHODS),
        ]
        for case, result in results.items()
    ]
    methods = [LABELS[method] for method in TWO_MOMENT_METHODS]
    return _table(["map", "L", "rotations", "paper (L = 13)", *methods], rows)


def conditions(results: list[dict]) -> str:
    return "\n".join(
        f"{result['map']}, {result['order']}, with the paper's figure in brackets:\n\n"
        + _condition_table(result["shells"], published.CONDITION_NUMBERS[result["role"]])
        for result in results
    )


def sweep(name: str, points: list[dict]) -> str:
    rows = [
        [f"{point['value']:g}", *(f"{np.mean(point['errors'][method]):.1%}" for method in LABELS)]
        for point in points
    ]
    if name == "n":
        rows.append(["slope", *(f"{error_exponent(points, method):.2f}" for method in LABELS)])
    return _table([name, *LABELS.values()], rows)


def scaling(results: dict) -> str:
    rows = [
        [
            LABELS[method],
            f"{curve['paper_snr'][0]:.2g} to {curve['paper_snr'][-1]:.2g}",
            f"{curve['n'][0]:,.0f} to {curve['n'][-1]:,.0f}",
            *("{:.1f} ± {:.1f}".format(*noise_exponent(curve, k)) for k in (None, NOISIEST_LEVELS)),
        ]
        for method, curve in results["curves"].items()
        if len(curve["n"]) > 1
    ]
    slopes = ["slope, all levels", f"slope, {NOISIEST_LEVELS} noisiest"]
    return _table(["method", "paper SNR", "n needed", *slopes], rows)


def _condition_table(by_shells: dict, paper: dict) -> str:
    columns = [(system, shells) for system in paper for shells in by_shells]

    def cell(system: str, shells: str, band: str) -> str:
        ours, theirs = by_shells[shells][system].get(band), paper[system].get(int(shells))
        if ours is None:
            return ""
        return f"{ours:.1f} ({theirs[int(band) - 1]})" if theirs else f"{ours:.1f}"

    bands = next(iter(by_shells.values()))["distribution"]
    rows = [[band, *(cell(*column, band) for column in columns)] for band in bands]
    header = ["band", *(f"{system}, R = {shells}" for system, shells in columns)]
    errors = ", ".join(f"{run['error']:.1%} at R = {shells}" for shells, run in by_shells.items())
    return f"{_table(header, rows)}\nError: {errors}.\n"


def _mean_and_range(errors: list[float]) -> str:
    return f"{np.mean(errors):.1%} ({100 * min(errors):.1f} to {100 * max(errors):.1f})"


def _table(header: list[str], rows: list[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
