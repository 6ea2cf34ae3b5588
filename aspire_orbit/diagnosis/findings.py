"""What the checks of a list find, and what they change."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

Value = float | bool | str


@dataclass(frozen=True)
class Repair:
    """One value of the list that was replaced: an entry of `repairs` in `summary.json`."""

    code: str
    """That of its `Finding`."""
    where: str
    """The micrograph, tilt series or optics group, or "all"."""
    column: str
    """RELION's label for the value."""
    old: Value
    new: Value


@dataclass(frozen=True)
class Finding:
    """A fault in the list. Without repairs it stands, and no map from the list is reliable."""

    code: str
    """One of the codes that `docs/checks.md` lists."""
    evidence: str
    """What the particles show, in whole sentences."""
    remedy: str
    """What was done about it, or else what the user should do."""
    repairs: list[Repair] = field(default_factory=list)

    @property
    def message(self) -> str:
        return f"{self.evidence} {self.remedy}"


@dataclass(frozen=True)
class Diagnosis:
    """The outcome of all checks of one input."""

    findings: list[Finding] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)
    """What was tested and found right, a sentence each."""
    untested: list[str] = field(default_factory=list)
    """What the particles could not tell, a sentence each."""

    def __add__(self, other: "Diagnosis") -> "Diagnosis":
        return Diagnosis(
            self.findings + other.findings,
            self.confirmed + other.confirmed,
            self.untested + other.untested,
        )

    @property
    def repairs(self) -> list[Repair]:
        return [repair for finding in self.findings for repair in finding.repairs]

    @property
    def standing(self) -> list[Finding]:
        """The faults that were not mended."""
        return [finding for finding in self.findings if not finding.repairs]

    def unmended(self, remedy: str) -> "Diagnosis":
        """The same findings, for a list that is used as it is. `remedy` says how to mend them."""
        findings = [
            replace(each, remedy=remedy, repairs=[]) if each.repairs else each
            for each in self.findings
        ]
        return replace(self, findings=findings)


def listing(names: Sequence[str], most: int = 3) -> str:
    """For a message: the first few of the names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
