"""The pass alone, from files to a moments file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.pipeline.inputs import InputOptions, ListChecks, PassOptions
from aspire_orbit.pipeline.notes import input_notes
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.validation.advice import DARK_PROTEIN
from aspire_orbit.workers import Workers


@dataclass(frozen=True)
class Pass:
    """The options of `aspire-orbit moments`. `shard` is (I, N), counted from 1."""

    reading: InputOptions
    checks: ListChecks
    options: PassOptions
    shard: tuple[int, int]
    bispectrum: bool

    def save(
        self, particles: Sequence[Path], output: Path, overwrite: bool, workers: Workers
    ) -> tuple[int, list[str]]:
        """Gives the number of particles added up, and warnings."""
        check_moments_name(output)
        storage.refuse_existing([output], overwrite)
        source, diagnosis = self.checks.before_search(
            SubtomogramSource(particles, **vars(self.reading))
        )
        source, options = self.options.fitted_to(source)
        checkpoint = output.with_name(f".{output.name}.checkpoint")
        storage.refuse_replacing_inputs([output, checkpoint], source.files())
        moments = options.moments_of(source, workers, checkpoint, self.bispectrum, self.shard)
        moments.save(output, overwrite)
        checkpoint.unlink(missing_ok=True)
        record = moments.core.record
        dark = [DARK_PROTEIN.message] if record.measurement and record.measurement.is_dark else []
        faults = [each.message for each in diagnosis.findings]
        notes = input_notes(source, record, record.sums.skipped, is_refined=True)
        return moments.n, faults + dark + notes


def merge_files(shards: Sequence[Path], output: Path, overwrite: bool) -> int:
    """Gives the number of particles in the merged moments."""
    check_moments_name(output)
    storage.refuse_replacing_inputs([output], shards)
    merged = SecondMomentSource.merge(sorted(shards))
    merged.save(output, overwrite)
    return merged.n


def check_moments_name(path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: the name of a moments file must end in .npz")
