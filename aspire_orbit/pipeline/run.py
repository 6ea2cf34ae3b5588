"""`reconstruct`: the whole command as one call."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit.abinitio.own_method import ReconstructorClass, check_reconstructor
from aspire_orbit.abinitio.reconstructors import RECONSTRUCTORS
from aspire_orbit.diagnosis.findings import Diagnosis
from aspire_orbit.errors import InputError, check_type
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline import references
from aspire_orbit.pipeline.inputs import (
    InputOptions,
    ListChecks,
    PassOptions,
    PathName,
    check_same_boxes,
)
from aspire_orbit.pipeline.job import Job, timed
from aspire_orbit.pipeline.log import printed_log
from aspire_orbit.pipeline.publishing import run_into
from aspire_orbit.pipeline.result import Reconstruction
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.storage.joining.inputs import listed_inputs
from aspire_orbit.workers import connected
from aspire_orbit.workflow.arguments import check_options
from aspire_orbit.workflow.options import Options, PoseMode, symmetry_names

if TYPE_CHECKING:
    from aspire.volume import SymmetryGroup


def reconstruct(
    particles: PathName | VolumeSource | SecondMomentSource | Any,
    output: PathName | None = None,
    *,
    method: str | ReconstructorClass = "fit",
    refine: bool = True,
    ell_max: int | None = None,
    shells: int | None = None,
    diameter: float | None = None,
    pixel_size: float | None = None,
    noise_variance: float | None = None,
    tilt_range: tuple[float, float] | None = None,
    symmetry: str | SymmetryGroup | Sequence[str | SymmetryGroup] | None = None,
    invert: bool = False,
    data_folder: PathName | None = None,
    skip_bad: bool = False,
    moments: PathName | SecondMomentSource | None = None,
    tomograms: PathName | None = None,
    box: int | None = None,
    object: str | None = None,
    poses: str = "search",
    reference: Any = None,
    classes: int = 1,
    keep_all: bool = False,
    trust_list: bool = False,
    phase_flipped: bool = False,
    seed: int = 0,
    client: Any = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    command: str | None = None,
    verbose: bool = False,
) -> Reconstruction:
    """A map, half maps, poses and a verdict from particles, with no reference needed.

    The keywords are the options of `aspire-orbit reconstruct`; see `docs/guide.md`.

    :param particles: What the command takes as INPUT, a source, moments, a table that `starfile`
        read, or boxes as a `Volume` or an array. Moments alone cannot be refined.
        A list of paths is joined into one input.
    :param method: "fit", "marching", "bispectrum", or a subclass of `Reconstructor`.
    :param reference: A path, a `Volume` or an array, or a list of those.
    :param keep_all: Whether picks that score as junk stay in the map and in the list.
    :param trust_list: Whether a list that fails its checks is used as it is.
    :param output: The folder for the results and checkpoints. With none, nothing is written.
    :param moments: Those of `particles`, if they were made before, as by merging shards.
    :param client: A `dask.distributed.Client`, or its scheduler's address.
    :param command: How the run was started, for the summary and the report.
    :param verbose: Whether to print the log of the `aspire_orbit` logger on standard error.
    """
    check_options(**locals())
    inputs = listed_inputs(particles)
    particles = inputs[0] if len(inputs) == 1 else inputs
    check_type("moments", moments, str | PathLike | SecondMomentSource | None, "moments or a path")
    if not any(hasattr(particles, each) for each in ("n", "items", "asnumpy", "__len__")):
        check_type("particles", particles, PathLike, "a path, a source, moments, a table or boxes")
    reconstructor = _reconstructor(method)
    given = references.listed(reference)
    options = Options(
        max(classes, len(given)) if classes == 1 else classes,
        symmetry_names(symmetry),
        PoseMode.named(poses),
        seed=seed,
        keep_all=keep_all,
    )
    timings: dict[str, float] = {}
    with timed(timings, "open"):
        reading = InputOptions(pixel_size, data_folder, skip_bad, tomograms, box, object)
        opened = reading.open(particles)
        checks, source, diagnosis = ListChecks(trust_list, phase_flipped), None, Diagnosis()
        pass_options = PassOptions(ell_max, shells, diameter, noise_variance, tilt_range, invert)
        stored = _stored_moments(opened, moments)
        if isinstance(opened, VolumeSource):
            source, diagnosis = checks.before_search(opened.with_both_halves())
            source, pass_options = pass_options.fitted_to(source, stored)
        _check_pass(source, stored, pass_options, _name(moments, particles))
        if source is not None and refine:
            options = replace(
                options, references=tuple(references.on_grid(each, source) for each in given)
            )
            options.check(source)
        elif given or options.classes > 1 or poses != "search" or keep_all:
            raise InputError(
                "--keep-all, --poses, --reference and --classes need refinement: give the "
                "particles as INPUT, and leave out --no-refine"
            )
    job = Job(
        source,
        stored,
        pass_options,
        reconstructor,
        refine,
        options,
        command,
        timings,
        checks,
        diagnosis,
    )
    paths = [each for each in (*inputs, moments, *given) if isinstance(each, str | PathLike)]
    with (
        printed_log(verbose),
        connected(client, threads, progress and not verbose) as workers,
        _failures_named(source),
    ):
        if output is None:
            result, _ = job.run(workers, None)
            return result
        return run_into(
            job, Path(output), [each for each in paths if Path(each).is_file()], overwrite, workers
        )


def _reconstructor(method: str | ReconstructorClass) -> ReconstructorClass:
    if not isinstance(method, str):
        check_reconstructor("method", method)
        return method
    if method not in RECONSTRUCTORS:
        raise InputError(f"unknown method {method!r}: use {', '.join(RECONSTRUCTORS)}")
    return RECONSTRUCTORS[method]


@contextmanager
def _failures_named(source: VolumeSource | None) -> Iterator[None]:
    """Turns a numerical breakdown into an `InputError` that names the input."""
    try:
        yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise InputError(
            f"{source.name if source else 'the moments'}: the calculation broke down ({error}). "
            "That can happen when something far stronger than the particle, such as a membrane or "
            "carbon, is in every box, or when the boxes are all alike. Give a --diameter that "
            "leaves it out, or try another --seed."
        ) from error


def _name(*inputs: Any) -> str:
    return next((str(each) for each in inputs if isinstance(each, str | PathLike)), "the input")


def _stored_moments(
    opened: VolumeSource | SecondMomentSource, given: PathName | SecondMomentSource | None
) -> SecondMomentSource | None:
    """The moments that were given, as the input or beside it."""
    if isinstance(opened, SecondMomentSource):
        if given is not None:
            raise InputError("with --moments, the input must be the boxes")
        return opened
    if given is None or isinstance(given, SecondMomentSource):
        return given
    return SecondMomentSource.load(given)


def _check_pass(
    source: VolumeSource | None, stored: SecondMomentSource | None, options: PassOptions, name: str
) -> None:
    """Refuses bad options, and moments that are not of these particles, before any is written."""
    if source is not None and stored is None:
        options.basis_for(source)
    elif source is not None and stored is not None:
        check_same_boxes(source, stored.core.record, name)
    if stored is not None:
        options.check_against(stored.core.record, name)
