"""Large boxes and optics groups of several sizes give what boxes of one small size give."""

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from click.testing import CliRunner
from scipy import fft
from slipped_lists import PIXEL, SIZE, session

from aspire_orbit import InputError, SubtomogramSource, check, reconstruct, storage
from aspire_orbit.commands import main
from aspire_orbit.storage.star.poses import relion_angles_deg
from aspire_orbit.storage.volumes.maps import write_images

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
QUICK = {"poses": "keep", "ell_max": 2, "shells": 3, "diameter": 130.0, "threads": 1}


def enlarged(values, size, dimensions=2):
    """By padding the spectrum, which is not how the package does it."""
    axes, old = tuple(range(-dimensions, 0)), values.shape[-1]
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(values, axes), axes=axes, norm="forward"), axes)
    widths = [(0, 0)] * (values.ndim - dimensions) + [((size - old) // 2,) * 2] * dimensions
    padded = fft.ifftshift(np.pad(spectrum, widths), axes)
    return fft.fftshift(fft.ifftn(padded, axes=axes, norm="forward").real, axes).astype("f4")


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    data, folder = session(each=20), tmp_path_factory.mktemp("small")
    data.rows[ANGLES] = relion_angles_deg(data.rotations)
    data.images = np.roll(data.images, -2, 2)
    data.rows["rlnOriginXAngst"] = 2 * PIXEL
    return data, reconstruct(data.save(folder), **QUICK)


def test_large_images_are_cropped_and_the_results_are_on_their_grid(small, tmp_path):
    data, binned = small
    large = session(each=20)
    noise = 3 * np.random.default_rng(0).standard_normal((120, 3 * SIZE, 3 * SIZE), "f4")
    is_new = np.maximum(abs(fft.fftfreq(3 * SIZE))[:, None], fft.rfftfreq(3 * SIZE)) > 0.51 / 3
    large.rows = data.rows
    large.images = enlarged(data.images, 3 * SIZE) + fft.irfft2(fft.rfft2(noise) * is_new)
    large.optics = large.optics.assign(rlnImageSize=3 * SIZE, rlnImagePixelSize=PIXEL / 3)
    path = large.save(tmp_path)
    arguments = f"moments {path} -o {tmp_path}/m.npz --ell-max 2 --shells 3 --diameter 130"
    assert CliRunner().invoke(main, arguments.split()).exit_code == 0
    result = reconstruct(path, tmp_path / "out", moments=tmp_path / "m.npz", **QUICK)

    summary = result.summary
    assert (summary["box_size"], summary["working_box_size"], len(summary["fsc"])) == (144, 64, 73)
    assert {len(curve) for curve in summary["classes"][0]["fsc_curves"].values()} == {73}
    assert "64 pixels of 2.625 Å" in summary["notes"][-1]
    written, pixel_size = storage.read_map(tmp_path / "out/map.mrc")
    assert pixel_size == pytest.approx(PIXEL / 3, rel=1e-5) == result.volume.pixel_size
    np.testing.assert_allclose(result.volume.asnumpy()[0], written, atol=1e-4 * written.max())
    expected = binned.volume.asnumpy()[0]
    assert correlation(written[::3, ::3, ::3], expected) > 0.97
    # A ray now crosses three times as many voxels.
    assert 3 * written[::3, ::3, ::3].std() == pytest.approx(expected.std(), rel=0.2)
    np.testing.assert_allclose(result.refiner.shifts[:, 0], 6, atol=1e-3)
    np.testing.assert_allclose(result.particles.rlnOriginXAngst, 2 * PIXEL, atol=1e-3)
    optics = starfile.read(tmp_path / "out/particles.star")["optics"]
    assert (optics.rlnImageSize[0], result.oriented_source.L) == (144, 144)
    mask = mrcfile.read(tmp_path / "out/mask.mrc")
    assert (mask.min(), mask.max()) == (0, 1)

    large.optics["rlnImagePixelSize"] /= 1.5
    assert "about 1.17 Å" in check(large.save(tmp_path)).faults[0]


@pytest.mark.parametrize("has_optics", [True, False])
def test_images_of_two_sizes_keep_their_groups_and_units(small, tmp_path, has_optics):
    data, whole = small
    write_images(tmp_path / "a.mrcs", enlarged(data.images[:60], 2 * SIZE), PIXEL / 2)
    write_images(tmp_path / "b.mrcs", data.images[60:], PIXEL)
    names = [f"{i + 1}@{name}.mrcs" for name in "ab" for i in range(60)]
    rows = data.rows.assign(rlnImageName=names, rlnOpticsGroup=np.repeat([1, 2], 60))
    rows["rlnOriginX"] = rows.pop("rlnOriginXAngst") / np.repeat([PIXEL / 2, PIXEL], 60)
    fine = data.optics.assign(rlnImageSize=2 * SIZE, rlnImagePixelSize=PIXEL / 2)
    optics = pd.concat([fine, data.optics.assign(rlnOpticsGroup=2)])
    rows = rows[::-1] if has_optics else rows
    flat = rows.merge(optics).drop(columns=["rlnOpticsGroup", "rlnImageSize"])
    starfile.write(
        {"optics": optics, "particles": rows} if has_optics else flat, tmp_path / "p.star"
    )
    with pytest.raises(InputError, match="several pixel sizes"):
        SubtomogramSource(tmp_path / "p.star", pixel_size=2)

    result = reconstruct(tmp_path / "p.star", tmp_path / "out", **QUICK)
    written = mrcfile.read(tmp_path / "out/map.mrc")
    assert correlation(written[::2, ::2, ::2], whole.volume.asnumpy()) > 0.99
    np.testing.assert_allclose(result.particles.rlnOriginXAngst, 2 * PIXEL, atol=1e-3)
    again = SubtomogramSource(tmp_path / "out/particles.star").particles
    assert again.stored.of(0) == again.input_grid()
    is_fine = [path.endswith("a.mrcs") for path in again.images.paths]
    np.testing.assert_array_equal(again.stored.pixel_sizes, np.where(is_fine, PIXEL / 2, PIXEL))


def test_boxes_of_two_sizes_are_read_with_their_ctfs_on_the_grid_that_both_fill(tmp_path):
    box = np.random.default_rng(0).normal(size=(17, 17, 17)).astype("f4")
    box = enlarged(np.pad(box, (1, 0)), 18, 3)
    stored = [np.pad(box, 2, "wrap"), enlarged(box, 36, 3)]
    for name, values, pixel_size in zip("ab", stored, (4, 2), strict=True):
        storage.write_map(tmp_path / f"{name}.mrc", values, pixel_size)
        waves = fft.fftshift(fft.fftfreq(len(values), pixel_size))
        storage.write_map(tmp_path / f"{name}_ctf.mrc", 0 * values + abs(waves), pixel_size)
    optics = {"rlnOpticsGroup": [1, 2], "rlnImagePixelSize": [4, 2], "rlnImageSize": [22, 36]}
    rows = {
        "rlnImageName": ["a.mrc", "b.mrc"],
        "rlnCtfImage": ["a_ctf.mrc", "b_ctf.mrc"],
        "rlnOpticsGroup": [1, 2],
    }
    starfile.write(
        {"optics": pd.DataFrame(optics), "particles": pd.DataFrame(rows)}, tmp_path / "p.star"
    )
    source = SubtomogramSource(tmp_path / "p.star")
    assert (source.L, source.pixel_size) == (18, 4)
    first, second = source.boxes_or_error()
    np.testing.assert_allclose(first, box, atol=1e-5)
    assert correlation(second, box) > 0.9  # Nyquist's planes are dropped.
    for position in (0, 1):
        np.testing.assert_allclose(source.transfer(position)[3, 2], fft.rfftfreq(18, 4), atol=1e-6)


def test_tilt_stacks_of_two_sizes_are_read_alike(tmp_path):
    options = f"simulate -o {tmp_path} --stacks -n 6 --box 20 --pixel-size 8"
    assert CliRunner().invoke(main, options.split()).exit_code == 0
    before = SubtomogramSource(tmp_path / "optimisation_set.star")
    spectra = [before.tilt_spectra(position) for position in range(6)]
    tables = starfile.read(tmp_path / "particles.star")
    first = tables["optics"]
    second = first.assign(rlnOpticsGroup=2, rlnImageSize=30, rlnImagePixelSize=16 / 3)
    tables["optics"] = pd.concat([first, second])
    tables["particles"].loc[3:, "rlnOpticsGroup"] = 2
    for path in before.particles.stacks.paths[3:]:
        write_images(path, enlarged(mrcfile.read(path).astype("f4"), 30), 16 / 3)
    starfile.write(tables, tmp_path / "particles.star")
    after = SubtomogramSource(tmp_path / "optimisation_set.star")
    for position, expected in enumerate(spectra):
        found = after.tilt_spectra(position).products
        np.testing.assert_allclose(found, expected.products, atol=1e-4 * abs(found).max())
