import ducc0
import numpy as np
import pytest
from molecules import random_rotations, random_signal

from aspire_orbit.so3.bands import split_bands
from aspire_orbit.so3.coupling import clebsch_gordan, couple, coupling_for
from aspire_orbit.so3.wigner import mean_wigner_matrices, rotate, wigner_matrices


@pytest.mark.parametrize(("a", "b", "c"), [(1, 1, 1), (2, 3, 4), (3, 5, 4), (20, 32, 31)])
def test_coupling_commutes_with_rotation(a, b, c):
    bands = split_bands(random_signal(32, 2))
    d = [matrices[0] for matrices in wigner_matrices(32, random_rotations(1))]
    np.testing.assert_allclose(
        couple(d[a] @ bands[a], d[b] @ bands[b], c),
        np.tensordot(d[c], couple(bands[a], bands[b], c), 1),
        atol=1e-10,
    )


def test_coupling_is_orthogonal():
    matrix = np.concatenate([clebsch_gordan(3, 5, c) for c in range(2, 9)]).reshape(77, 77)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(77), atol=1e-12)


def test_zonal_entries_agree_with_ducc():
    lowest, symbols = ducc0.misc.wigner3j_int(7, 9, 0, 0)
    for c, symbol in enumerate(symbols, lowest):
        assert abs(clebsch_gordan(7, 9, c)[c, 7, 9]) == pytest.approx(
            abs(symbol) * (2 * c + 1) ** 0.5
        )


def test_second_moment_is_the_distribution_times_the_coupled_signal():
    signal, rotations, coupling = random_signal(4, 3), random_rotations(7), coupling_for(4)
    copies = np.array([rotate(signal, rotation).ravel() for rotation in rotations])
    moment = coupling.average(coupling.square(signal), mean_wigner_matrices(8, rotations))
    np.testing.assert_allclose(moment, copies.T @ copies / 7, atol=1e-11)
