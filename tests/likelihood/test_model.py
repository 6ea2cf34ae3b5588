"""A change of resolution only pads or cuts the maps."""

from dataclasses import replace

import numpy as np
import pytest
from likelihood_cases import boxes_case


@pytest.fixture(scope="module")
def model():
    """Of two classes, with coefficients that all differ."""
    one = boxes_case().model
    two = one.joined(one)
    return replace(two, maps=np.random.default_rng(0).normal(size=two.maps.shape))


@pytest.mark.parametrize("fewer", [1, 3])
def test_cutting_keeps_the_first_radial_functions_of_each_band(model, fewer):
    cut = model.at(model.basis.resolution - fewer)
    assert cut.basis.resolution == model.basis.resolution - fewer
    assert cut.maps.shape[1] == cut.basis.layout.count < model.basis.layout.count
    for fine, coarse in zip(model.maps, cut.maps, strict=True):
        whole = model.basis.layout.split(fine)
        for band, kept in enumerate(cut.basis.layout.split(coarse)):
            np.testing.assert_array_equal(kept, whole[band][:, : kept.shape[1]])
    np.testing.assert_array_equal(cut.fractions, model.fractions)
    assert (cut.symmetries, cut.shift_sigma) == (model.symmetries, model.shift_sigma)


def test_padding_adds_zeros_and_leaves_the_volume_as_it_is(model):
    cut = model.at(model.basis.resolution - 2)
    padded = cut.at(model.basis.resolution)
    assert padded.basis == model.basis
    assert np.count_nonzero(padded.maps) == cut.maps.size
    np.testing.assert_array_equal(padded.maps, model.maps * (padded.maps != 0))
    np.testing.assert_array_equal(model.basis.converted(padded.maps[1], cut.basis), cut.maps[1])
    coarse, fine = (each.basis.grid_at_limit.volume_of(each.maps[0]) for each in (cut, padded))
    assert np.linalg.norm(fine - coarse) < 1e-4 * np.linalg.norm(coarse)


def test_no_model_goes_past_the_shells_that_were_read(model):
    same = model.at(model.basis.limit + 5)
    assert same.basis == model.basis
    np.testing.assert_array_equal(same.maps, model.maps)
