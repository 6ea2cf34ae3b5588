"""The distribution's coefficients P_c, from equations P_c Z = M with unit noise.

Each row of P_c has a Gaussian prior whose variance is learned. Rows of orders ±m share it, so the
empty rows of an in-plane uniform distribution are found and shrunk without being asked for.
"""

from dataclasses import dataclass

import numpy as np

_LEARNING_STEPS = 8  # For the prior variances of P's rows, which need not be exact.


@dataclass(frozen=True)
class Equations:
    """The normal equations of P Z = M, in the eigenvectors `axes` of Z Zᵀ."""

    strengths: np.ndarray
    axes: np.ndarray
    projections: np.ndarray

    @classmethod
    def of(cls, products: np.ndarray, moment: np.ndarray) -> "Equations":
        strengths, axes = np.linalg.eigh((products @ products.T).astype(float))
        floor = 100 * np.finfo(products.dtype).eps * strengths[-1] + 1e-30
        return cls(strengths.clip(floor), axes, (moment @ products.T) @ axes)

    @property
    def condition_number(self) -> float:
        return float(np.sqrt(self.strengths[-1] / self.strengths[0]))

    def variances(self, prior: np.ndarray) -> np.ndarray:
        """Of each entry of `P @ axes`, given the prior variance of each row."""
        return 1 / (self.strengths + 1 / prior[:, None])

    def solve(self, prior: np.ndarray) -> np.ndarray:
        return (self.projections * self.variances(prior)) @ self.axes.T

    def learn_prior(self, n: int) -> np.ndarray:
        """The row variances under which the equations are likeliest."""
        prior = np.full(len(self.axes), 0.1 / len(self.axes))
        for _ in range(_LEARNING_STEPS):
            variances = self.variances(prior)
            prior = updated_prior(self.projections * variances, variances * self.strengths, n)
        return prior


def updated_prior(coefficients: np.ndarray, determined: np.ndarray, n: int) -> np.ndarray:
    """MacKay's step: the power of each row over the number of its entries that the data fix.

    It stays between what `n` uniform rotations give by chance and what a single rotation gives.
    """
    power, count = np.sum(coefficients**2, axis=1), determined.sum(1)
    # Each row borrows one entry's worth from the others.
    borrowed = power.sum() / (count.sum() + 1e-9)
    variance = (power + power[::-1] + borrowed) / (count + count[::-1] + 1)
    return variance.clip(1 / (n * len(power)), 1 / len(power))


def solve_distribution(products: np.ndarray, moment: np.ndarray, n: int) -> np.ndarray:
    equations = Equations.of(products, moment)
    return equations.solve(equations.learn_prior(n))
