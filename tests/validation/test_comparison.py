import numpy as np
import pytest
from aspire.basis import Coef, FBBasis3D
from molecules import molecule
from scipy.spatial.transform import Rotation

from aspire_orbit import InputError, SteerableFBBasis3D, compare

TURN = Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()


@pytest.fixture(scope="module")
def truth():
    return SteerableFBBasis3D(16, 4, 3, np.float64).expand(molecule(16))


def test_a_rotated_copy_scores_zero_and_its_mirror_image_does_not(truth):
    turned = truth.basis.rotate(truth, TURN)
    for reference in (truth, truth.evaluate()):
        found = compare(turned, reference)
        assert found.relative_error < 1e-10 and found.correlation > 0.99999
        np.testing.assert_allclose(found.rotation.matrices[0], TURN.T, atol=1e-10)
    assert compare(turned.evaluate(), truth).relative_error < 1e-10
    signs = (-1.0) ** truth.basis.indices()["ells"]
    mirrored = compare(Coef(truth.basis, turned.asnumpy() * signs), truth)
    assert mirrored.relative_error > 0.1 and mirrored.mirror_correlation > 0.99999
    assert "mirror" in repr(mirrored)


def test_coefficients_are_scored_as_in_the_paper_with_no_scale(truth):
    found = compare(Coef(truth.basis, 1.1 * truth.asnumpy()), truth)
    np.testing.assert_allclose([found.relative_error, *found.band_errors], 0.1)


def test_aspires_basis_and_a_smaller_one_share_their_functions():
    ours, theirs = SteerableFBBasis3D(8, 2, dtype=np.float64), FBBasis3D(8, 2, dtype=np.float64)
    values = np.random.default_rng(0).normal(size=ours.count)
    turned = ours.rotate(Coef(ours, values), TURN)
    assert compare(turned, Coef(theirs, values)).relative_error < 1e-10
    smaller, kept = SteerableFBBasis3D(8, 2, 2, np.float64), ours.indices()["ks"] < 2
    lost = np.linalg.norm(values[~kept]) / np.linalg.norm(values)
    assert compare(Coef(smaller, values[kept]), turned).relative_error == pytest.approx(lost)


@pytest.mark.parametrize("wrong", [None, 3, {}, [[1], [1, 2]], np.ones((8, 8))])
def test_a_wrong_argument_is_named(truth, wrong):
    with pytest.raises(InputError, match="`volume`"):
        compare(wrong, truth)
    with pytest.raises(InputError, match="`reference`"):
        compare(truth, wrong)
