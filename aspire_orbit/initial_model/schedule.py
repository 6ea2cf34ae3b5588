"""The resolution schedule of one start: from coarse to as fine as it takes to fix the poses."""

from dataclasses import dataclass

from aspire_orbit.initial_model import tuning
from aspire_orbit.likelihood.map_basis import MapBasis


@dataclass(frozen=True)
class Schedule:
    """A steady rise from one Fourier shell to another, which pauses while the poses are fixed."""

    first: int
    last: int
    visits: int
    """How many particles the whole rise takes."""

    @classmethod
    def for_round(cls, basis: MapBasis, round_: tuning.Round) -> "Schedule":
        last = min(max(basis.shell_at(round_.max_cycles), basis.coarse), basis.limit)
        # With nowhere to rise to, the coarse resolution is where the signal is.
        first = basis.coarse if last == basis.coarse else round(tuning.FIRST_SHELL * basis.coarse)
        return cls(first, last, round(tuning.RISE_SHARE * round_.max_visits))

    @classmethod
    def constant(cls, resolution: int) -> "Schedule":
        return cls(resolution, resolution, 1)

    def resolution_after(self, visits: int) -> int:
        """`visits` counts the particles that were searched while the rise was not paused."""
        return self.first + int((self.last - self.first) * min(visits / self.visits, 1))
