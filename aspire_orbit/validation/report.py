"""`report.html`: the result on one page that works offline."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution


@dataclass(frozen=True)
class ReportData:
    summary: dict[str, Any]
    map: np.ndarray
    raw_box: np.ndarray | None
    distribution: OrientationDistribution
    transfer: np.ndarray | None
    """The mean transfer function on an `rfftn` grid."""


def write_report(path: Path, data: ReportData) -> None:
    with storage.atomic_write(path) as file:
        file.write(b"<!doctype html>")
