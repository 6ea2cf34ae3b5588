"""The junk class, on low bands that are drawn at random."""

import numpy as np
import pytest
from likelihood_cases import boxes_case

from aspire_orbit.likelihood.junk import JunkClass


def test_junk_is_the_loud_picks_and_not_the_empty_ones():
    shapes, rng = boxes_case().expectation.low_band_shapes, np.random.default_rng(0)
    features = rng.normal(size=(300, shapes.prod(1).sum()))
    features[:30] *= 1.6
    junk = JunkClass.fitted(shapes, features, np.where(np.arange(300) < 100, -8.0, 8.0))
    as_junk = junk.log_likelihood(features)
    assert junk.contaminant_fraction == pytest.approx(0.3, abs=0.05)
    assert as_junk[:30].min() > 3 > as_junk[30:].max()
    assert np.median(as_junk[30:]) == pytest.approx(np.log(1 - junk.contaminant_fraction), abs=0.01)
