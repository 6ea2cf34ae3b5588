"""Power laws fitted to the raw figures."""

import numpy as np
from scipy.stats import linregress

NOISIEST_LEVELS = 4


def noise_exponent(curve: dict, levels: int | None = NOISIEST_LEVELS) -> tuple[float, float]:
    """p of n ∝ σᵖ and its standard error, over so many of the noisiest levels, or over all."""
    last = slice(-levels if levels else None, None)
    line = linregress(-np.log(curve["paper_snr"][last]), np.log(curve["n"][last]))
    return line.slope, line.stderr


def error_exponent(points: list[dict], method: str) -> float:
    """p of mean error ∝ valueᵖ over a sweep."""
    values = [point["value"] for point in points]
    errors = [np.mean(point["errors"][method]) for point in points]
    return linregress(np.log(values), np.log(errors)).slope
