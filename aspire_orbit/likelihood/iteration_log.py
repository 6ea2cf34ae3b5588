"""What one iteration of EM reports, on a subset or on all particles."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IterationLog:
    """An entry of `rounds` in `summary.json`."""

    particles: int
    ell_max: int
    log_likelihood: float
    """The mean over the picks."""
    confidence: float
    """The mean probability of a particle's best pose."""
    half_agreement: float | None
    """The mean FSC of the half maps within the search's resolution, if half maps were made."""
    change: float | None
    """One minus the correlation of the maps before and after, if that was measured."""
