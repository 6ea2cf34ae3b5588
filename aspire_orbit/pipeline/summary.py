"""`summary.json`: the verdict and every figure behind it."""

from collections import Counter
from typing import Any

import numpy as np

from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.pipeline.solving import Judged, Solved
from aspire_orbit.refinement.result import KEPT_ABOVE, Refined
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.validation.comparison import FSC_THRESHOLD, last_shell

_BINS = 40  # Of the histogram of scores.


def summarise(solved: Solved, moments: Moments) -> dict[str, Any]:
    """The entries of every run. The verdict and the curve are those of the first class."""
    basis, record, conditions = moments.basis, moments.record, solved.bands.conditions
    side = record.pixel_size and record.pixel_size * basis.size
    classes = [_describe_class(each, side) for each in solved.classes]
    first = classes[0]
    others = [
        f"Class {k}: {text}" for k, each in enumerate(classes[1:], 2) for text in each["warnings"]
    ]
    return {
        "reliable": first["reliable"],
        "warnings": first["warnings"] + others + solved.notes,
        "resolution_angstrom": first["resolution_angstrom"],
        "expected_correlation": first["expected_correlation"],
        "n_particles": moments.n,
        "n_outliers": record.sums.outliers,
        "box_size": basis.size,
        "pixel_size": record.pixel_size,
        "noise_variance": record.estimated_noise_variance(),
        "symmetry": first["symmetry"],
        "ell_max": basis.ell_max,
        "shells": basis.shells,
        "diameter_angstrom": record.pixel_size and record.pixel_size * solved.diameter,
        "fsc": first["fsc"],
        "band_agreement": solved.bands.agreement.tolist(),
        "condition_numbers": {name: numbers.tolist() for name, numbers in conditions.items()},
        "non_uniformity": solved.distribution.non_uniformity,
        "in_plane_uniform": solved.distribution.is_in_plane_uniform,
        "measurement": record.measurement and _describe_measurement(record.measurement),
        "classes": classes,
        "refined": False,
        "refinement": None,
    }


def summarise_poses(
    source: VolumeSource, refined: Refined, rejected: dict[int, str]
) -> dict[str, Any]:
    """The entries that a refinement adds or replaces."""
    findings, facts, pixel = refined.findings, source.facts, source.pixel_size
    is_kept = np.ones(source.n, bool)
    is_kept[[*rejected]] = False
    picks, kept = (np.bincount(facts.tomograms, each) for each in (None, is_kept))
    scores = refined.poses.scores[np.isfinite(refined.poses.scores)]
    limits = np.quantile(scores, [0.01, 0.99]) if len(scores) else np.zeros(2)
    counts, edges = np.histogram(scores.clip(*limits), _BINS)
    return {
        "n_particles": int(is_kept.sum()),
        "refined": True,
        "refinement": {
            "winning_starts": [findings.winner] * 2,
            "starts": findings.starts,
            "rounds": findings.rounds,
            "search_resolution_angstrom": pixel and pixel * source.L / refined.shared_radius,
            "shift_spread_angstrom": pixel and pixel * refined.shift_sigma,
            "rejected": dict(Counter(rejected.values())),
            "scores": {
                "edges": edges.tolist(),
                "counts": counts.tolist(),
                "cut": float(np.log(KEPT_ABOVE / (1 - KEPT_ABOVE))),
            },
            "tomograms": [
                {
                    "name": facts.tomogram_names[i],
                    "picks": int(picks[i]),
                    "kept": int(kept[i]),
                    "mirrored": i in findings.mirrored_tomograms,
                }
                for i in np.flatnonzero(picks).tolist()
            ],
        },
    }


def _describe_class(judged: Judged, side: float | None) -> dict[str, Any]:
    """An entry of `classes`. `side` is the box's in Å, if it is known."""
    resolution = side and side / last_shell(judged.fsc, FSC_THRESHOLD)
    return {
        "reliable": not judged.doubts,
        "warnings": judged.doubts,
        "n_particles": judged.n,
        "resolution_angstrom": None if judged.doubts else resolution,
        "expected_correlation": judged.expected_correlation,
        "symmetry": judged.symmetry,
        "fsc": judged.fsc.tolist(),
        **judged.figures,
    }


def _describe_measurement(measurement: Measurement) -> dict[str, Any]:
    """The entry `measurement`: the wedge, the mask, the contrast and the noise spectrum."""
    wedge = measurement.wedge
    return {
        "transfer_from": measurement.transfer_origin,
        "missing_share": measurement.missing_share,
        "largest_tilt_degrees": wedge and float(np.degrees(wedge.half_range)),
        "masked": bool(len(measurement.noise.envelope)),
        "dark_protein": measurement.is_dark,
        "inverted": measurement.intensity.spread < 0,
        "noise_spectrum": (measurement.noise.spectrum * measurement.intensity.spread**2).tolist(),
        "noise_spectrum_step": 1 / measurement.crop.window,
    }
