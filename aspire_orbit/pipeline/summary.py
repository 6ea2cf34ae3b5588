"""The layout of `summary.json`. Each field is a key, in this order; `summarising` fills them."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self

from aspire_orbit.diagnosis.findings import Repair
from aspire_orbit.initial_model.evidence import StartLog
from aspire_orbit.likelihood.iteration_log import IterationLog

# Marks a field whose own fields are written in its place. If it is None, they are left out.
_INLINE = {"inline": True}


@dataclass(frozen=True, kw_only=True)
class RefinedClassFigures:
    """What only a refinement measures of a class. None where a test was not made."""

    starts_agree: float | None
    held_back_score: float | None
    beyond_search_score: float | None
    score_scatter: float | None
    measured_share: float
    """Of the directions in Fourier space."""
    suggested_symmetry: str | None
    reference: int | None
    """The reference that the class started from, counted from 1."""
    priors: dict[str, float] | None
    """How the list's angular priors fit, if they were used."""


@dataclass(frozen=True, kw_only=True)
class FscSummary:
    """From the unfiltered half maps of a refined class. An unreliable one has no resolutions."""

    fsc_curves: dict[str, list[float]]
    """`unmasked`, `corrected`, the cones about `x`, `y` and `z`, and any `worst` cone."""
    unmasked_resolution_angstrom: float | None
    corrected_resolution_angstrom: float | None
    worst_resolution_angstrom: float | None
    worst_direction: list[float] | None
    """A unit vector (x, y, z). None if no direction is worse than the rest beyond chance."""


@dataclass(frozen=True, kw_only=True)
class ClassSummary:
    reliable: bool
    causes: list[str]
    warnings: list[str]
    n_particles: int
    resolution_angstrom: float | None
    """None if the map is not reliable, or the pixel size is unknown."""
    expected_correlation: float
    symmetry: str
    fsc: list[float]
    figures: RefinedClassFigures | None = field(metadata=_INLINE)
    fscs: FscSummary | None = field(metadata=_INLINE)


@dataclass(frozen=True, kw_only=True)
class MeasurementSummary:
    """The missing wedge, the mask, the contrast and the noise spectrum of the particles."""

    transfer_from: str
    missing_share: float
    largest_tilt_degrees: float | None
    masked: bool
    dark_protein: bool
    inverted: bool
    noise_spectrum: list[float]
    noise_spectrum_step: float


@dataclass(frozen=True, kw_only=True)
class ScoreHistogram:
    """Of the log odds that a pick is a particle."""

    edges: list[float]
    counts: list[int]
    cut: float
    """Picks that score less are junk."""


@dataclass(frozen=True, kw_only=True)
class TomogramSummary:
    name: str
    picks: int
    kept: int
    mirrored: bool


@dataclass(frozen=True, kw_only=True)
class RefinementSummary:
    winning_starts: list[str]
    """One for each half set."""
    moments_correlation: float | None
    """Of the moments' own map with the winning start's final one, in the lowest bands."""
    starts: list[StartLog]
    rounds: list[IterationLog]
    search_resolution_angstrom: float | None
    shift_spread_angstrom: float | None
    rejected: dict[str, int]
    """The number of picks, by reason."""
    scores: ScoreHistogram
    tomograms: list[TomogramSummary]


@dataclass(frozen=True, kw_only=True)
class Results:
    """What the run found. The verdict, the symmetry and the FSC are those of the largest class."""

    reliable: bool
    causes: list[str]
    """The codes of `docs/causes.md`, the likeliest first. Empty if the map is reliable."""
    warnings: list[str]
    notes: list[str]
    """Good or neutral news."""
    repairs: list[Repair]
    repair_warnings: list[str]
    """Those of the `warnings` that explain the repairs."""
    resolution_angstrom: float | None
    expected_correlation: float
    n_particles: int
    n_outliers: int
    box_size: int
    pixel_size: float | None
    working_box_size: int
    working_pixel_size: float | None
    """The work was done on this grid. The maps, and the other figures, are on the input's."""
    noise_variance: float | None
    symmetry: str
    ell_max: int
    shells: int
    diameter_angstrom: float | None
    fsc: list[float]
    band_agreement: list[float]
    condition_numbers: dict[str, list[float]]
    non_uniformity: float
    band_non_uniformity: list[float | None]
    """From band 0. None for that, and for a band that the symmetry leaves empty."""
    in_plane_uniform: bool
    measurement: MeasurementSummary | None
    classes: list[ClassSummary]
    refined: bool
    refinement: RefinementSummary | None
    skipped: list[str]
    """Why each unreadable particle was skipped."""


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """How the run was made."""

    method: str
    poses: str
    input: str | None
    input_kind: str | None
    command: str | None
    seed: int
    versions: dict[str, str]
    seconds: dict[str, float]
    """Wall time, by stage."""


@dataclass(frozen=True)
class Summary:
    """All of `summary.json`."""

    results: Results = field(metadata=_INLINE)
    provenance: Provenance = field(metadata=_INLINE)

    def with_warnings(self, more: list[str]) -> Self:
        warnings = [*self.results.warnings, *more]
        return replace(self, results=replace(self.results, warnings=warnings))

    def as_dict(self) -> dict[str, Any]:
        """New dicts and lists, as users, the report and the JSON file get them."""
        return _plain(self)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(each) for each in value]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if not is_dataclass(value):
        return value
    entries: dict[str, Any] = {}
    for each in fields(value):
        entry = _plain(getattr(value, each.name))
        entries |= (entry or {}) if each.metadata.get("inline") else {each.name: entry}
    return entries
