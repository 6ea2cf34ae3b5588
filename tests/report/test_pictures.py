"""The report's pictures show the map and the orientations the right way round."""

import numpy as np
import pytest
from molecules import blob, one_orientation
from scipy.spatial.transform import Rotation

from aspire_orbit.report.pictures import central_slices, transfer_slices, view_globe
from aspire_orbit.report.surface import Surface
from aspire_orbit.source.wedge import Wedge


def test_slices_and_surfaces_share_their_frames():
    volume = blob(32, (0.2, 0, 0)) + blob(32, (0, -0.25, 0)) + blob(32, (0, 0, 0.3))
    slices, surfaces = central_slices(volume), Surface.of(volume).views()[..., 3]

    def is_filled(picture, right, up):
        return picture[int((0.5 - up) * len(picture)), int((0.5 + right) * len(picture))] > 128

    for xy, xz, yz in (slices, surfaces):
        assert is_filled(xy, 0.2, 0) and is_filled(xy, 0, -0.25) and not is_filled(xy, 0, 0.25)
        assert is_filled(xz, 0.2, 0) and is_filled(xz, 0, 0.3) and not is_filled(xz, 0, -0.3)
        assert is_filled(yz, -0.25, 0) and is_filled(yz, 0, 0.3) and not is_filled(yz, 0.25, 0)


@pytest.mark.parametrize(("view", "viewer"), [(0, (0, 0, 1)), (1, (0, -1, 0)), (2, (1, 0, 0))])
def test_surfaces_are_seen_from_the_side_that_keeps_the_hand(view, viewer):
    right = np.array([(1, 0, 0), (1, 0, 0), (0, 1, 0)][view])
    near = 0.2 * np.array(viewer) + 0.2 * right
    picture = Surface.of(blob(32, near) + blob(32, -near)).views()[view][..., 2]
    left_half, right_half = np.hsplit(picture, 2)
    assert right_half.mean() > 1.2 * left_half.mean()  # What is farther away is darker.


def test_surfaces_are_lit_from_the_upper_left():
    for picture in Surface.of(blob(32)).views()[..., 2]:
        assert picture[:48, :48].sum() > 1.3 * picture[48:, 48:].sum()


def test_a_masked_map_fills_the_view_and_keeps_its_grey_scale():
    volume = 7 * blob(64) * (blob(64) > 0.02)
    surface = Surface.of(volume)
    assert np.mean(surface.density > 0.03) > 0.25 > 2 * np.mean(volume > 0.03 * 7)
    assert surface.peak == pytest.approx(7, rel=0.02)
    assert np.sum(volume[volume > surface.map_level] ** 2) / np.sum(volume**2) == pytest.approx(
        0.85, abs=0.02
    )


def test_the_globe_is_darkest_where_the_box_z_axis_lies():
    y_to_z = Rotation.from_euler("x", 90, degrees=True)
    picture = view_globe(one_orientation(y_to_z))[0].sum(-1)
    place = np.unravel_index(picture.argmin(), picture.shape) / np.array(picture.shape)
    np.testing.assert_allclose(place, (0.5, 0.75), atol=0.04)


def test_the_globe_shows_a_view_at_its_symmetry_mates_too():
    y_to_z = Rotation.from_euler("x", 90, degrees=True)
    alone, shared = (view_globe(one_orientation(y_to_z), name)[0].sum(-1) for name in ("C1", "C2"))
    assert alone[24, 24] > 2 * alone[24, 72]
    assert shared[24, 24] == pytest.approx(shared[24, 71], abs=3) and shared[24, 24] < 300


def test_an_uneven_wedge_leans_the_right_way():
    xz = transfer_slices(Wedge.from_tilt_range(-20, 70).transfer(16))[1]
    assert xz[0, -1] == xz[-1, 0] == 255
    assert xz[0, 0] == xz[-1, -1] == 0
