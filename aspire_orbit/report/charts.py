"""The report's charts, from the figures in the summary. `report_figures.jinja` draws them.

They are not matplotlib's because of its cost: 0.54 CPU seconds to import and 0.26 to draw eight
bare charts as SVG, a sixth of an easy run. These take about 0.01.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.report.axes import Axis
from aspire_orbit.validation.band_figures import allowed_bands
from aspire_orbit.validation.comparison import FSC_THRESHOLD

_MOST_DOTS = 25  # A longer curve is drawn as a line alone.
_MOST_BARS = 320  # One a pixel.
_LOWEST_FSC = -0.2  # Lower values are noise, and would squeeze the rest.


@dataclass(frozen=True)
class Series:
    """Values `y` at places `x`: a line or, if it has a `width` in units of x, bars."""

    name: str
    x: ArrayLike
    y: ArrayLike
    colour: str = "blue"
    width: float = 0

    @property
    def has_dots(self) -> bool:
        return np.size(self.x) <= _MOST_DOTS


@dataclass(frozen=True)
class Chart:
    """Curves over two axes."""

    x: Axis
    y: Axis
    series: list[Series]
    """The first is drawn on top."""
    levels: dict[str, float] = field(default_factory=dict)
    """Dashed lines at values of y, by their labels."""
    marks: dict[str, float] = field(default_factory=dict)
    """The same at values of x."""

    @property
    def legend(self) -> dict[str, str]:
        """The colour of each name that has something to show."""
        return {each.name: each.colour for each in self.series if each.name and np.size(each.x)}


def fsc_chart(summary: dict[str, Any], judged: dict[str, Any]) -> Chart:
    """For the class `judged`: masked and, after a refinement, corrected and unmasked."""
    others = {"corrected": ("Corrected", "black dotted"), "unmasked": ("Unmasked", "orange")}
    return _fsc_chart(summary, judged, "Masked", others)


def directions_chart(summary: dict[str, Any], judged: dict[str, Any]) -> Chart:
    """The masked FSC of a refined class, in cones about the axes and the worst direction."""
    others = {"worst": ("Worst", "black")}
    others |= {"x": ("x", "orange"), "y": ("y", "green"), "z": ("z", "purple")}
    return _fsc_chart(summary, judged, "All directions", others)


def _fsc_chart(
    summary: dict[str, Any], judged: dict[str, Any], name: str, others: dict[str, tuple[str, str]]
) -> Chart:
    """The class's `fsc`, and those of the `others` that it has, each with a name and a colour.

    A mark shows where the half sets stop sharing a map.
    """
    count, pixel, curves = len(judged["fsc"]), summary["pixel_size"], judged.get("fsc_curves", {})
    if pixel:  # Large boxes were cropped, and have nothing past that.
        count = 1 + round((count - 1) * pixel / summary["working_pixel_size"])
    frequencies = np.arange(count) / summary["box_size"]
    series = [
        Series(label, frequencies, curves[key][:count], colour)
        for key, (label, colour) in others.items()
        if key in curves
    ] + [Series(name, frequencies, judged["fsc"][:count])]
    shared = (summary["refinement"] or {}).get("search_resolution_angstrom")
    is_marked = shared and summary["poses"] != "keep"
    lowest = min(np.min(each.y) for each in series)
    return Chart(
        Axis.frequency(frequencies[-1], pixel),
        _correlations("FSC", [max(lowest, _LOWEST_FSC)]),
        series,
        {f"{FSC_THRESHOLD:g}": FSC_THRESHOLD},
        {"search": pixel / shared} if is_marked else {},
    )


def noise_chart(summary: dict[str, Any]) -> Chart:
    """The noise spectrum against frequency."""
    measurement = summary["measurement"]
    spectrum = np.array(measurement["noise_spectrum"])
    frequencies = measurement["noise_spectrum_step"] * np.arange(len(spectrum))
    return Chart(
        Axis.frequency(frequencies[-1], summary["pixel_size"]),
        Axis.linear("Power over its peak", 0, 1),
        [Series("", frequencies, spectrum / (spectrum.max() or 1))],
    )


def agreement_chart(agreement: list[float], symmetry: str) -> Chart:
    """Without the bands that the symmetry leaves empty, whose correlation is that of round-off."""
    bands = allowed_bands(symmetry, len(agreement) - 1)
    values = [agreement[band] for band in bands]
    y = _correlations("Correlation", values)
    return Chart(Axis.counting("Band", 0, len(agreement) - 1), y, [Series("", bands, values)])


def non_uniformity_chart(ratios: list[float | None]) -> Chart | None:
    """Each band's power over that of chance. None if no band has a figure."""
    drawn = {band: ratio for band, ratio in enumerate(ratios) if ratio is not None}
    if not drawn:
        return None
    return Chart(
        Axis.counting("Band", 1, len(ratios) - 1),
        Axis.logarithmic("Non-uniformity", max(drawn.values()), first_power=-1),
        [Series("", [*drawn], [*drawn.values()])],
        {"chance": 1},
    )


def condition_chart(numbers: dict[str, list[float]]) -> Chart:
    """The condition numbers of marching's two systems, by band."""
    # Band 0 is read from the mean, with no system to solve.
    signal, distribution = numbers["signal"][1:], numbers["distribution"][1:]
    bands = 1 + np.arange(len(signal))
    return Chart(
        Axis.counting("Band", 1, len(signal)),
        Axis.logarithmic("Condition number", max(1, *signal, *distribution)),
        [Series("Map", bands, signal), Series("Orientations", bands, distribution, "orange")],
    )


def starts_chart(starts: list[dict[str, Any]], winner: str) -> Chart:
    """Each start's fit against the particles that it has seen. All must have a trace."""
    series = [
        Series(
            f"“{winner}”, which won" if start["start"] == winner else "Other starts",
            [point["visits"] for point in start["trace"]],
            [point["log_likelihood"] for point in start["trace"]],
            "blue" if start["start"] == winner else "grey",
        )
        for start in sorted(starts, key=lambda start: start["start"] != winner)
    ]
    visits, fits = np.hstack([np.array([each.x, each.y]) for each in series])
    return Chart(
        Axis.linear("Particles seen", 0, visits.max()),
        Axis.linear("Log-likelihood per particle", fits.min(), fits.max()),
        series,
    )


def rounds_chart(rounds: list[dict[str, float | None]]) -> Chart:
    """A figure that its round did not measure is left out."""
    series = []
    for name, key, colour in (
        ("Pose confidence", "confidence", "blue"),
        ("Half-map correlation", "half_agreement", "orange"),
        ("Map change", "change", "grey"),
    ):
        values = np.array([each[key] for each in rounds], float)
        measured = np.flatnonzero(~np.isnan(values))
        series.append(Series(name, 1 + measured, values[measured], colour))
    y = _correlations("", [each["half_agreement"] or 0 for each in rounds])
    return Chart(Axis.counting("Iteration", 1, len(rounds)), y, series)


def scores_chart(scores: dict[str, Any]) -> Chart:
    """The histogram of the picks' scores. A bar has the colour of its middle."""
    edges, counts, cut = np.array(scores["edges"]), np.array(scores["counts"]), scores["cut"]
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    is_above = middles >= cut
    return Chart(
        Axis.linear("Log odds of being a particle", min(edges[0], cut), max(edges[-1], cut)),
        Axis.linear("Picks", 0, max(counts.max(), 5)),
        [
            Series("Above the cut", middles[is_above], counts[is_above], "blue", width),
            Series("Below it", middles[~is_above], counts[~is_above], "orange", width),
        ],
        marks={"cut": cut},
    )


def worst_first(tomograms: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The mirrored tomograms, then the others by the share of their picks that was kept."""
    return sorted(tomograms, key=lambda each: (not each["mirrored"], each["kept"] / each["picks"]))


def tomograms_chart(tomograms: list[dict[str, Any]]) -> Chart:
    """A bar for each, the worst first. Of many, evenly spaced ones stand for their neighbours."""
    count, bars = len(tomograms), min(len(tomograms), _MOST_BARS)
    ordered, step = worst_first(tomograms), count / bars
    shown = [ordered[int(bar * step)] for bar in range(bars)]
    shares = np.array([100 * each["kept"] / each["picks"] for each in shown])
    is_mirrored = np.array([each["mirrored"] for each in shown])
    places, width = 0.5 + step * (np.arange(bars) + 0.5), step * (0.85 if bars < 60 else 1)
    return Chart(
        Axis.counting("Rank, the worst first", 1, count),
        Axis.linear("Picks kept (%)", 0, 100),
        [
            Series("Kept", places[~is_mirrored], shares[~is_mirrored], "blue", width),
            Series("Mirrored", places[is_mirrored], np.full(is_mirrored.sum(), 100), "red", width),
        ],
    )


def _correlations(title: str, values: list[float]) -> Axis:
    return Axis.linear(title, min(0, *values), 1)
