"""The linear systems that frequency marching solves, band by band."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem:
    """`matrix @ solution ≈ rhs`. Each column is one of the paper's systems; all share a matrix."""

    matrix: np.ndarray
    """`(equations, 2 band + 1)`."""
    rhs: np.ndarray
    """`(equations, columns)`."""
    solution: np.ndarray
    """`(2 band + 1, columns)`."""

    @classmethod
    def least_squares(cls, matrix: np.ndarray, rhs: np.ndarray) -> "LinearSystem":
        return cls(matrix, rhs, np.linalg.lstsq(matrix, rhs)[0])

    @cached_property
    def residual(self) -> float:
        """‖matrix @ solution - rhs‖ / ‖rhs‖."""
        misfit = np.linalg.norm(self.matrix @ self.solution - self.rhs)
        return float(misfit / (np.linalg.norm(self.rhs) or 1))

    @cached_property
    def condition_number(self) -> float:
        """The largest singular value of `matrix` over the smallest."""
        equations, unknowns = self.matrix.shape
        return float(np.linalg.cond(self.matrix)) if equations >= unknowns else np.inf

    def __repr__(self) -> str:
        equations, unknowns = self.matrix.shape
        return (
            f"<LinearSystem {equations} x {unknowns}, {self.rhs.shape[1]} right-hand sides, "
            f"condition number {self.condition_number:.3g}, residual {self.residual:.2g}>"
        )


@dataclass(frozen=True, eq=False)
class Step:
    """The two systems of one band, in the frame and the units of the map."""

    band: int
    signal: LinearSystem | None
    """Its solution is the band's coefficients, a column for each shell.

    None for a band that is given, and for band 1, which comes from its Gram matrix.
    """
    distribution: LinearSystem
    """Its solution is the transpose of P_l, the mean of the Wigner matrix."""
