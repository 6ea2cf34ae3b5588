"""Plots of the raw figures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from slopes import NOISIEST_LEVELS, noise_exponent
from trials import LABELS

_STYLES = {
    "second": {"color": "#0072b2", "marker": "o", "linestyle": "--"},
    "third": {"color": "#d55e00", "marker": "s", "linestyle": "--"},
    "marching": {"color": "#56b4e9", "marker": "^"},
    "fit": {"color": "#009e73", "marker": "D"},
    "bispectrum": {"color": "#e69f00", "marker": "v"},
}
_AXES = {
    "snr": ("paper SNR", "log"),
    "n": ("samples n", "log"),
    "eta": ("η: range of the turns about z, over π (2 is uniform)", "linear"),
    "tau": ("τ: standard deviation of the Euler angles", "linear"),
}


def reconstructions(results: dict) -> Figure:
    """Central sections of the first trial, each row on the grey scale of its truth."""
    figure = Figure((7.5, 1.5 * len(results) + 0.4), layout="constrained")
    columns = list(next(iter(results.values()))["sections"])
    grid = figure.subplots(len(results), len(columns), squeeze=False)
    for row, result in zip(grid, results.values(), strict=True):
        sections, setting = result["sections"], result["setting"]
        low, high = np.min(sections["truth"]), np.max(sections["truth"])
        for axes, section in zip(row, sections.values(), strict=True):
            axes.imshow(section, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
        name = f"{result['map']}\nL = {setting['ell_max']}, {setting['rotations']}"
        row[0].set_ylabel(name, fontsize=9)
    for axes, column in zip(grid[0], columns, strict=True):
        axes.set_title(LABELS.get(column, column).replace(", ", ",\n"), fontsize=9)
    return figure


def sweep(name: str, points: list[dict]) -> Figure:
    """Mean errors, shaded from the best trial to the worst."""
    figure, axes = _one_plot()
    values = [point["value"] for point in points]
    for method, style in _STYLES.items():
        errors = 100 * np.array([point["errors"][method] for point in points])
        axes.plot(values, errors.mean(1), label=LABELS[method], markersize=4, **style)
        axes.fill_between(
            values, errors.min(1), errors.max(1), color=style["color"], alpha=0.15, linewidth=0
        )
    axes.set(xlabel=_AXES[name][0], xscale=_AXES[name][1], ylabel="relative error (%)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    _mark(axes, values)
    figure.legend(loc="outside lower center", ncols=2, fontsize=8, frameon=False)
    return figure


def scaling(results: dict) -> Figure:
    """The samples needed, beside the predicted power laws drawn through the noisiest level."""
    figure, axes = _one_plot()
    for method, power in (("second", 4), ("third", 6)):
        curve = results["curves"][method]
        if len(curve["n"]) < 2:
            continue
        noise, style = 1 / np.array(curve["paper_snr"]), _STYLES[method] | {"linestyle": ""}
        label = f"{LABELS[method]}: slope {noise_exponent(curve)[0]:.1f}"
        axes.plot(noise, curve["n"], label=label, **style)
        law = curve["n"][-1] * (noise / noise[-1]) ** power
        axes.plot(noise, law, color=style["color"], linewidth=1, label=f"$σ^{power}$")
    axes.set(xscale="log", xlabel="noise σ, as 1 / paper SNR")
    axes.set_ylabel(f"n for {results['error']:.0%} error in bands 2 and up")
    snrs = {snr for curve in results["curves"].values() for snr in curve["paper_snr"]}
    _mark(axes, sorted({2 ** -np.round(np.log2(snr)) for snr in snrs}))
    title = f"slopes over the {NOISIEST_LEVELS} noisiest levels"
    figure.legend(loc="outside lower center", fontsize=8, frameon=False, title=title)
    return figure


def _one_plot() -> tuple:
    figure = Figure((5.2, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set_yscale("log")
    axes.grid(alpha=0.3)
    return figure, axes


def _mark(axes, values: list[float]) -> None:
    axes.set_xticks(values, [f"{value:,g}" for value in values])
    axes.set_xticks([], minor=True)
