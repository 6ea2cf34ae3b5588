"""Whatever ASPIRE has done to its images, c y is c² times the spectrum of the projection."""

import pickle

import numpy as np
import pytest
from aspire.image import Image
from aspire.operators import CTFFilter, FunctionFilter
from aspire.source import ArrayImageSource, RelionSource
from micrographs import simulate_images

from aspire_orbit import InputError, SubtomogramSource, reconstruct
from aspire_orbit.source import images as adapter
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.images import AspireImages, as_source
from aspire_orbit.source.tilts import half_disc, image_spectra

COLOUR = FunctionFilter(lambda x, y: 1 + x**2 + y**2)
STEPS = {
    "as it is": lambda src: src,
    "flipped": lambda src: src.phase_flip(),
    "cached": lambda src: src.cache(),
    "flipped and cached": lambda src: src.phase_flip().cache(),
    "flipped and sliced": lambda src: src.phase_flip()[: src.n],
    "inverted": lambda src: src.invert_contrast(),
    "whitened": lambda src: src.whiten(COLOUR),
    "downsampled": lambda src: src.downsample(20),
    "downsampled and flipped": lambda src: src.downsample(20).phase_flip(),
    "flipped, cached, downsampled": lambda src: src.phase_flip().cache().downsample(20),
    "all": lambda src: src.phase_flip().downsample(21).whiten(COLOUR).cache(),
}


def agreement(source, simulation):
    products, squares, _ = read_images(source)
    clean = image_spectra(simulation.projections[:].asnumpy()).T
    expected = squares * clean[:, : len(half_disc(source.L / 2))]
    return np.vdot(products, expected).real / np.linalg.norm(products) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def simulation():
    return simulate_images(32, 40)


@pytest.mark.parametrize("step", STEPS)
def test_the_filters_are_those_of_the_images(simulation, step):
    assert agreement(AspireImages(STEPS[step](simulation)), simulation) > 0.9999


@pytest.mark.parametrize(("size", "filters"), [(25, None), (24, [])])
def test_odd_sides_and_no_filters(size, filters):
    simulation = simulate_images(size, 20, filters=filters)
    assert agreement(AspireImages(simulation), simulation) > 0.9999


@pytest.mark.parametrize("is_flipped", [False, True])
def test_a_cached_flip_is_found_in_noise(is_flipped):
    noisy = simulate_images(32, 80, snr=0.1, shift=1)
    ours = AspireImages((noisy.phase_flip() if is_flipped else noisy).cache())
    np.testing.assert_allclose(read_images(ours)[0], read_images(AspireImages(noisy))[0], atol=1e-3)


def test_our_reader_and_aspires_agree_on_a_star_file(simulation, tmp_path):
    simulation.save(tmp_path / "particles.star")
    ours = SubtomogramSource(tmp_path / "particles.star")
    products, squares, _ = read_images(ours)
    theirs = read_images(AspireImages(RelionSource(str(tmp_path / "particles.star"))))
    np.testing.assert_allclose(theirs[0], products, atol=2e-3 * abs(products).max())
    np.testing.assert_allclose(theirs[1], squares, atol=2e-3)
    np.testing.assert_allclose(products[7], ours.tilt_spectra(7).products[:, 0], atol=1e-3)


def test_a_processed_star_file(tmp_path):
    simulation = simulate_images(32, 20, filters=[CTFFilter(300, 3e4, 2e4)])
    simulation.save(tmp_path / "particles.star")
    cached = RelionSource(str(tmp_path / "particles.star")).phase_flip().downsample(24).cache()
    assert agreement(AspireImages(cached), simulation) > 0.9999


def test_a_slice_travels_with_its_own_images_only(simulation, monkeypatch):
    monkeypatch.setattr(adapter, "_MOST_BYTES_IN_MEMORY", 0)
    source = AspireImages(simulation)
    sent = pickle.dumps(source[[9, 3]])
    assert len(sent) < len(pickle.dumps(source)) / 5 and b"aspire.source" not in sent
    np.testing.assert_array_equal(
        read_images(pickle.loads(sent))[0], read_images(source)[0][[9, 3]]
    )


def test_an_array_with_filters(simulation):
    array = ArrayImageSource(simulation.images[:])
    array.unique_filters, array.filter_indices = (
        simulation.unique_filters,
        simulation.filter_indices,
    )
    assert agreement(AspireImages(array.phase_flip()), simulation) > 0.9999


def test_poses_are_not_read(simulation):
    images = Image(simulation.projections[:].asnumpy(), pixel_size=5)
    posed = AspireImages(ArrayImageSource(images, angles=simulation.angles))
    assert posed.facts.rotations is None and not posed.facts.shifts.any()
    assert posed.identity() == AspireImages(ArrayImageSource(images)).identity()


def test_bad_input(simulation):
    pixels = simulation.images[:].asnumpy().copy()
    pixels[4, 3, 3] = np.nan
    broken = ArrayImageSource(pixels, pixel_size=5)
    with pytest.raises(InputError, match=r"image 5.*NaN"):
        reconstruct(broken)
    assert [*read_images(AspireImages(broken, skip_bad=True))[2]] == [4]
    with pytest.raises(InputError, match="already has a pixel size"):
        reconstruct(simulation, pixel_size=3)
    with pytest.raises(InputError, match="must be a source"):
        as_source(pixels)
