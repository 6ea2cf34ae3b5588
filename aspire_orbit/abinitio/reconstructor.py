"""What every reconstructor shares, and the base of a user's own."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from aspire_orbit.abinitio import methods
from aspire_orbit.abinitio.distribution import OrientationDistribution
from aspire_orbit.abinitio.error_estimate import (
    gram_misfit,
    half_set_variance,
    with_drawn_half_sets,
)
from aspire_orbit.abinitio.figure import reconstruction_figure
from aspire_orbit.abinitio.whitening import WhitenedMoments
from aspire_orbit.basis.aspire_types import as_coef, is_coef
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.errors import InputError, OrbitWarning, check_type
from aspire_orbit.moments.debiasing import Moments
from aspire_orbit.moments.source import SecondMomentSource
from aspire_orbit.workers import single_threaded_blas

if TYPE_CHECKING:
    from aspire.basis import Coef
    from aspire.volume import Volume
    from matplotlib.figure import Figure

DOUBTFUL_ERROR = 0.22  # Between what maps that are 10% and 30% wrong were seen to expect.
_ROUNDING = 1e-4  # From exact moments, a smaller error is that of single precision.


class Reconstructor:
    """The base of all reconstructors. Your own needs only `estimate_coef`, from `self.moments`.

    For `expected_error`, your class is called again with the same arguments on each half set.

    :param seed: For methods that try random starts. It is kept as `self.seed`.
    """

    core: methods.Method
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Keeps the arguments for the half sets. A copy would hold what `__init__` worked out."""
        super().__init_subclass__(**kwargs)
        initialise = cls.__init__

        @wraps(initialise)
        def recording(self: Reconstructor, *args: Any, **kwargs: Any) -> None:
            vars(self).setdefault("_arguments", (args, kwargs))
            initialise(self, *args, **kwargs)

        cls.__init__ = recording  # type: ignore[method-assign]

    def __init__(self, moments: SecondMomentSource, *, seed: int = 0) -> None:
        check_type("moments", moments, SecondMomentSource, "a SecondMomentSource")
        check_type("seed", seed, (int, np.integer), "a whole number")
        if seed < 0:
            raise InputError(f"`seed` must be zero or more, not {seed}")
        self.moments, self._moments = moments, moments.core
        self.seed = self._seed = seed
        if hasattr(self, "core"):
            self.core.check(self._moments.record)

    def __repr__(self) -> str:
        basis = self._moments.basis
        kind = "images" if self._moments.record.is_of_images else "particles"
        data = f"{self.moments.n:,} {kind}" if np.isfinite(self.moments.n) else "exact moments"
        text = f"{type(self).__name__}: {data}, ell_max {basis.ell_max}, {basis.shells} shells"
        if ("_own_errors" if self._has_own_map else "_core_errors") in vars(self):
            text += f", expected error {self.expected_error:.1%}"
        return f"<{text}>"

    def estimate(self) -> Volume:
        """The map. That of boxes is in the frame in which it best matches their plain average."""
        return self.estimate_coef().evaluate()

    def estimate_coef(self) -> Coef:
        """The map's coefficients, with an `OrbitWarning` if `expected_error` is over 22%."""
        self._require_core("estimate_coef")
        if self._warning:
            warnings.warn(self._warning, OrbitWarning, stacklevel=2)
        coefficients = self._moments.coefficients_of(self._solution.signal)
        return as_coef(self.moments.basis, coefficients, self.moments.pixel_size)

    @property
    def expected_error(self) -> float:
        """An estimate of ‖estimate - truth‖ / ‖truth‖ in the basis, after the best rotation.

        It comes from solving each half set, and for boxes also from the misfit to the second
        moment's Gram matrices. For `from_moments` the half sets are drawn from the noise's
        variance; with none given it is NaN, as it is for a half set.
        """
        return float(np.linalg.norm(self._errors))

    @property
    def distribution(self) -> OrientationDistribution:
        """Of the rotations that take `estimate()` to the particles."""
        self._require_core("distribution")
        bands = self._solution.distribution[: self._moments.basis.ell_max + 1]
        return OrientationDistribution(bands, self.moments.n)

    @cached_property
    def condition_numbers(self) -> dict[str, np.ndarray]:
        """Of marching's whitened `"signal"` and `"distribution"` systems, indexed by band."""
        self._require_core("condition_numbers")
        with single_threaded_blas():
            return self.core.conditions(self._whitened, self._solution.signal)

    def show(self) -> Figure:
        """Central slices of the map, and the expected error and the conditioning by band."""
        signal = self._own_signal if self._has_own_map else self._solution.signal
        volume = self._moments.basis.map_of(signal) * self._moments.unit
        errors, conditions = self._errors, self.condition_numbers if hasattr(self, "core") else {}
        return reconstruction_figure(repr(self)[1:-1], volume, errors, conditions)

    def _require_core(self, name: str) -> None:
        if not hasattr(self, "core"):
            raise InputError(f"{type(self).__name__} has no `{name}`: define it in your subclass")

    def _solve(self, moments: Moments, seed: int) -> methods.Solution:
        return self.core.solve(moments.estimates(), seed)

    @cached_property
    def _whitened(self) -> WhitenedMoments:
        return WhitenedMoments(self._moments.estimates())

    @cached_property
    def _solution(self) -> methods.Solution:
        with single_threaded_blas():
            return self._solve(self._moments, self._seed)

    @property
    def _has_own_map(self) -> bool:
        """Whether a subclass makes the map, and not `core` alone."""
        return type(self).estimate_coef is not Reconstructor.estimate_coef

    @cached_property
    def _own_signal(self) -> np.ndarray:
        """`(H, R)` what `estimate_coef` gives, in the units of the sums."""
        basis = self._moments.basis
        coefficients = coefficients_in(basis, self.estimate_coef(), type(self).__name__)
        return basis.pad(coefficients).astype(float) / self._moments.unit

    @property
    def _errors(self) -> np.ndarray:
        """`(L + 1,)` the expected error in each band, over the norm of the whole map."""
        return self._own_errors if self._has_own_map else self._core_errors

    @cached_property
    def _core_errors(self) -> np.ndarray:
        with single_threaded_blas():
            return self._errors_of(
                self._solution.signal,
                self._solution.distribution,
                lambda half, seed: self._solve(half.core, seed).signal,
            )

    @cached_property
    def _own_errors(self) -> np.ndarray:
        def solve(half: SecondMomentSource, seed: int) -> np.ndarray:
            args, kwargs = self._arguments
            make: Callable[..., Reconstructor] = type(self)
            other = make(
                *(half if each is self.moments else each for each in args),
                **{name: half if each is self.moments else each for name, each in kwargs.items()},
            )
            other.moments, other._moments = half, half.core
            other.seed = other._seed = seed
            with warnings.catch_warnings(action="ignore", category=OrbitWarning):
                return other._own_signal

        return self._errors_of(self._own_signal, None, solve)

    def _errors_of(
        self,
        signal: np.ndarray,
        distribution: list[np.ndarray] | None,
        solve: Callable[[SecondMomentSource, int], np.ndarray],
    ) -> np.ndarray:
        record, halves = self._moments.record, self._half_sets()
        if not halves:
            return np.full(record.basis.ell_max + 1, np.nan)
        # Each with its own seed: shared starts could make the halves agree on what is left open.
        signals = [solve(half, self._seed + index) for index, half in enumerate(halves, 1)]
        squares = half_set_variance(signal, signals, any_hand=record.is_of_images)
        if not record.is_of_images:
            squares += gram_misfit(signal, distribution, self._moments.estimates())
        errors = np.sqrt(squares) / (np.linalg.norm(signal) + 1e-100)
        return 0 * errors if record.is_exact and np.linalg.norm(errors) < _ROUNDING else errors

    def _half_sets(self) -> list[SecondMomentSource]:
        moments, record = self.moments, self._moments.record
        if record.is_exact:
            return [moments, moments]  # Other starts still show what the moments leave open.
        if not record.has_half_sets and self._moments.estimates().noise.any():
            record = with_drawn_half_sets(self._moments, np.random.default_rng(self._seed))
            moments = SecondMomentSource._of(record)
        if len(moments.core.halves) < 2 or not record.sums.counts.all():
            return []
        return [moments.half(0), moments.half(1)]

    @cached_property
    def _warning(self) -> str:
        error = np.linalg.norm(self._core_errors)
        if error <= DOUBTFUL_ERROR:
            return ""
        cause = ""
        if not self._moments.record.is_of_images:
            with single_threaded_blas():
                cause = self.core.rank_warning(self._whitened, self._solution.signal)
        if np.isnan(error):
            return cause
        return f"The expected error of this map is {error:.0%}. " + (
            cause
            or "Too few particles, too little signal or near-uniform orientations can cause this."
        )


def coefficients_in(basis: FourierBessel, coef: Any, class_name: str) -> np.ndarray:
    """`(count,)` what the `estimate_coef` of a user's class returned, in whatever basis."""
    call = f"{class_name}.estimate_coef"
    if not is_coef(coef):
        raise InputError(f"{call} must return a Coef, not {type(coef).__name__}")
    if coef.asnumpy().size != coef.basis.count or coef.basis.sz != (basis.size,) * 3:
        raise InputError(f"{call} must return one 3-D map of side {basis.size}")
    if getattr(getattr(coef.basis, "core", None), "signature", None) == basis.signature:
        return coef.asnumpy().ravel()
    return basis.expand(coef.evaluate().asnumpy().reshape(1, *coef.basis.sz))[0]
