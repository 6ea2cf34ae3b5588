"""A user's subclass of `Reconstructor` in `reconstruct` and `PoseRefiner`."""

import numpy as np
import pytest
from aspire.basis import Coef, FBBasis3D
from micrographs import simulate_images

from aspire_orbit import (
    InputError,
    MomentFitReconstructor,
    PoseRefiner,
    Reconstructor,
    SecondMomentSource,
    SteerableFBBasis3D,
    compare,
    reconstruct,
)
from aspire_orbit.abinitio.own_method import method_of


def returning(make, calls=None):
    class Mine(Reconstructor):
        def estimate_coef(self):
            if calls is not None:
                calls.append(self.moments.n)
            return make(self.moments)

    return Mine


def fitted(moments):
    return MomentFitReconstructor(moments).estimate_coef()


def test_it_is_called_once_and_its_start_is_named(tomo, tomo_run):
    calls, built_in = [], tomo_run[0]
    result = reconstruct(tomo[1], method=returning(fitted, calls), moments=built_in.moments)
    assert calls == [200]
    assert result.summary["method"] == result.summary["refinement"]["starts"][0]["start"] == "Mine"
    assert result.reliable and compare(result.volume, built_in.volume).correlation > 0.95


def test_the_refiner_calls_a_subclass_of_one_of_ours(tomo, tomo_run):
    class Refusing(MomentFitReconstructor):
        def estimate_coef(self):
            raise InputError("called")

    with pytest.raises(InputError, match="called"):
        PoseRefiner(tomo[0], tomo_run[0].moments, reconstructor=Refusing).estimate()


def test_without_poses_its_map_is_given_and_not_vouched_for(tomo_run):
    calls, moments = [], tomo_run[0].moments
    result = reconstruct(moments, method=returning(lambda m: m.first_moment, calls))
    assert sorted(calls) == [100, 100, 200]
    mean = moments.first_moment.evaluate().asnumpy()
    np.testing.assert_allclose(result.volume.asnumpy(), mean, atol=1e-4 * np.abs(mean).max())
    assert not result.reliable


def test_for_images_it_may_answer_in_a_basis_of_aspire():
    basis = FBBasis3D(16, 2)
    moments = SecondMomentSource(simulate_images(16, 32, snr=2), SteerableFBBasis3D(16, 3, 4))
    coef = Coef(basis, np.eye(basis.count, dtype=basis.dtype)[1])
    result = reconstruct(moments, method=returning(lambda _: coef))
    assert compare(result.volume, coef.evaluate()).correlation > 0.99


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: m.first_moment.asnumpy(), "must return a Coef"),
        (lambda m: Coef(m.basis, m.first_moment.asnumpy() * np.nan), "NaN"),
        (
            lambda m: Coef(
                other := SteerableFBBasis3D(20, 2, 3), np.full(other.count, np.nan, "f4")
            ),
            "NaN",
        ),
        (lambda m: Coef(m.basis, m.first_moment.asnumpy().repeat(2, 0)), "one 3-D map"),
    ],
)
def test_an_answer_that_is_no_map_is_refused(tomo_run, make, cause):
    moments = tomo_run[0].moments
    with pytest.raises(InputError, match=f"Mine.estimate_coef .*{cause}"):
        method_of(returning(make), moments).solve(moments.core, 0)
