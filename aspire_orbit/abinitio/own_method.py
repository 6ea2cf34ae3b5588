"""A user's own reconstructor class, in the shape that the search and the half sets call."""

import copy
import inspect
from typing import Any

import numpy as np

from aspire_orbit.abinitio.image_method import Alternating, method_for
from aspire_orbit.abinitio.methods import Method, Solution
from aspire_orbit.abinitio.objective import MomentMisfit
from aspire_orbit.abinitio.reconstructor import Reconstructor, coefficients_in
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.errors import InputError
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.record import Record
from aspire_orbit.moments.source import SecondMomentSource

ReconstructorClass = type[Reconstructor]


class OwnMethod:
    """Calls the `estimate_coef` of a class, once for all particles and once for each half set."""

    def __init__(self, reconstructor: ReconstructorClass, moments: SecondMomentSource) -> None:
        self.name = reconstructor.__name__
        self._reconstructor, self._source = reconstructor, moments
        self._solutions: dict[tuple[int, ...], Solution] = {}

    def check(self, record: Record) -> None:
        """The class refuses what it cannot use when it is called."""

    def solve(self, moments: Moments, seed: int, quick: bool = False) -> Solution:
        if (key := (seed, *moments.halves)) not in self._solutions:
            signal = self._signal(moments, seed)
            self._solutions[key] = Solution(signal, _distribution(moments, signal))
        return self._solutions[key]

    def _signal(self, moments: Moments, seed: int) -> np.ndarray:
        source = copy.copy(self._source)
        source.core = moments
        takes_seed = "seed" in inspect.signature(self._reconstructor).parameters
        options: dict[str, Any] = {"seed": seed} if takes_seed else {}
        coef = self._reconstructor(source, **options).estimate_coef()
        coefficients = coefficients_in(moments.basis, coef, self.name)
        if not (np.isfinite(coefficients).all() and coefficients.any()):
            raise InputError(
                f"{self.name}.estimate_coef returned a map that is all zero, or holds NaN or "
                "infinity"
            )
        return moments.basis.pad(coefficients / moments.unit).astype(float)


def check_reconstructor(name: str, value: object) -> None:
    """Refuses the argument `name` unless it is the class of a reconstructor."""
    if not (isinstance(value, type) and issubclass(value, Reconstructor)):
        raise InputError(f"`{name}` must be a subclass of Reconstructor, not {value!r}")
    if not (_is_own(value) or hasattr(value, "core")):
        raise InputError(f"`{name}`: {value.__name__} must define estimate_coef")


def method_of(
    reconstructor: ReconstructorClass, moments: SecondMomentSource
) -> Method | Alternating | OwnMethod:
    if _is_own(reconstructor):
        return OwnMethod(reconstructor, moments)
    return method_for(moments.core.record, reconstructor.core)


def _is_own(reconstructor: ReconstructorClass) -> bool:
    """Whether code from outside this package decides what the class estimates."""
    members = (getattr(reconstructor, name) for name in ("__init__", "estimate_coef"))
    return any(not str(member.__module__).startswith("aspire_orbit.") for member in members)


def _distribution(moments: Moments, signal: np.ndarray) -> list[np.ndarray]:
    """That which fits the moments of boxes best with this map. For images it is left uniform."""
    if moments.record.is_of_images:
        sizes = range(3, 2 * moments.basis.ell_max + 2, 2)
        return [np.ones((1, 1)), *(np.zeros((size, size)) for size in sizes)]
    whitened = WhitenedMoments(moments.estimates())
    misfit = MomentMisfit(whitened, np.float64)
    return misfit.solution(misfit.prepare(whitened.whiten(signal)))[1]
