"""Real Clebsch-Gordan coupling: (D_a x ⊗ D_b y)_c = D_c (x ⊗ y)_c."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import wigners
from scipy import sparse

from aspire_orbit.so3.harmonics import real_from_complex


@cache
def clebsch_gordan(a: int, b: int, c: int) -> np.ndarray:
    """`(2c + 1, 2a + 1, 2b + 1)`. Over all `c` from `|a - b|` to `a + b` it is orthogonal."""
    tensor = wigners.clebsch_gordan_array(a, b, c) @ real_from_complex(c).T
    tensor = real_from_complex(b).conj() @ tensor
    tensor = np.tensordot(real_from_complex(a).conj(), tensor, 1)
    # The change of basis leaves it real for even a + b + c and imaginary for odd.
    real = tensor.imag if (a + b + c) % 2 else tensor.real
    return np.ascontiguousarray(np.where(abs(real) < 1e-14, 0, real).transpose(2, 0, 1))


def couple(first: np.ndarray, second: np.ndarray, c: int) -> np.ndarray:
    """`(2c + 1, R, R')`: (X_a ⊗ X_b)_c for every pair of shells of two bands."""
    return first.T @ clebsch_gordan(len(first) // 2, len(second) // 2, c) @ second


class Coupling:
    """Takes a symmetric `(H R, H R)` matrix to its parts in each band `c ≤ 2 L`, and back.

    The coupled form is `(rows, R, R)`, with rows in the order (c, m, pair of bands a ≤ b).
    """

    def __init__(self, ell_max: int) -> None:
        pairs = [(a, b) for b in range(ell_max + 1) for a in range(b + 1)]
        self.harmonics = (ell_max + 1) ** 2
        self.pairs = [
            [(a, b) for a, b in pairs if b - a <= c <= a + b] for c in range(2 * ell_max + 1)
        ]
        sizes = [(2 * c + 1) * len(present) for c, present in enumerate(self.pairs)]
        self._starts = np.r_[0, np.cumsum(sizes)]
        self.bands = np.concatenate(
            [np.tile(present, (2 * c + 1, 1)) for c, present in enumerate(self.pairs)]
        ).T
        """`(2, rows)`: the bands `a` and `b` of each coupled row."""

        entries, left, right = [], [], []
        column = 0
        for a, b in pairs:
            m_a, m_b = np.indices((2 * a + 1, 2 * b + 1)).reshape(2, -1)
            left.append(a**2 + m_a)
            right.append(b**2 + m_b)
            for c in range(b - a, a + b + 1):
                tensor = clebsch_gordan(a, b, c).reshape(2 * c + 1, -1)
                m, product = np.nonzero(tensor)
                row = self._starts[c] + m * len(self.pairs[c]) + self.pairs[c].index((a, b))
                entries.append((tensor[m, product], row, column + product))
            column += len(m_a)
        self._left, self._right = np.concatenate(left), np.concatenate(right)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)))
        self._forward = {np.dtype(kind): matrix.astype(kind) for kind in "fd"}
        self._back = {kind: forward.T.tocsr() for kind, forward in self._forward.items()}

    def couple(self, matrix: np.ndarray) -> np.ndarray:
        shells = len(matrix) // self.harmonics
        blocks = matrix.reshape(self.harmonics, shells, self.harmonics, shells)
        return self._apply(self._forward, blocks[self._left, :, self._right])

    def square(self, signal: np.ndarray) -> np.ndarray:
        """`couple` of the outer product of a `(H, R)` signal with itself."""
        products = np.einsum("ks,kt->kst", signal[self._left], signal[self._right])
        return self._apply(self._forward, products)

    def adjoint(self, coupled: np.ndarray) -> np.ndarray:
        """The adjoint of `couple`: a matrix whose blocks below the diagonal are zero."""
        shells = coupled.shape[-1]
        blocks = np.zeros((self.harmonics, shells, self.harmonics, shells), coupled.dtype)
        blocks[self._left, :, self._right] = self._apply(self._back, coupled)
        return blocks.reshape(self.harmonics * shells, -1)

    def average(self, products: np.ndarray, distribution: Sequence[np.ndarray]) -> np.ndarray:
        """The second moment, `(H R, H R)`, from `square(signal)` and P_c for all c ≤ 2 L."""
        coupled = np.empty_like(products)
        parts = zip(distribution, self.parts(products), self.parts(coupled), strict=True)
        for matrix, part, out in parts:
            np.matmul(matrix.astype(part.dtype), part, out=out)
        coupled[np.equal(*self.bands)] /= 2
        upper = self.adjoint(coupled)
        return upper + upper.T

    def square_gradient(self, signal: np.ndarray, coupled: np.ndarray) -> np.ndarray:
        """The gradient in `signal` of the inner product of `coupled` with `square(signal)`."""
        matrix, flat = self.adjoint(coupled), signal.ravel()
        return (matrix @ flat + flat @ matrix).reshape(signal.shape)

    def parts(self, coupled: np.ndarray) -> list[np.ndarray]:
        """For each `c`, a `(2c + 1, pairs R²)` view on which `D_c` acts from the left."""
        return [
            coupled[start:stop].reshape(2 * c + 1, -1)
            for c, (start, stop) in enumerate(zip(self._starts, self._starts[1:], strict=False))
        ]

    def block(self, coupled: np.ndarray, a: int, b: int, c: int) -> np.ndarray:
        """`(2c + 1, R, R)`: the view of bands `a ≤ b` coupled to `c`."""
        first = self._starts[c] + self.pairs[c].index((a, b))
        return coupled[first : self._starts[c + 1] : len(self.pairs[c])]

    @staticmethod
    def _apply(matrices: dict[np.dtype, sparse.csr_array], rows: np.ndarray) -> np.ndarray:
        return (matrices[rows.dtype] @ rows.reshape(len(rows), -1)).reshape(rows.shape)


@cache
def coupling_for(ell_max: int) -> Coupling:
    return Coupling(ell_max)
