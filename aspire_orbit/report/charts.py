"""The report's charts, from the figures in the summary. `report_figures.jinja` draws them.

They are not matplotlib's because of its cost: 0.54 CPU seconds to import and 0.26 to draw eight
bare charts as SVG, a sixth of an easy run. These take about 0.01.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aspire_orbit.report.axes import Axis
from aspire_orbit.validation.comparison import FSC_THRESHOLD

_MOST_DOTS = 25  # A longer curve is drawn as a line alone.
_MOST_BARS = 320  # One a pixel.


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
    """For the class `judged`, with a mark where the half sets stop sharing a map."""
    fsc, pixel = judged["fsc"], summary["pixel_size"]
    if pixel:  # Large boxes were cropped, and have nothing past that.
        fsc = fsc[: 1 + round((len(fsc) - 1) * pixel / summary["working_pixel_size"])]
    frequencies = np.arange(len(fsc)) / summary["box_size"]
    shared = (summary["refinement"] or {}).get("search_resolution_angstrom")
    is_marked = shared and summary["poses"] != "keep"
    return Chart(
        Axis.frequency(frequencies[-1], pixel),
        _correlations("FSC", fsc),
        [Series("", frequencies, fsc)],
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


def agreement_chart(agreement: list[float]) -> Chart:
    bands = np.arange(len(agreement))
    y = _correlations("Correlation", agreement)
    return Chart(Axis.counting("Band", 0, bands[-1]), y, [Series("", bands, agreement)])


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
        Axis.linear("Log-likelihood a particle", fits.min(), fits.max()),
        series,
    )


def rounds_chart(rounds: list[dict[str, float | None]]) -> Chart:
    """A figure that its round did not measure is left out."""
    series = []
    for name, key, colour in (
        ("Pose confidence", "confidence", "blue"),
        ("Halves agree", "half_agreement", "orange"),
        ("Change of the map", "change", "grey"),
    ):
        values = np.array([each[key] for each in rounds], float)
        measured = np.flatnonzero(~np.isnan(values))
        series.append(Series(name, 1 + measured, values[measured], colour))
    y = _correlations("", [each["half_agreement"] or 0 for each in rounds])
    return Chart(Axis.counting("Round", 1, len(rounds)), y, series)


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
