import numpy as np
import pytest
from aspire.noise import CustomNoiseAdder
from aspire.operators import FunctionFilter
from aspire.source import ArrayImageSource, Simulation
from click.testing import CliRunner
from micrographs import astigmatic_filters, simulate_images

from aspire_orbit import (
    InputError,
    MomentFitReconstructor,
    SecondMomentSource,
    SubtomogramSource,
    VolumeSimulation,
    reconstruct,
)
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.commands import main
from aspire_orbit.moments.image_estimates import projection_matrix
from aspire_orbit.moments.image_rows import ImageRows
from aspire_orbit.source.images import AspireImages

BASIS = FourierBessel(24, 4, 5)


def hartley(images, waves):
    size = images.shape[-1]
    spectra = np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho")
    values = spectra[:, waves[:, 1] % size, waves[:, 0] % size]
    return values.real - values.imag


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    path = tmp_path_factory.mktemp("images") / "particles.star"
    simulate_images(n=200, snr=1).save(path)
    return path


@pytest.mark.parametrize(("size", "diameter"), [(24, 24), (31, 20)])
def test_the_model_is_the_sum_along_z(size, diameter):
    basis = FourierBessel(size, 4, 4, np.float64, diameter)
    signal = np.random.default_rng(0).standard_normal(basis.present.shape)
    waves = ImageRows(basis).waves
    expected = hartley(basis.map_of(signal).sum(0)[None], waves)[0]
    assert error(np.tensordot(projection_matrix(basis, waves), signal), expected) < 0.02


def test_each_images_own_ctf_is_divided_out():
    """One view through several astigmatic CTFs has the moments of that view."""
    views = simulate_images(n=12)
    same = views.update(rotations=np.repeat(views.rotations[:1], 12, axis=0))
    moments = SecondMomentSource(same, BASIS, 0.0)
    view = hartley(same.projections[:1].asnumpy(), moments.waves)[0]
    assert error(moments.first_moment, view) < 1e-4
    assert error(moments.second_moment, np.outer(view, view)) < 1e-4


def test_coloured_noise_is_taken_out():
    clean = simulate_images(n=1500)
    level = 2 * clean.images[:50].asnumpy().var()
    colour = FunctionFilter(lambda x, y: level * (0.5 + np.exp(-(x**2 + y**2) / 2)))
    noisy = Simulation(
        vols=clean.vols,
        n=clean.n,
        angles=clean.angles,
        offsets=0,
        amplitudes=1,
        unique_filters=astigmatic_filters(),
        noise_adder=CustomNoiseAdder(colour),
    )
    source = AspireImages(noisy)
    found, biased = (SecondMomentSource(source, BASIS, variance) for variance in (None, 0.0))
    expected = SecondMomentSource(clean, BASIS, 0.0).second_moment
    precision = found.core.at_waves().precision
    left, whole = (precision @ np.diag(each.second_moment - expected) for each in (found, biased))
    assert abs(left) < 0.05 * whole
    assert found.core.record.has_signal()


def test_shards_add_up_and_the_file_keeps_all(star, tmp_path):
    source = SubtomogramSource(star)
    whole = SecondMomentSource(source, BASIS)
    for i in (1, 2, 3):
        SecondMomentSource(source, BASIS, shard=(i, 3)).save(tmp_path / f"{i}.npz")
    merged = SecondMomentSource.merge(sorted(tmp_path.iterdir()))
    assert (merged.n, merged.half(1).n, np.load(tmp_path / "1.npz")["format_version"]) == (
        200,
        100,
        2,
    )
    assert error(merged.half(1).second_moment, whole.half(1).second_moment) < 1e-5
    assert error(whole.half(0).second_moment, whole.half(1).second_moment) > 0.01


def test_boxes_keep_the_first_format_and_do_not_merge_with_images(star, tmp_path):
    volume = BASIS.map_of(np.ones(BASIS.present.shape))
    boxes = SecondMomentSource(VolumeSimulation(volume, 20, voxel_snr=1), BASIS)
    boxes.save(tmp_path / "boxes.npz")
    assert np.load(tmp_path / "boxes.npz")["format_version"] == 1 and boxes.waves is None
    with pytest.raises(InputError, match="images or boxes"):
        SecondMomentSource.merge([boxes, SecondMomentSource(SubtomogramSource(star), BASIS)])


def test_a_checkpoint_spares_the_pass(star, tmp_path, monkeypatch):
    source, file = SubtomogramSource(star), tmp_path / "checkpoint.npz"
    first = SecondMomentSource(source, BASIS, checkpoint=file)
    monkeypatch.setattr(ImageRows, "sums_of", lambda *_, **__: pytest.fail("read again"))
    again = SecondMomentSource(source, BASIS, checkpoint=file)
    np.testing.assert_array_equal(again.second_moment, first.second_moment)


def test_noise_has_no_signal_and_a_gold_bead_is_left_out():
    pixels = np.random.default_rng(0).normal(0, 3, (400, 24, 24)).astype("f4")
    pixels[5, 10:14, 10:14], pixels[6] = 300, 0
    moments = SecondMomentSource(ArrayImageSource(pixels, pixel_size=5), BASIS)
    assert (moments.n, moments.core.record.sums.outliers) == (398, 2)
    assert moments.noise_variance == pytest.approx(9, rel=0.05)
    assert not moments.core.record.has_signal()


def test_from_the_commands_to_a_map_that_is_not_reliable(star, tmp_path):
    file = tmp_path / "moments.npz"
    words = "moments", star, "-o", file, "--ell-max", 3, "--shells", 4, "--threads", 1
    done = CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    summary = reconstruct(file, tmp_path / "out", threads=1).summary
    assert (summary["method"], summary["reliable"]) == ("alternating", False)
    assert "do not fix a map" in (tmp_path / "out/report.html").read_text()


def test_what_needs_boxes_is_refused(star):
    with pytest.raises(InputError, match="AlternatingReconstructor"):
        MomentFitReconstructor(SecondMomentSource(SubtomogramSource(star), BASIS))
    for options in ({"method": "marching"}, {"method": "bispectrum"}, {"tilt_range": (-60, 60)}):
        with pytest.raises(InputError, match="single images"):
            reconstruct(star, **options)
