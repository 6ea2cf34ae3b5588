import inspect

import numpy as np
import pytest

from aspire_orbit import ArrayVolumeSource, InputError, SubtomogramSource, VolumeSimulation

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
