"""Fills the summary from the maps, the moments and the poses."""

from collections import Counter
from dataclasses import replace

import numpy as np

from aspire_orbit.diagnosis.findings import Diagnosis
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.pipeline.notes import Remarks
from aspire_orbit.pipeline.solving import Judged, Solved
from aspire_orbit.pipeline.summary import (
    ClassSummary,
    FscSummary,
    MeasurementSummary,
    RefinementSummary,
    Results,
    ScoreHistogram,
    TomogramSummary,
)
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.working_grid import noise_scale, regridding
from aspire_orbit.validation.band_figures import band_non_uniformity, non_uniformity
from aspire_orbit.validation.causes import codes_of
from aspire_orbit.validation.comparison import FSC_THRESHOLD, last_shell
from aspire_orbit.validation.fsc_curves import FscCurves
from aspire_orbit.workflow.result import Result

_BINS = 40  # Of the histogram of scores.


def summarise_results(
    solved: Solved,
    moments: Moments,
    refinement: RefinementSummary | None,
    remarks: Remarks,
    diagnosis: Diagnosis,
    skipped: list[str],
) -> Results:
    """The warnings among the `remarks` are listed after those on the maps and the repairs."""
    basis, record, conditions = moments.basis, moments.record, solved.bands.conditions
    side = record.pixel_size and record.pixel_size * basis.size
    classes = [_summarise_class(each, side) for each in solved.classes]
    first = classes[0]
    others = [
        f"Class {k}: {text}" for k, each in enumerate(classes[1:], 2) for text in each.warnings
    ]
    repaired = [each.message for each in diagnosis.findings if each.repairs]
    return Results(
        reliable=first.reliable,
        causes=first.causes,
        warnings=[*first.warnings, *others, *repaired, *remarks.warnings],
        notes=remarks.notes,
        repairs=diagnosis.repairs,
        repair_warnings=repaired,
        resolution_angstrom=first.resolution_angstrom,
        expected_correlation=first.expected_correlation,
        n_particles=sum(each.kept for each in refinement.tomograms) if refinement else moments.n,
        n_outliers=record.sums.outliers,
        box_size=basis.size,
        pixel_size=record.pixel_size,
        working_box_size=basis.size,
        working_pixel_size=record.pixel_size,
        noise_variance=record.estimated_noise_variance(),
        symmetry=first.symmetry,
        ell_max=basis.ell_max,
        shells=basis.shells,
        diameter_angstrom=record.pixel_size and record.pixel_size * solved.diameter,
        fsc=first.fsc,
        band_agreement=solved.bands.agreement.tolist(),
        condition_numbers={name: numbers.tolist() for name, numbers in conditions.items()},
        non_uniformity=non_uniformity(solved.distribution, first.symmetry),
        band_non_uniformity=band_non_uniformity(solved.distribution, first.symmetry),
        in_plane_uniform=solved.distribution.is_in_plane_uniform,
        measurement=_summarise_measurement(record.measurement) if record.measurement else None,
        classes=classes,
        refined=refinement is not None,
        refinement=refinement,
        skipped=skipped,
    )


def on_input_grid(results: Results, source: VolumeSource | None) -> Results:
    """The figures that count pixels or shells, for boxes that were cropped as they were read."""
    if (grids := regridding(source)) is None:
        return results
    working, stored = grids
    shells = np.arange(stored.size // 2 + 1) * working.side / stored.side

    def on_its_shells(fsc: list[float]) -> list[float]:
        return np.interp(shells, np.arange(len(fsc)), fsc, right=0).tolist()

    def regridded(each: ClassSummary) -> ClassSummary:
        if fscs := each.fscs:
            curves = {name: on_its_shells(curve) for name, curve in fscs.fsc_curves.items()}
            fscs = replace(fscs, fsc_curves=curves)
        return replace(each, fsc=on_its_shells(each.fsc), fscs=fscs)

    measurement, variance = results.measurement, results.noise_variance
    if measurement:
        measurement = replace(
            measurement,
            noise_spectrum=[each / noise_scale(source) for each in measurement.noise_spectrum],
            noise_spectrum_step=measurement.noise_spectrum_step
            * stored.pixel_size
            / working.pixel_size,
        )
    note = (
        f"The particles were downsampled to {working}, which is enough for an initial model. The "
        f"maps are written on the input's {stored}."
    )
    return replace(
        results,
        notes=[*results.notes, note],
        box_size=stored.size,
        pixel_size=stored.pixel_size,
        noise_variance=variance and variance / noise_scale(source),
        fsc=on_its_shells(results.fsc),
        classes=[regridded(each) for each in results.classes],
        measurement=measurement,
    )


def summarise_refinement(
    source: VolumeSource, refined: Result, rejected: dict[int, str]
) -> RefinementSummary:
    """`rejected` has, by position in the source, why a particle was left out."""
    report, pixel = refined.report, source.pixel_size
    return RefinementSummary(
        winning_starts=[report.winner] * 2,
        moments_correlation=report.moments_correlation,
        starts=[*report.starts],
        rounds=[*report.iterations],
        search_resolution_angstrom=pixel and pixel * source.L / refined.search_resolution,
        shift_spread_angstrom=pixel and pixel * refined.shift_sigma,
        rejected=dict(Counter(rejected.values())),
        scores=_score_histogram(refined.poses.scores),
        tomograms=_summarise_tomograms(source, rejected, report.mirrored_tomograms),
    )


def _score_histogram(scores: np.ndarray) -> ScoreHistogram:
    scores = scores[np.isfinite(scores)]
    limits = np.quantile(scores, [0.01, 0.99]) if len(scores) else np.zeros(2)
    counts, edges = np.histogram(scores.clip(*limits), _BINS)
    return ScoreHistogram(edges=edges.tolist(), counts=counts.tolist(), cut=0.0)


def _summarise_tomograms(
    source: VolumeSource, rejected: dict[int, str], mirrored: tuple[int, ...]
) -> list[TomogramSummary]:
    """Every particle is counted in one: input without tomograms has a single unnamed one."""
    facts, is_kept = source.facts, np.ones(source.n, bool)
    is_kept[[*rejected]] = False
    picks, kept = (np.bincount(facts.tomograms, each) for each in (None, is_kept))
    return [
        TomogramSummary(
            name=facts.tomogram_names[i],
            picks=int(picks[i]),
            kept=int(kept[i]),
            mirrored=i in mirrored,
        )
        for i in np.flatnonzero(picks).tolist()
    ]


def _summarise_class(judged: Judged, side: float | None) -> ClassSummary:
    """`side` is the box's in Å, if it is known."""
    side = None if judged.doubts else side  # An unreliable map gets no resolution.
    return ClassSummary(
        reliable=not judged.doubts,
        causes=codes_of(judged.doubts),
        warnings=[doubt.message for doubt in judged.doubts],
        n_particles=judged.n,
        resolution_angstrom=_resolution(judged.fsc, side),
        expected_correlation=judged.expected_correlation,
        symmetry=judged.symmetry,
        fsc=judged.fsc.tolist(),
        figures=judged.figures,
        fscs=_summarise_fscs(judged.curves, side) if judged.curves else None,
    )


def _summarise_fscs(curves: FscCurves, side: float | None) -> FscSummary:
    named = {"unmasked": curves.unmasked, "corrected": curves.corrected}
    named |= zip("xyz", curves.along_axes, strict=True)
    if worst := curves.worst:
        named["worst"] = worst.fsc
    return FscSummary(
        fsc_curves={name: curve.tolist() for name, curve in named.items()},
        unmasked_resolution_angstrom=_resolution(curves.unmasked, side),
        corrected_resolution_angstrom=_resolution(curves.corrected, side),
        worst_resolution_angstrom=side / worst.shell if side and worst else None,
        worst_direction=worst.axis.tolist() if worst else None,
    )


def _resolution(fsc: np.ndarray, side: float | None) -> float | None:
    return side and side / last_shell(fsc, FSC_THRESHOLD)


def _summarise_measurement(measurement: Measurement) -> MeasurementSummary:
    wedge = measurement.wedge
    return MeasurementSummary(
        transfer_from=measurement.transfer_origin,
        missing_share=measurement.missing_share,
        largest_tilt_degrees=float(np.degrees(wedge.half_range)) if wedge else None,
        masked=bool(len(measurement.noise.envelope)),
        dark_protein=measurement.is_dark,
        inverted=measurement.intensity.spread < 0,
        noise_spectrum=(measurement.noise.spectrum * measurement.intensity.spread**2).tolist(),
        noise_spectrum_step=1 / measurement.crop.window,
    )
