"""The operations on vectors, against NumPy's."""

import numba
import numpy as np
import pytest

from aspire_orbit.simd import LANES, aligned, largest, load, maximum, splat, store


@numba.njit
def operations(numbers, out):
    a, b = load(numbers, 1), load(numbers, LANES + 3)
    store(out, 0, a + b), store(out, LANES, a - b), store(out, 2 * LANES, a * b)
    store(out, 3 * LANES, maximum(a, b)), store(out, 4 * LANES, splat(largest(a)))
    a += b
    a *= splat(3)
    a -= b
    store(out, 5 * LANES, a)


@pytest.mark.parametrize("offset", [0, -10], ids=["mixed", "negative"])
def test_vectors_reckon_as_arrays_do(offset):
    numbers = np.random.default_rng(0).normal(offset, 1, 3 * LANES).astype("f")
    out = np.zeros((7, LANES), "f")
    operations(numbers, out.reshape(-1))
    a, b = numbers[1:][:LANES], numbers[LANES + 3 :][:LANES]
    expected = [a + b, a - b, a * b, np.maximum(a, b), 0 * a + a.max(), 3 * (a + b) - b, 0 * a]
    np.testing.assert_allclose(out, expected, rtol=1e-6, atol=1e-6)


def test_aligned_arrays_begin_at_a_whole_vector():
    for rows, array in enumerate([aligned((rows, 3), 2.5) for rows in range(1, 20)], 1):
        assert array.ctypes.data % (4 * LANES) == 0
        np.testing.assert_array_equal(array, np.full((rows, 3), 2.5, "f"), strict=True)
