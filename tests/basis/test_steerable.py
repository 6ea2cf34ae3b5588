import numpy as np
import pytest
from aspire.basis import Coef, FBBasis3D
from aspire.utils import Rotation
from aspire.volume import Volume
from molecules import molecule, random_rotations

from aspire_orbit import InputError, SteerableFBBasis3D
from aspire_orbit.basis.crop import resample


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("size", [12, 13])
@pytest.mark.parametrize("shells", [None, 3])
def test_agrees_with_fbbasis3d(size, shells):
    ours, theirs = SteerableFBBasis3D(size, 5, shells, np.float64), FBBasis3D(size, 5, np.float64)
    kept = theirs.indices()["ks"] < (shells or size)
    volumes = Volume(noise(2, size, size, size), pixel_size=3)
    coef = ours.evaluate_t(volumes)
    # ASPIRE rounds its coordinates to five decimals.
    np.testing.assert_allclose(
        coef.asnumpy(), theirs.evaluate_t(volumes).asnumpy()[:, kept], atol=5e-4
    )
    full = np.zeros((2, theirs.count))
    full[:, kept] = coef.asnumpy()
    np.testing.assert_allclose(
        coef.evaluate().asnumpy(), Coef(theirs, full).evaluate().asnumpy(), atol=5e-4
    )
    assert coef.evaluate().pixel_size == 3
    for name, values in ours.indices().items():
        np.testing.assert_array_equal(values, theirs.indices()[name][kept])


@pytest.mark.parametrize("size", [24, 25])
def test_rotating_coefficients_is_rotating_voxels(size):
    basis, rotation = SteerableFBBasis3D(size, 6, 5), Rotation(random_rotations(1).astype("f"))
    coef = basis.expand(Volume(molecule(size)))
    theirs = coef.evaluate().rotate(rotation).asnumpy()
    assert abs(coef.rotate(rotation).evaluate().asnumpy() - theirs).max() < 0.02 * theirs.max()


@pytest.mark.parametrize(("size", "diameter"), [(16, None), (40, 25), (96, None), (128, 60)])
def test_expand_undoes_evaluate(size, diameter):
    basis = SteerableFBBasis3D(size, 4, 4, diameter=diameter)
    coef = Coef(basis, noise(basis.count), dtype=np.float32)
    np.testing.assert_allclose(basis.expand(coef.evaluate()).asnumpy(), coef.asnumpy(), atol=1e-4)


def test_a_large_box_is_cropped_to_the_same_coefficients():
    small = molecule(32)
    expected = SteerableFBBasis3D(32, 6, 6).expand(small).asnumpy()
    large = SteerableFBBasis3D(128, 6, 6).expand(resample(small[None], 128)).asnumpy() / 4**1.5
    padded = SteerableFBBasis3D(80, 6, 6, diameter=32).expand(np.pad(small, 24)).asnumpy()
    for found in (large, padded):
        assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "settings", [{"size": (8, 8, 9)}, {"size": 16, "shells": 0}, {"size": 16, "diameter": 17}]
)
def test_refuses_what_cannot_be(settings):
    with pytest.raises(InputError):
        SteerableFBBasis3D(**settings)
