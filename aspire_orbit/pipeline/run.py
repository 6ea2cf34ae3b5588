"""`reconstruct`: the whole command as one call."""

from __future__ import annotations

import platform
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit import storage
from aspire_orbit.abinitio.reconstructors import RECONSTRUCTORS
from aspire_orbit.checkpoint import digest
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.inputs import PassOptions, PathName, check_same_boxes, open_input
from aspire_orbit.pipeline.result import NAMES, Reconstruction, read_results, write_results
from aspire_orbit.pipeline.solving import from_moments, refined
from aspire_orbit.pipeline.summary import notes, summarise
from aspire_orbit.refinement.refiner import PoseRefiner, symmetry_matrices
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.version import __version__
from aspire_orbit.workers import Workers, connected, single_threaded_blas

if TYPE_CHECKING:
    from aspire.volume import SymmetryGroup


def reconstruct(
    particles: PathName | VolumeSource | SecondMomentSource,
    output: PathName | None = None,
    *,
    method: str = "fit",
    refine: bool = True,
    ell_max: int | None = None,
    shells: int | None = None,
    diameter: float | None = None,
    pixel_size: float | None = None,
    noise_variance: float | None = None,
    tilt_range: tuple[float, float] | None = None,
    symmetry: str | SymmetryGroup | None = None,
    invert: bool = False,
    data_folder: PathName | None = None,
    skip_bad: bool = False,
    moments: PathName | SecondMomentSource | None = None,
    seed: int = 0,
    client: Any = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Reconstruction:
    """A map, half maps, poses and a verdict from boxes, with no reference.

    The keywords are the options of `aspire-orbit reconstruct`; see `docs/guide.md`.

    :param particles: A STAR file, a volume stack, a folder of boxes, a moments file, or a source.
        Moments alone cannot be refined.
    :param output: The folder for the results and checkpoints. With none, nothing is written.
    :param moments: Those of `particles`, if they were made before, as by merging shards.
    :param client: A `dask.distributed.Client`, or its scheduler's address.
    :param command: How the run was started, for the summary and the report.
    """
    if method not in RECONSTRUCTORS:
        raise InputError(f"unknown method {method!r}: use {', '.join(RECONSTRUCTORS)}")
    if seed < 0:
        raise InputError("the seed must be zero or more")
    symmetry_matrices(symmetry)
    timings: dict[str, float] = {}
    with _timed(timings, "open"):
        opened = open_input(particles, pixel_size, data_folder, skip_bad)
        source = opened if isinstance(opened, VolumeSource) else None
        options = PassOptions(ell_max, shells, diameter, noise_variance, tilt_range, invert)
        stored = _stored_moments(opened, moments, options, str(moments or particles))
    name = str(symmetry or "C1").strip().upper()
    job = _Job(source, stored, options, method, refine, name, seed, command, timings)
    with connected(client, threads, progress) as workers:
        if output is None:
            return job.run(workers, None)
        return job.run_into(Path(output), overwrite, workers)


def _stored_moments(
    opened: VolumeSource | SecondMomentSource,
    given: PathName | SecondMomentSource | None,
    options: PassOptions,
    name: str,
) -> SecondMomentSource | None:
    if isinstance(opened, SecondMomentSource):
        if given is not None:
            raise InputError("with --moments, the input must be the boxes")
        options.check_against(opened._core.record, name)
        return opened
    if given is None:
        options.basis_for(opened)  # Refuses bad options before anything is written.
        return None
    stored = given if isinstance(given, SecondMomentSource) else SecondMomentSource.load(given)
    check_same_boxes(opened, stored._core.record, name)
    options.check_against(stored._core.record, name)
    return stored


@dataclass
class _Job:
    source: VolumeSource | None
    stored: SecondMomentSource | None
    options: PassOptions
    method: str
    refine: bool
    symmetry: str
    seed: int
    command: str | None
    timings: dict[str, float]

    def run_into(self, folder: Path, overwrite: bool, workers: Workers) -> Reconstruction:
        results, checkpoints = storage.ResultFolder(folder, NAMES), folder / ".checkpoint"
        self._protect_input(folder)
        with results.lock():
            token = digest(
                self.source and self.source._fingerprint(),
                self.stored._core.record.sums.first if self.stored else None,
                (self.options, self.method, self.refine, self.symmetry, self.seed),
            )
            if results.finish_interrupted(token):
                result = read_results(folder)
            else:
                storage.refuse_existing([folder / name for name in NAMES], overwrite)
                result = self.run(workers, checkpoints)
                results.begin()
                try:
                    write_results(result, self.source, results.staging)
                except OSError:
                    results.close()  # Gives a full disk its room back.
                    raise
                results.publish(token)
            shutil.rmtree(checkpoints, ignore_errors=True)
            results.close()
        return result

    def run(self, workers: Workers, checkpoints: Path | None) -> Reconstruction:
        source, moments, refiner = self.source, self.stored, None
        if moments is None:
            assert source is not None
            with _timed(self.timings, "moments"):
                checkpoint = checkpoints and checkpoints / "moments.npz"
                moments = self.options.moments_of(
                    source, workers, checkpoint, self.method == "bispectrum"
                )
        reconstructor, core = RECONSTRUCTORS[self.method], moments._core
        method, skipped = reconstructor._core, core.record.sums.skipped
        method.check(core.record)
        with single_threaded_blas():
            with _timed(self.timings, "solve"):
                if self.refine and source is not None and core.measurement:
                    refiner = PoseRefiner(
                        source,
                        moments,
                        reconstructor=reconstructor,
                        symmetry=self.symmetry,
                        seed=self.seed,
                        checkpoint=checkpoints and checkpoints / "poses.npz",
                        **vars(workers),
                    )
                    solved = refined(refiner._core)
                    skipped = skipped + refiner._core.unreadable_transfers()
                else:
                    group = symmetry_matrices(self.symmetry)
                    solved = from_moments(method, core, group, self.seed, workers)
            with _timed(self.timings, "validate"):
                summary = summarise(solved, core, method, self.symmetry, skipped)
        summary["warnings"] += notes(source, core.record, skipped, refiner is not None)
        summary["warnings"] += filter(None, [core.record.describe_missing()])
        summary |= {
            "input": source and source._name,
            "command": self.command,
            "seed": self.seed,
            "versions": _versions(),
            "seconds": self.timings,
        }
        maps = (solved.maps * core.unit).astype(np.float32)
        return Reconstruction(summary, moments, solved.distribution, refiner, maps)

    def _protect_input(self, folder: Path) -> None:
        given = Path(self.source._name) if self.source else None
        for name in NAMES if given and given.is_file() else ():
            if given and (folder / name).exists() and given.samefile(folder / name):
                raise InputError(
                    f"{given} is the input, and the results would replace it. Choose another -o."
                )


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[stage] = round(time.perf_counter() - started, 2)


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("aspire", "numpy", "scipy", "finufft")}
    return {"aspire-orbit": __version__, "python": platform.python_version(), **libraries}
