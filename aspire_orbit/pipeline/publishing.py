"""A job's results as a folder of files, which appear together or not at all."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.inputs import PathName
from aspire_orbit.pipeline.job import Job
from aspire_orbit.pipeline.result import Reconstruction
from aspire_orbit.pipeline.summary import Summary
from aspire_orbit.report.page import ReportData, write_report
from aspire_orbit.report.written_list import WrittenList
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.working_grid import density_scale, regridding
from aspire_orbit.storage.copick.writing import CopickWriter
from aspire_orbit.storage.cryosparc.writing import DATASET_NAMES
from aspire_orbit.storage.results.viewer_list import VIEWER_LIST, has_viewer_list, write_viewer_list
from aspire_orbit.storage.results.writable import refuse_unwritable_paths
from aspire_orbit.storage.tilts.optimisation_set import OptimisationSetWriter
from aspire_orbit.workers import Workers
from aspire_orbit.workflow.tuning import MAX_CLASSES

MAP_NAMES = ("map.mrc", "half1.mrc", "half2.mrc")
UNFILTERED_NAMES = ("half1_unfil.mrc", "half2_unfil.mrc")
NAMES = (
    *MAP_NAMES,
    *UNFILTERED_NAMES,
    "mask.mrc",
    "moments.npz",
    "distribution.npz",
    "particles.star",
    "rejected.star",
    "report.html",
    "summary.json",
)
"""Those of every refined run. `summary.json` is last, so a folder that holds it is whole."""
_FORMAT_NAMES = (*OptimisationSetWriter.names, *DATASET_NAMES, *CopickWriter.names, VIEWER_LIST)
"""Those that only some kinds of input get."""
_CHECKPOINTS = ".checkpoint"
_DARK_FILES = (
    "particles.star points to the original files, with dark protein, while the map is inverted. "
    "Invert the particles before going on in RELION."
)


def class_names(number: int) -> tuple[str, ...]:
    """The map, the half maps and the unfiltered half maps of a class, counted from 1."""
    halves = (*MAP_NAMES[1:], *UNFILTERED_NAMES)
    return (f"class_{number}.mrc", *(f"class_{number}_{name}" for name in halves))


EVERY_NAME = (*_FORMAT_NAMES, *chain(*map(class_names, range(1, MAX_CLASSES + 1))), *NAMES)
"""All that any run may write."""


def run_into(
    job: Job, folder: Path, other_inputs: Sequence[PathName], overwrite: bool, workers: Workers
) -> Reconstruction:
    """`other_inputs` are the files that the run reads beside those of its source."""
    if job.refine and isinstance(job.source, SubtomogramSource):
        refuse_unwritable_paths(job.source.particles, folder)
    results, checkpoints = _result_folder(job, folder, other_inputs), folder / _CHECKPOINTS
    with results.lock():
        token = job.token()
        if results.finish_interrupted(token):
            result = _read(folder)
        else:
            results.refuse_existing(_written_names(job), overwrite)
            result, summary = job.run(workers, checkpoints)
            results.begin()
            try:
                result = _write(result, summary, job, results.staging, folder)
            except OSError:
                results.close()  # Gives a full disk its room back.
                raise
            results.publish(token)
        _remove_checkpoints(checkpoints)
        results.close()
    return result


def _remove_checkpoints(folder: Path) -> None:
    """With what a killed run left of them, and nothing else."""
    for name in ("moments.npz", "poses.npz"):
        for path in [folder / name, *folder.glob(f".{name}.*.tmp")]:
            path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _written_names(job: Job) -> list[str]:
    source = job.source if job.refine and isinstance(job.source, SubtomogramSource) else None
    writer = source and source.particles.whole_source().writer
    names = [*writer.names] if writer else []
    names += [VIEWER_LIST] if source and has_viewer_list(source.particles) else []
    for number in range(1, job.options.classes + 1) if job.options.classes > 1 else ():
        names += class_names(number)
    return [*names, *NAMES]


def _result_folder(
    job: Job, folder: Path, other_inputs: Sequence[PathName]
) -> storage.ResultFolder:
    """Refuses to write over an input. An earlier run's file that is an input now is left alone."""

    def refuse_inputs_among(names: Sequence[str]) -> None:
        inputs = chain(other_inputs, job.source.files() if job.source else ())
        storage.refuse_replacing_inputs([folder / name for name in names], inputs)

    written, stale = _written_names(job), []
    refuse_inputs_among([*written, _CHECKPOINTS, ".staging"])
    for name in EVERY_NAME:
        if name not in written:
            try:
                refuse_inputs_among([name])
            except InputError:
                continue
            stale.append(name)
    return storage.ResultFolder(folder, [*stale, *written])


def _write(
    result: Reconstruction, summary: Summary, job: Job, staging: Path, folder: Path
) -> Reconstruction:
    """Writes every output into `staging`. Paths inside them are meant for `folder`.

    Returns the result with the warnings on the written particle list added to its summary.
    """
    moments, source = result.moments, job.source
    classes = [[*a, *b] for a, b in zip(result.maps, result.unfiltered_halves, strict=True)]
    maps = {"mask.mrc": result.mask}
    maps |= zip((*MAP_NAMES, *UNFILTERED_NAMES), classes[0], strict=True)
    for number, of_class in enumerate(classes if job.options.classes > 1 else (), 1):
        maps |= zip(class_names(number), of_class, strict=True)
    for name, values in maps.items():
        if grids := regridding(source):
            scale, limits = (1, (0, 1)) if values is result.mask else (density_scale(source), None)
            storage.write_resampled_map(staging / name, values * scale, *grids, limits)
        else:
            storage.write_map(staging / name, values, moments.pixel_size)
    moments.save(staging / "moments.npz")
    result.distribution.save(staging / "distribution.npz")
    measurement, written = moments.core.measurement, None
    if isinstance(source, SubtomogramSource) and (poses := result.found_poses()):
        particles, is_inverted = result.list_to_write(source)
        warnings = storage.write_results(
            particles, staging, poses, result.rejected, folder, result.rejected_poses()
        )
        write_viewer_list(particles, poses, staging)
        scale = measurement.transfer_scale if measurement else 1.0
        written = WrittenList.of(particles, is_inverted, poses.indices, scale)
        warnings += [_DARK_FILES] * (is_inverted and written.is_dark)
        summary = summary.with_warnings(warnings)
    result = replace(result, summary=summary.as_dict())
    report = ReportData(
        result.summary,
        result.maps[:, 0],
        None if source is None or source.is_single_images or result.refiner else _raw_box(source),
        result.distribution,
        measurement.transfer if measurement else None,
        Path(os.path.abspath(folder)),
        written,
        result.posed_picks(),
    )
    write_report(staging / "report.html", report)
    with storage.atomic_write(staging / "summary.json") as file:
        file.write(json.dumps(result.summary, indent=1, allow_nan=False).encode() + b"\n")
    return result


def _read(folder: Path) -> Reconstruction:
    """All but the poses, which `particles.star` holds."""
    summary = json.loads((folder / "summary.json").read_bytes())
    names = [MAP_NAMES + UNFILTERED_NAMES, *map(class_names, range(2, len(summary["classes"]) + 1))]
    maps = np.array([[storage.read_map(folder / name)[0] for name in each] for each in names])
    return Reconstruction(
        summary,
        SecondMomentSource.load(folder / "moments.npz"),
        OrientationDistribution.load(folder / "distribution.npz"),
        None,
        maps[:, : len(MAP_NAMES)],
        storage.read_map(folder / "mask.mrc")[0],
        {},
        maps[:, len(MAP_NAMES) :],
    )


def _raw_box(source: VolumeSource) -> np.ndarray | None:
    for position in range(min(source.n, 20)):
        boxes, problems = source[position].read()
        if not problems and np.isfinite(boxes).all() and np.ptp(boxes):
            return boxes[0]
    return None
