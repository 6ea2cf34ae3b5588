"""A reconstruction whose input is open and checked, stage by stage."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path

import numpy as np

from aspire_orbit.abinitio.own_method import ReconstructorClass, method_of
from aspire_orbit.abinitio.reconstructors import RECONSTRUCTORS, BispectrumReconstructor
from aspire_orbit.checkpoint import digest, stored_version
from aspire_orbit.diagnosis.findings import Diagnosis
from aspire_orbit.initial_model.starts import MomentStart
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.inputs import ListChecks, PassOptions
from aspire_orbit.pipeline.notes import Remarks, input_notes, rejections, search_notes
from aspire_orbit.pipeline.result import Reconstruction
from aspire_orbit.pipeline.solving import from_moments, from_poses
from aspire_orbit.pipeline.summarising import on_input_grid, summarise_refinement, summarise_results
from aspire_orbit.pipeline.summary import Provenance, Summary
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.copies import Copies, find_copies
from aspire_orbit.validation.causes import Cause, Doubt
from aspire_orbit.version import __version__
from aspire_orbit.workers import Workers, single_threaded_blas
from aspire_orbit.workflow.job import CHECKPOINT_VERSION, PoseJob
from aspire_orbit.workflow.options import Options
from aspire_orbit.workflow.refiner import PoseRefiner
from aspire_orbit.workflow.result import Poses

_OLD_ROUNDS = (
    "The checkpoint was written by an earlier release. Its moments were kept, and its rounds of "
    "refinement were done again."
)
# The share of copies below which the halves of the moments stay independent.
_HARMLESS_COPIES = 0.1
_COPIED = Doubt(
    Cause.COPIES,
    "Over a tenth of the particles are copies, and the moments count every one, so the half sets "
    "share noise and the FSC is inflated. Remove the copies, or refine the poses, which leaves "
    "them out.",
)


@dataclass
class Job:
    """The particles or stored moments, and all the options of `reconstruct`."""

    source: VolumeSource | None
    stored: SecondMomentSource | None
    pass_options: PassOptions
    reconstructor: ReconstructorClass
    refine: bool
    options: Options
    command: str | None
    timings: dict[str, float]
    checks: ListChecks = field(default_factory=ListChecks)
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    """What the checks of the list found. `source` already has their repairs."""
    _has_checked_poses: bool = field(default=False, init=False)

    def token(self) -> str:
        """Equal for runs that must give the same result."""
        names: dict[type, str] = {each: name for name, each in RECONSTRUCTORS.items()}
        method = names.get(self.reconstructor, self.reconstructor.__name__)
        return digest(
            self.source and self.source.fingerprint(),
            self.stored.core.record.sums.first if self.stored else None,
            (self.pass_options, method, self.refine),
            *self.options.describe(),
            *self.diagnosis.findings,
        )

    def run(self, workers: Workers, checkpoints: Path | None) -> tuple[Reconstruction, Summary]:
        """Takes the moments, solves, refines and judges. It writes nothing but `checkpoints`.

        The result holds the summary as a dict.
        """
        source, moments = self.source, self.stored or self._pass(workers, checkpoints)
        core = moments.core
        method = method_of(self.reconstructor, moments)
        with timed(self.timings, "copies"):
            copies = Copies() if source is None else find_copies(source, workers)
        poses_file = checkpoints and checkpoints / "poses.npz"
        is_outdated = poses_file and (stored_version(poses_file) or np.inf) < CHECKPOINT_VERSION
        refiner, skipped = None, core.record.sums.skipped
        with single_threaded_blas(), timed(self.timings, "solve"):
            if self.refine and source is not None and core.measurement is not None:
                first = MomentStart(core, method)
                options = replace(
                    self.options, diameter=first.given_diameter(self.pass_options.diameter)
                )
                refiner = PoseRefiner.of(
                    PoseJob(source, first, options, workers, copies.reasons, poses_file), moments
                )
                if self._is_mended_by(refiner.core.result.poses):
                    return self.run(workers, checkpoints)
                solved = from_poses(refiner.core.result, core, options.keep_all)
                skipped = skipped + refiner.core.unreadable_transfers()
            else:
                symmetry, seed = (*self.options.symmetries, "C1")[0], self.options.seed
                solved = from_moments(method, core, symmetry, seed, workers)
        if refiner is None and source and len(copies.reasons) > _HARMLESS_COPIES * source.n:
            solved = solved.with_doubt(_COPIED)
        solved = solved.with_faults(self.diagnosis.standing)

        warnings = solved.warnings + input_notes(source, core.record, skipped, refiner is not None)
        warnings += filter(None, [copies.note])
        refinement, rejected, notes = None, {}, []
        if refiner:
            found, reliable = refiner.core.result, [not each.doubts for each in solved.classes]
            # An unreliable map calls no pick false.
            rejects_junk = any(reliable) and not self.options.keep_all
            rejected = rejections(refiner.src, found, dict(refiner.core.excluded), rejects_junk)
            refinement = summarise_refinement(refiner.src, found, rejected)
            remarks = search_notes(refiner.src, refiner.core.options, found, reliable)
            notes = remarks.notes
            warnings += remarks.warnings + [_OLD_ROUNDS] * bool(is_outdated)
        warnings += filter(None, [core.record.describe_missing()])
        with single_threaded_blas(), timed(self.timings, "validate"):
            results = summarise_results(
                solved, core, refinement, Remarks(warnings, notes), self.diagnosis, skipped
            )
        summary = Summary(on_input_grid(results, source), self._provenance(method.name))
        maps = np.array([each.maps for each in solved.classes], np.float32)
        result = Reconstruction(
            summary.as_dict(), moments, solved.distribution, refiner, maps, solved.mask, rejected
        )
        unfiltered = np.array([each.unfiltered for each in solved.classes], np.float32)
        return replace(result, unfiltered_halves=unfiltered, source=source), summary

    def _is_mended_by(self, poses: Poses) -> bool:
        """Checks the list once more, with poses. If that changes it, the work must be redone."""
        assert self.source is not None
        if self._has_checked_poses or self.diagnosis.standing:
            return False
        self.source, found = self.checks.after_search(self.source, poses)
        self.diagnosis, self._has_checked_poses = self.diagnosis + found, True
        return bool(found.repairs)

    def _provenance(self, method: str) -> Provenance:
        return Provenance(
            method=method,
            poses=str(self.options.poses),
            input=self.source.name if self.source else None,
            input_kind=self.source.kind if self.source else None,
            command=self.command,
            seed=self.options.seed,
            versions=_versions(),
            seconds=dict(self.timings),
        )

    def _pass(self, workers: Workers, checkpoints: Path | None) -> SecondMomentSource:
        assert self.source is not None
        checkpoint = checkpoints and checkpoints / "moments.npz"
        third = issubclass(self.reconstructor, BispectrumReconstructor)
        with timed(self.timings, "moments"):
            return self.pass_options.moments_of(self.source, workers, checkpoint, third)


@contextmanager
def timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    """Notes the block's wall time in seconds, under `stage`."""
    started = time.perf_counter()
    yield
    timings[stage] = round(time.perf_counter() - started, 2)


def _versions() -> dict[str, str]:
    names = ("aspire", "numpy", "scipy", "finufft", "numba")
    libraries = {name: metadata.version(name) for name in names}
    return {"aspire-orbit": __version__, "python": platform.python_version(), **libraries}
