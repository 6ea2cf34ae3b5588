"""What one pass adds up."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.moments.bispectrum import bispectrum_sums


@dataclass
class Sums:
    """float64 sums of coefficients and their products. The first axis is the half set."""

    counts: np.ndarray
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    """`bispectrum_sums`; empty unless they were asked for."""
    outliers: int = 0
    skipped: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, coefficients: np.ndarray, halves: np.ndarray, basis: FourierBessel, third: bool
    ) -> "Sums":
        """Of an `(n, count)` stack, given the half set of each row."""
        count = coefficients.shape[1]
        first, second = np.empty((2, count)), np.empty((2, count, count))
        invariants = []
        for half in (0, 1):
            rows = coefficients[halves == half]
            if third:
                invariants.append(bispectrum_sums(np.moveaxis(basis.pad(rows.T), -1, 0).copy()))
            rows = rows.astype(float, copy=False)
            rows.sum(0, out=first[half])
            np.matmul(rows.T, rows, out=second[half])
        return cls(np.bincount(halves, minlength=2), first, second, np.array(invariants))

    def add(self, other: "Sums") -> None:
        self.counts += other.counts
        self.first += other.first
        self.second += other.second
        self.third += other.third
        self.outliers += other.outliers
        self.skipped += other.skipped

    def variances(self) -> np.ndarray:
        """Of each coefficient, over both halves."""
        n = self.counts.sum()
        return (np.einsum("hii->i", self.second) - self.first.sum(0) ** 2 / n) / max(n - 1, 1)

    def to_arrays(self) -> dict[str, Any]:
        """For a file. The second moment is symmetric, so only its lower triangle is kept."""
        lower = np.tri(self.first.shape[1], dtype=bool)
        return {
            "counts": self.counts,
            "first": self.first,
            "second": np.array([matrix[lower] for matrix in self.second]),
            "third": self.third,
            "outliers": self.outliers,
            "skipped": np.array(self.skipped, str),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Sums":
        """The inverse of `to_arrays`."""
        count = arrays["first"].shape[1]
        if arrays["second"].shape != (2, count * (count + 1) // 2):
            raise ValueError("its first and second moments differ in size")
        second, lower = np.empty((2, count, count)), np.tri(count, dtype=bool)
        for matrix, triangle in zip(second, arrays["second"], strict=True):
            matrix[lower] = matrix.T[lower] = triangle
        counts, first, third = (arrays[name].copy() for name in ("counts", "first", "third"))
        return cls(
            counts, first, second, third, int(arrays["outliers"]), arrays["skipped"].tolist()
        )
