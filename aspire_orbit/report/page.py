"""`report.html`: the result on one page that works offline."""

import hashlib
import re
from base64 import b64encode
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.initial_model.tuning import MOMENT_BANDS, SAME_START
from aspire_orbit.report import charts, pictures
from aspire_orbit.report.averages import Averages
from aspire_orbit.report.evidence import Finding, findings
from aspire_orbit.report.gallery import Gallery
from aspire_orbit.report.handover import Handover
from aspire_orbit.report.opening import Opening
from aspire_orbit.report.pictures import central_slices, transfer_slices, view_globe
from aspire_orbit.report.places import best_and_worst
from aspire_orbit.report.posed_picks import PosedPicks
from aspire_orbit.report.surface import Surface
from aspire_orbit.report.written_list import WrittenList
from aspire_orbit.validation.comparison import FSC_THRESHOLD, last_shell
from aspire_orbit.validation.cones import HALF_ANGLE_DEGREES
from aspire_orbit.workers import single_threaded_blas


def _csp_hash(text: str) -> str:
    """What lets exactly this inline script or style through the page's policy."""
    return "sha256-" + b64encode(hashlib.sha256(text.encode()).digest()).decode()


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("aspire_orbit", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
# An option, or a command in backticks.
_CODE = re.compile(r"`?((?<= )--[a-z-]+|(?<=`)aspire-orbit [a-z]+(?=`))`?")
_TEMPLATES.globals |= {"zip": zip, "split_at_options": _CODE.split}
_TEMPLATES.filters |= {
    "csp_hash": _csp_hash,
    "data_uri": pictures.data_uri,
    "thousands": "{:,}".format,
}


@dataclass(frozen=True)
class ReportData:
    """All that the page shows."""

    summary: dict[str, Any]
    maps: np.ndarray
    """`(K, L, L, L)`, one for each of the summary's classes."""
    raw_box: np.ndarray | None
    distribution: OrientationDistribution
    transfer: np.ndarray | None
    """The mean transfer function on an `rfftn` grid."""
    folder: Path
    """Where the results will lie, for the commands that name them."""
    written: WrittenList | None
    """None if there is no `particles.star`."""
    picks: PosedPicks | None = None
    """None without refinement."""


@dataclass(frozen=True)
class _Panel:
    """One class. An unreliable one has no resolution and is not handed on."""

    number: int
    judged: dict[str, Any]
    slices: list[np.ndarray]
    surface: Surface
    evidence: list[Finding]
    resolution: float | None
    handover: Handover | None


def write_report(path: Path, data: ReportData) -> None:
    """Write the page to `path`, whole or not at all."""
    summary, files = data.summary, resources.files("aspire_orbit.report")
    is_dark = bool(summary["measurement"] and summary["measurement"]["dark_protein"])
    with single_threaded_blas():
        views, densest_view = view_globe(data.distribution, summary["symmetry"])
        page = _TEMPLATES.get_template("report.jinja").render(
            summary,
            summary=summary,
            panels=[_panel(data, k, is_dark) for k in range(len(data.maps))],
            averages=[
                data.picks and Averages.of(data.picks, k, volume, summary["classes"][k]["symmetry"])
                for k, volume in enumerate(data.maps)
            ],
            gallery=data.picks and Gallery.of(data.picks),
            places=best_and_worst(data.picks) if data.picks else [],
            is_dark=is_dark,
            charts=charts,
            unit="Å" if summary["pixel_size"] else "voxels",
            opening=Opening.of(summary),
            fsc_threshold=FSC_THRESHOLD,
            cone_degrees=HALF_ANGLE_DEGREES,
            moment_limits={"same": SAME_START, "bands": MOMENT_BANDS},
            views=views,
            densest_view=densest_view,
            density_colours=pictures.DENSITY_COLOURS,
            raw_slices=None if data.raw_box is None else central_slices(data.raw_box),
            transfer_slices=None if data.transfer is None else transfer_slices(data.transfer),
            style=files.joinpath("report.css").read_text("utf-8"),
            script=files.joinpath("viewer.js").read_text("utf-8"),
        )
    with storage.atomic_write(path) as file:
        # Undecodable file names hold lone surrogates, which UTF-8 refuses.
        file.write(page.encode(errors="backslashreplace"))


def _panel(data: ReportData, k: int, is_dark: bool) -> _Panel:
    """What the page shows of class `k`. Only a reliable one gets commands for going on."""
    summary, volume = data.summary, data.maps[k]
    # Only a refinement records a class's reference.
    judged = {"reference": None} | summary["classes"][k]
    surface, resolution, handover = Surface.of(-volume if is_dark else volume), None, None
    if judged["reliable"]:
        in_voxels = summary["box_size"] / last_shell(np.array(judged["fsc"]), FSC_THRESHOLD)
        resolution = judged["resolution_angstrom"] or in_voxels
    if resolution and data.written:
        figures = judged["symmetry"], summary["diameter_angstrom"], resolution, surface.map_level
        number = k + 1 if len(data.maps) > 1 else None
        handover = Handover(data.folder, data.written, *figures, number)
    slices = central_slices(volume)
    return _Panel(k + 1, judged, slices, surface, findings(judged), resolution, handover)
