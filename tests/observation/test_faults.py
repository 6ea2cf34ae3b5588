"""Boxes that are not what their list or the options say."""

import numpy as np
import pytest
from molecules import molecule
from scipy import fft

from aspire_orbit import ArrayVolumeSource, VolumeSimulation
from aspire_orbit.basis.crop import Crop
from aspire_orbit.basis.grids import filter_boxes, soft_ball, voxel_radii, wave_numbers
from aspire_orbit.observation.measurement import Measurement
from aspire_orbit.observation.survey import survey
from aspire_orbit.observation.tilt_range import contradiction
from aspire_orbit.observation.transfer_form import Form
from aspire_orbit.workers import Workers

SIZE, N = 24, 96
CTFS = np.sin(0.4 + np.multiply.outer([70, 85, 100], (wave_numbers(SIZE) / SIZE) ** 2), dtype="f")
FORMS = {"signed": CTFS, "unsigned": abs(CTFS), "squared": CTFS**2}
NOISE = np.random.default_rng(0).standard_normal((N, SIZE, SIZE, SIZE), np.float32)


class WithVolumes(ArrayVolumeSource):
    has_transfer = True

    def __init__(self, boxes, volumes, layout, premultiplied=False):
        super().__init__(boxes)
        self.volume_list, self.transfer_layout = [*volumes], layout
        self.premultiplied = premultiplied

    def transfer(self, position):
        return self.volume_list[self.rows[position] % 3]


@pytest.fixture(scope="module")
def clean():
    return VolumeSimulation(molecule(SIZE), N, shift=0.5).read()[0]


def measure(source, tilt_range=None):
    source = ArrayVolumeSource(source) if isinstance(source, np.ndarray) else source
    return survey(source, Crop(SIZE, SIZE, SIZE), SIZE, None, tilt_range, False, Workers())


def filtered(boxes, transfers):
    return filter_boxes(boxes, transfers[np.arange(N) % 3])


def assert_carries(source, expected):
    measurement = measure(source)
    stored = Measurement.from_arrays({k: np.array(v) for k, v in measurement.to_arrays().items()})
    used = stored.scaled(source.transfer(0), source) * stored.transfer_scale
    assert abs(used - expected[0])[wave_numbers(SIZE) < 0.45 * SIZE].mean() < 0.02
    return measurement


@pytest.mark.parametrize("layout", ["cube", "half"])
@pytest.mark.parametrize("stored", FORMS)
@pytest.mark.parametrize("carried", FORMS)
def test_the_boxes_decide_the_form_of_their_ctf(clean, carried, stored, layout):
    boxes = filtered(clean, FORMS[carried])
    source = WithVolumes(boxes + boxes.std() * NOISE, FORMS[stored], layout)
    usual = "unsigned" if (stored, layout) == ("signed", "half") else stored
    assert (assert_carries(source, FORMS[carried]).form is None) == (carried == usual)


@pytest.mark.parametrize("stored", FORMS)
def test_premultiplied_boxes_carry_the_square(clean, stored):
    boxes = filtered(clean, CTFS**2) + 5 * clean.std() * filtered(NOISE, CTFS)
    measurement = assert_carries(WithVolumes(boxes, FORMS[stored], "cube", True), CTFS**2)
    assert measurement.form == (Form(False, 2) if stored == "unsigned" else None)


@pytest.mark.parametrize("mask", [1, soft_ball(SIZE, 11, 3), 0.5 + soft_ball(SIZE, 18, 15)])
@pytest.mark.parametrize(("layout", "usual"), [("cube", CTFS), ("half", abs(CTFS))])
def test_noise_alone_overrules_nothing(layout, usual, mask):
    assert assert_carries(WithVolumes(NOISE * mask, CTFS, layout), usual).form is None


@pytest.mark.parametrize(
    ("true", "given", "axes", "words"),
    [
        ((-50, 50), (-50, 50), (0, 1, 3, 2), "about the x axis"),
        ((-40, 40), (-60, 60), (0, 1, 2, 3), "from -40° to 40°"),
        ((-40, 70), (-70, 40), (0, 1, 2, 3), "from -40° to 70°"),
        ((-60, 60), (-1.05, 1.05), (0, 1, 2, 3), "not radians"),
        (None, (-50, 50), (0, 1, 2, 3), "none was used"),
    ],
)
def test_a_tilt_range_that_the_boxes_contradict_gives_way(true, given, axes, words):
    simulation = VolumeSimulation(
        molecule(SIZE), 60, "gaussian:0.3", voxel_snr=0.3, tilt_range=true
    )
    boxes = simulation.read()[0].transpose(axes)
    measurement = measure(boxes, given)
    assert words in contradiction(measurement.overruled_range, measurement.wedge)
    np.testing.assert_array_equal(measurement.transfer, measure(boxes).transfer)


@pytest.mark.parametrize("filling", [0, 1])
def test_a_right_tilt_range_stands_even_if_noise_fills_the_wedge(filling):
    boxes = VolumeSimulation(molecule(SIZE), N, tilt_range=(-57, 60)).read()[0]
    measurement = measure(boxes + 2 * filling * boxes.std() * NOISE, (-60, 60))
    assert (measurement.transfer_origin, measurement.overruled_range) == ("tilt range", None)


def test_noise_of_sums_of_circle_masked_images():
    rng, boxes = np.random.default_rng(0), np.zeros((40, 32, 32, 32), np.float32)
    z, x = np.indices((32, 32)) - 16
    for angle in np.radians(np.arange(-60, 61, 6)):
        images = rng.standard_normal((40, 32, 32), np.float32) * soft_ball(32, 16, 5)[16]
        across = x * np.cos(angle) + z * np.sin(angle)
        fine = 8 * fft.irfft(fft.rfft(images), 256)
        smeared = fine[..., np.rint(8 * (across + 16)).astype(int) % 256] * (abs(across) < 16)
        boxes += smeared.swapaxes(1, 2)
    measurement = survey(
        ArrayVolumeSource(boxes), Crop(32, 32, 32), 32, None, None, False, Workers()
    )
    inside = boxes[:, voxel_radii(32) < 10].var()
    assert measurement.noise_variance == pytest.approx(inside, rel=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_copies_of_noise_have_no_contrast(sign):
    assert not measure(sign * np.repeat(NOISE[:8], 24, axis=0)).is_dark


def test_padding_changes_neither_noise_nor_contrast(clean):
    boxes = clean + 4 * clean.std() * NOISE + 5
    whole = measure(boxes)
    boxes[::2, :7] = 0
    padded = measure(boxes)
    assert (whole.has_padding, padded.has_padding, padded.is_dark) == (False, True, False)
    assert padded.intensity.spread == pytest.approx(whole.intensity.spread, rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_membrane_does_not_decide_the_contrast(clean, sign):
    sheet = 1.5 * clean.max() * np.exp(-(((np.arange(SIZE) - 2) / 2) ** 2))[:, None, None]
    assert measure(sign * (clean + sheet + 4 * clean.std() * NOISE)).is_dark == (sign < 0)
