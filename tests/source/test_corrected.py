"""A corrected source is the source of the right list, to us, to ASPIRE and to RELION."""

import pickle
import shutil
import subprocess
from pathlib import PurePath

import mrcfile
import numpy as np
import pytest
import starfile
from micrographs import simulate_images

from aspire_orbit import SubtomogramSource, storage
from aspire_orbit.report.handover import Handover
from aspire_orbit.report.written_list import WrittenList
from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.posed_images import posed_images
from aspire_orbit.storage.lists.correction import Correction

COUNT = 120
EVERY, SOME = np.arange(COUNT), np.arange(0, COUNT, 2)
MENDING = [(EVERY, Correction(defocus_factor=0.25)), (SOME, Correction(inverts=True))]


def open_list(folder, name, images, defocus_factor=1):
    """The images' own list, with other pixels and defoci."""
    tables = starfile.read(folder / "right.star")
    mrcfile.write(folder / f"{name}.mrcs", images.astype("f4"))
    tables["particles"]["rlnImageName"] = [f"{i + 1}@{name}.mrcs" for i in EVERY]
    tables["particles"][["rlnDefocusU", "rlnDefocusV"]] *= defocus_factor
    starfile.write(tables, folder / f"{name}.star")
    return SubtomogramSource(folder / f"{name}.star")


@pytest.fixture(scope="module")
def lists(tmp_path_factory):
    """The right list, one with a wrong defocus and two contrasts, and one that hides a flip."""
    folder, images = tmp_path_factory.mktemp("lists"), simulate_images(20, COUNT, pixel_size=6)
    images.save(folder / "right.star")
    pixels = images.images[:].asnumpy().copy()
    right = SubtomogramSource(folder / "right.star")
    waves = np.stack(np.meshgrid(np.fft.rfftfreq(20, 6), np.fft.fftfreq(20, 6)), -1).reshape(-1, 2)
    signs = np.sign([tilt_transfer(right.particles.read_tilts(i), waves) for i in EVERY])
    spectra = np.fft.rfft2(pixels) * signs.reshape(COUNT, 20, -1)
    flipped = open_list(folder, "flipped", np.fft.irfft2(spectra))
    pixels[SOME] *= -1
    return right, open_list(folder, "wrong", pixels, 4), flipped


def poses_of(source):
    facts = source.facts
    return storage.FoundPoses(EVERY, facts.rotations, facts.shifts, source.halves, np.ones(COUNT))


def assert_alike(first, second):
    np.testing.assert_allclose(first, second, atol=1e-4 * abs(second).max())


def test_it_reads_as_the_right_list(lists):
    right, wrong, _ = lists
    before = wrong.fingerprint(), read_images(wrong)[0]
    mended = pickle.loads(pickle.dumps(wrong.corrected(MENDING)))
    assert_alike(read_images(mended)[0], read_images(right)[0])
    assert_alike(mended[2:4].tilt_spectra(0).products, right.tilt_spectra(2).products)
    assert mended.extent().diameter == pytest.approx(right.extent().diameter)
    assert wrong.fingerprint() == before[0] != mended.fingerprint()
    assert_alike(read_images(wrong)[0], before[1])
    assert right.corrected([(EVERY, Correction(inverts=True))]).contrast == -right.contrast


def test_only_the_premultiplied_group_is_spared_its_ctf(lists):
    right = lists[0][:8]
    mixed = right.corrected([([1], Correction(premultiplied=True))])
    (listed, squares), products = read_images(right)[:2], read_images(mixed)[0]
    assert_alike(abs(products[0]), abs(listed[0]))
    assert_alike(abs(products[1]) * np.sqrt(squares[1]), abs(listed[1]))
    assert_alike(mixed.tilt_spectra(1).products[:, 0], products[1])


def test_aspire_gets_the_stored_images_and_the_corrected_filters(lists):
    right, wrong, _ = lists
    ours, theirs = (
        posed_images(source, poses_of(right), "C1", False)
        for source in (wrong.corrected(MENDING), right)
    )
    assert_alike(ours.images[:2].asnumpy(), theirs.images[:2].asnumpy() * [[[-1]], [[1]]])
    assert_alike(
        ours.im_backward(ours.images[:4], 0).asnumpy(),
        theirs.im_backward(theirs.images[:4], 0).asnumpy(),
    )
    assert_alike(ours.get_metadata("_rlnDefocusU"), theirs.get_metadata("_rlnDefocusU"))
    assert ours.get_metadata("_rlnCtfScalefactor")[:2].tolist() == [-1, 1]


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="needs RELION")
def test_relion_makes_the_right_map_with_the_reports_command(lists, tmp_path):
    def average(source, name):
        (folder := tmp_path / name).mkdir()
        storage.write_results(source.particles, folder, poses_of(source), {}, folder)
        written = WrittenList.of(source.particles, False)
        script = Handover(PurePath(folder), written, "C1", 80, 20, 1).relion()[1].script
        subprocess.run(["sh", "-ec", script], check=True, capture_output=True)
        return storage.read_map(folder / "next/average.mrc")[0].ravel()

    right, wrong, flipped = lists
    unflipping = [(EVERY, Correction(phase_flipped=True))]
    sources = right, wrong.corrected(MENDING), flipped.corrected(unflipping), flipped
    maps = [average(source, str(number)) for number, source in enumerate(sources)]
    _, mended, told, untold = np.corrcoef(maps)[0]
    assert min(mended, told) > 0.999 > 0.99 > untold
