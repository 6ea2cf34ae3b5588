"""From the moments of images to a map. `AlternatingReconstructor` gives it ASPIRE's shape."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.abinitio.alternating import alternate, as_printed, from_views, random_views
from aspire_orbit.abinitio.image_equations import Equations, distribution_of, views_of
from aspire_orbit.abinitio.methods import Fit, Method, Solution, check_basis
from aspire_orbit.errors import InputError
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.record import Record
from aspire_orbit.so3.bands import Bands

# Of the map while starts are compared, and of the views' distribution.
_START_BANDS, _VIEW_BANDS = 4, 10
# Alternations: of a start, of a quick start, and of the best at full size.
_STEPS, _QUICK_STEPS, _LAST_STEPS = 60, 18, 15
_QUICK_STARTS = 2  # Enough where the map is only the search's first candidate.


@dataclass(frozen=True)
class Alternating:
    """Starts compete in the low bands, and the best is carried to the basis's band limit."""

    name = "alternating"

    start: Bands | None = None
    """A distribution. With none, each start draws its own."""
    first_moment_only: bool = False
    starts: int = 8

    def check(self, record: Record) -> None:
        if not record.is_of_images:
            raise InputError(
                "the alternating scheme is for the moments of single images, and these are of "
                "boxes: use MomentFitReconstructor"
            )
        check_basis(record)

    def solve(self, moments: Moments, seed: int, quick: bool = False) -> Solution:
        """In any frame and either hand. `quick` asks only for the low bands, as a start."""
        rng, ell_max = np.random.default_rng(seed), moments.basis.ell_max
        low = ell_max if self.first_moment_only else min(ell_max, _START_BANDS)
        equations, steps = equations_of(moments, low), _QUICK_STEPS if quick else _STEPS
        given = None if self.start is None else views_of(self.start, equations.view_bands)
        states = []
        for _ in range(_QUICK_STARTS if quick else self.starts):
            views = random_views(equations, rng) if given is None else given
            if not self.first_moment_only:
                states.append(from_views(equations, views, steps, rng))
            elif given is None or not states:
                states.append(as_printed(equations, views, steps))
        best = min(states, key=lambda state: state.misfit)
        if low < ell_max and not quick:
            equations = equations_of(moments, ell_max)
            # The second moment has no slope at a band that is zero.
            signal = equations.signal_of(rng.normal(0, 0.1, len(equations.spreads)))
            signal[: len(best.signal)] = best.signal
            best = alternate(equations, equations.state(signal, None), _LAST_STEPS)
        return Solution(best.signal, distribution_of(best.views, ell_max))


def equations_of(moments: Moments, ell_max: int) -> Equations:
    return Equations(moments.of_images(ell_max), min(ell_max, _VIEW_BANDS))


def method_for(record: Record, asked: Method | Alternating) -> Method | Alternating:
    """The default, the fit, means the alternating scheme for images. Refuses what cannot work."""
    method = Alternating() if record.is_of_images and isinstance(asked, Fit) else asked
    method.check(record)
    return method
