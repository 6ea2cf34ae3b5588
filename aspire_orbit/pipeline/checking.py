"""`check`: the checks of an input's files and of its list, with no reconstruction."""

from dataclasses import asdict, dataclass
from typing import Any

from aspire_orbit.pipeline.inputs import InputOptions, ListChecks, PathName
from aspire_orbit.pipeline.notes import file_notes
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.workflow.arguments import check_options


@dataclass(frozen=True)
class Checked:
    """What `check` found. Printing it gives what the command prints."""

    description: str
    """What the input holds."""
    causes: list[str]
    """The code of each kind of fault: see `docs/checks.md`."""
    faults: list[str]
    repairs: list[dict[str, Any]]
    """Those that `reconstruct` would make, as in `summary.json`."""
    warnings: list[str]
    confirmed: list[str]
    untested: list[str]

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.faults

    def __str__(self) -> str:
        lines = [self.description]
        for label, texts in (
            ("Right", self.confirmed),
            ("Not tested", self.untested),
            ("Warning", self.warnings),
            ("Fault", self.faults),
        ):
            lines += [f"{label}: {text}" for text in texts]
        if self.repairs:
            lines.append("Nothing was changed. `aspire-orbit reconstruct` makes these repairs.")
        return "\n".join([*lines, *["No fault was found."] * self.ok])


def check(
    particles: PathName | SubtomogramSource | Any,
    *,
    pixel_size: float | None = None,
    data_folder: PathName | None = None,
    skip_bad: bool = False,
    tomograms: PathName | None = None,
    box: int | None = None,
    object: str | None = None,
    phase_flipped: bool = False,
) -> Checked:
    """Checks an input's files, and holds its list against a sample of the particles.

    A file that cannot be read raises `InputError`. The keywords are those of `reconstruct`.
    """
    check_options(**locals())
    reading = InputOptions(pixel_size, data_folder, skip_bad, tomograms, box, object)
    if not isinstance(source := particles, SubtomogramSource):
        source = SubtomogramSource(particles, **vars(reading))
    reading.open(source)  # Refuses options that a source cannot follow.
    mended, diagnosis = ListChecks(phase_flipped=phase_flipped).before_search(
        source.with_both_halves()
    )
    return Checked(
        description=(
            f"{source.name}: {source.n:,} {source.kind} of {source.L} pixels at "
            f"{source.pixel_size:.4g} Å."
        ),
        causes=[*dict.fromkeys(each.code for each in diagnosis.findings)],
        faults=[each.message for each in diagnosis.findings],
        repairs=[asdict(each) for each in diagnosis.repairs],
        warnings=[*file_notes(mended), *source.unusable()],
        confirmed=diagnosis.confirmed,
        untested=diagnosis.untested,
    )
