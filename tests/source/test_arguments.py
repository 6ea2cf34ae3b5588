import inspect

import numpy as np
import pytest
from aspire.basis import Coef, FBBasis3D, FFBBasis3D

from aspire_orbit import ArrayVolumeSource, InputError, SubtomogramSource, VolumeSimulation, compare

BOXES = np.random.default_rng(0).normal(size=(3, 12, 12, 12))
SOURCE = ArrayVolumeSource(BOXES, 2.0)
VALID = [
    (VolumeSimulation, {"volume": BOXES[0], "n": 2}),
    (ArrayVolumeSource, {"volumes": BOXES}),
    (SubtomogramSource, {"path": "particles.star"}),
    (SOURCE.downsample, {"L": 4}),
    (SOURCE.sample, {"count": 2}),
    (SOURCE.save, {"path": "boxes.mrcs"}),
    (SOURCE.__getitem__, {"index": 0}),
]


@pytest.mark.parametrize(("call", "valid"), VALID)
def test_every_argument_of_a_wrong_type_is_named(call, valid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in inspect.signature(call).parameters:
        with pytest.raises(InputError, match=f"`{name}`"):
            call(**valid | {name: object()})


def test_sources_describe_themselves(tmp_path):
    assert repr(SOURCE[:2]) == "<ArrayVolumeSource: 2 boxes of side 12, 2 Å a voxel>"
    assert "noise variance 0.5" in repr(VolumeSimulation(BOXES[0], 2, noise_variance=0.5))
    SOURCE.save(tmp_path / "boxes.star")
    assert repr(SubtomogramSource(tmp_path / "boxes.star")).endswith("boxes.star>")


def test_a_simulation_takes_coefficients_in_aspires_own_basis():
    basis = FBBasis3D(12, 2)
    coef = Coef(basis, np.random.default_rng(0).normal(size=basis.count).astype(basis.dtype))
    copy = VolumeSimulation(coef, 1).coefs()
    assert compare(copy, coef).relative_error < 1e-5
    assert np.linalg.norm(copy.asnumpy() - coef.asnumpy()) > 1


def test_the_fast_basis_of_aspire_is_not_mistaken_for_it():
    basis = FFBBasis3D(12, 2)
    coef = Coef(basis, np.ones(basis.count, basis.dtype))
    for call in (VolumeSimulation, lambda each, _: compare(each, each)):
        with pytest.raises(InputError, match="not FFBBasis3D"):
            call(coef, 1)
