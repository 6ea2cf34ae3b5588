import numpy as np
import pytest
from molecules import random_rotations

from aspire_orbit.so3.apparent_symmetry import apparent_group
from aspire_orbit.so3.symmetry import point_group, symmetrise
from aspire_orbit.so3.view_grid import (
    BandLayout,
    Templates,
    asymmetric_unit_grid,
    spin_waves,
    turn_back,
    turn_to_views,
    view_grid,
)
from aspire_orbit.so3.wigner import rotate_bands, wigner_matrices

GRID, LAYOUT = view_grid(16), BandLayout({0: 3, 1: 3, 2: 2, 3: 2, 4: 1})


def templates(signal):
    return Templates(LAYOUT, turn_to_views(GRID, LAYOUT, signal))


def test_scores_are_inner_products_with_the_turned_signal():
    signal, data = np.random.default_rng(0).standard_normal((2, LAYOUT.count))
    series = templates(signal).spin_series(data[LAYOUT.by_order, None].astype("f"))
    turned = LAYOUT.join(rotate_bands(LAYOUT.split(signal[:, None]), GRID.rotations))
    np.testing.assert_allclose((spin_waves(GRID, 4) @ series).ravel(), data @ turned, atol=1e-4)


def test_turning_back_is_the_adjoint_of_turning():
    rng = np.random.default_rng(1)
    signal, by_view = rng.normal(size=LAYOUT.count), rng.normal(size=(GRID.views, LAYOUT.count))
    series = templates(signal).spin_series(by_view.T.astype("f"))
    unspun = np.einsum("vtv,t->", series, [1, *[1, 0] * 4])
    assert turn_back(GRID, LAYOUT, by_view) @ signal == pytest.approx(unspun, rel=1e-4)


def test_the_nodes_are_spread_evenly():
    assert GRID.weights.sum() == pytest.approx(1, abs=1e-5)
    for matrices in wigner_matrices(3, GRID.rotations)[1:]:
        assert abs(np.tensordot(GRID.weights, matrices, 1)).max() < 0.01


@pytest.mark.parametrize("name", ["C2", "C7", "D2", "D5", "T", "O", "I"])
def test_the_mates_of_an_asymmetric_unit_cover_the_sphere_as_the_full_grid_does(name):
    group, full = point_group(name), view_grid(32)
    unit, directions = asymmetric_unit_grid(32, group), random_rotations(3000)[:, 2]
    mates = (unit.view_rotations[:, None] @ group).reshape(-1, 3, 3)
    ours, usual = (
        np.arccos((directions @ views[:, 2].T).max(1)) for views in (mates, full.view_rotations)
    )
    assert ours.mean() < 1.1 * usual.mean()
    assert ours.max() < 1.25 * usual.max()
    assert unit.views <= full.views / len(group) + 3


@pytest.mark.parametrize("name", ["C2", "C7", "D2", "D5", "T", "O", "I"])
def test_an_asymmetric_unit_integrates_invariant_functions(name):
    group = point_group(name)
    unit = asymmetric_unit_grid(32, group)
    assert unit.weights.sum() == pytest.approx(1, abs=1e-5)
    pairs = zip(wigner_matrices(6, unit.rotations), wigner_matrices(6, group), strict=True)
    for matrices, members in [*pairs][1:]:
        assert abs(np.tensordot(unit.weights, matrices, 1) @ members.mean(0)).max() < 0.03


@pytest.mark.parametrize("name", ["C1", "C2", "C5", "D2", "D3", "D7", "T", "O", "I"])
def test_the_group_of_a_signal_is_named_in_any_frame(name):
    rng = np.random.default_rng(2)
    bands = symmetrise([rng.normal(size=(2 * b + 1, 6)) for b in range(13)], point_group(name))
    turned = rotate_bands([band[..., None] for band in bands], GRID.rotations[[77]])
    found = apparent_group([band[..., 0] for band in turned], 0.85)
    assert (found and found[0]) == (None if name == "C1" else name)
