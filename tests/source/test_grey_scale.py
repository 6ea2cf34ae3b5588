"""Nothing that is measured depends on the grey scale, even where its square leaves float32."""

import mrcfile
import numpy as np
import pytest
from click.testing import CliRunner

from aspire_orbit import ArrayVolumeSource, SubtomogramSource
from aspire_orbit.commands import main
from aspire_orbit.observation.samples import of_images, of_tilts

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:mrcfile", "ignore::RuntimeWarning:numpy"
)
BOXES = np.random.default_rng(0).standard_normal((24, 16, 16, 16))
BOXES[:, 6:10, 6:10, 6:10] += 3
GREY_SCALES = [(1e-25, 0), (1e20, 0), (1, 1e4)]  # A factor, and an offset in standard deviations.


def on_scale(values, factor, offset):
    return ((values + offset * values.std(dtype=float)) * factor).astype(np.float32)


def measured(source, observe):
    values = np.concatenate([batch.values.ravel() for batch in observe(source, np.ones(9), 6)])
    return source.extent().diameter, values


def assert_alike(first, second):
    assert first[0] == pytest.approx(second[0], rel=0.01)
    np.testing.assert_allclose(first[1], second[1], atol=0.02 * second[1].std())


@pytest.mark.parametrize("scale", GREY_SCALES)
def test_boxes(scale):
    usual, other = (ArrayVolumeSource(on_scale(BOXES, *s), 4.0).extent() for s in ((1, 0), scale))
    assert vars(other) == pytest.approx(vars(usual), rel=0.01)


@pytest.mark.parametrize("scale", GREY_SCALES)
def test_images(tmp_path, scale):
    def source(name, scale):
        mrcfile.write(tmp_path / name, on_scale(BOXES[:, 8], *scale), voxel_size=4)
        return measured(SubtomogramSource(tmp_path / name), of_images)

    assert_alike(source("other.mrcs", scale), source("usual.mrcs", (1, 0)))


def test_tilt_stacks(tmp_path):
    options = "--stacks -n 6 --box 16 --pixel-size 12"
    assert (
        CliRunner().invoke(main, ["simulate", "-o", str(tmp_path), *options.split()]).exit_code == 0
    )
    stacks = {path: mrcfile.read(path).astype(float) for path in tmp_path.rglob("*.mrcs")}
    usual = SubtomogramSource(tmp_path / "optimisation_set.star")
    expected = measured(usual, of_tilts)
    for scale in GREY_SCALES:
        for path, stack in stacks.items():
            mrcfile.write(path, on_scale(stack, *scale), overwrite=True, voxel_size=12)
        other = SubtomogramSource(tmp_path / "optimisation_set.star")
        assert_alike(measured(other, of_tilts), expected)
        assert other.defocus_hand.score == pytest.approx(usual.defocus_hand.score, abs=0.1)
