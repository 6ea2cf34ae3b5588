import numpy as np
import pytest
import starfile
from click.testing import CliRunner
from molecules import random_rotations

from aspire_orbit import SecondMomentSource, SubtomogramSource, check, reconstruct, storage
from aspire_orbit.basis.fourier_bessel import FourierBessel
from aspire_orbit.commands import main
from aspire_orbit.pipeline.notes import input_notes
from aspire_orbit.source.ctf import tilt_transfer
from aspire_orbit.storage.star.poses import euler_matrices, relion_angles_deg
from aspire_orbit.storage.volumes.maps import write_images

SIZE, N = 24, 40
ANGLES = [f"rlnAngle{name}" for name in ("Rot", "Tilt", "Psi")]
TURNS = [f"rlnTomoSubtomogram{name}" for name in ("Rot", "Tilt", "Psi")]
ORIGINS = [f"rlnOrigin{axis}Angst" for axis in "XYZ"]


def simulate(folder, *more):
    options = f"--stacks -n {N} --box {SIZE} --pixel-size 6 --shift 1 --rotations uniform"
    done = CliRunner().invoke(main, ["simulate", "-o", str(folder), *options.split(), *more])
    assert done.exit_code == 0, done.output
    return folder / "optimisation_set.star"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("stacks"), "--false-picks", "8")


def moments_of(source, **options):
    return SecondMomentSource(source, FourierBessel(SIZE, 3, 3), threads=1, **options)


@pytest.mark.parametrize("hand", [1, -1])
def test_the_transfer_function_is_relions(hand):
    rng = np.random.default_rng(0)
    limits = [(3e4, 4e4), (2e4, 3e4), (0, 3), (-900, 900), (0, 1.5), (0.5, 1), (0, 90), (0, 200)]
    columns = u, v, angle, depth, shift, scale, dose, b = [rng.uniform(*each, 5) for each in limits]
    tilts = storage.Tilts(None, None, *columns, 200.0, 2.7, 0.07, True, False)
    frequencies = rng.uniform(-0.1, 0.1, (300, 2))
    kx, ky = frequencies.T[..., None]
    k, wavelength = np.hypot(kx, ky), 0.0250794
    defocus = (u + v) / 2 + (u - v) / 2 * np.cos(2 * (np.arctan2(ky, kx) - angle)) + hand * depth
    phase = np.pi * wavelength * defocus * k**2 - np.pi * 2.7e7 * wavelength**3 * k**4 / 2
    weight = np.exp(-dose / (2 * (0.245 * k**-1.665 + 2.81)) - b * k**2 / 4)
    expected = scale * weight * np.sin(phase + np.arcsin(0.07) + shift)
    np.testing.assert_allclose(tilt_transfer(tilts, frequencies, hand), expected, atol=1e-3)


def test_the_truth_lists_only_the_true_particles(project):
    source, known = SubtomogramSource(project), SubtomogramSource(project.parent / "known.star")
    assert (source.kind, source.n, known.n) == ("stacks", N + 8, N)
    assert len(source.facts.tomogram_names) == 4
    assert source.defocus_hand.score > 3
    assert not source.particles.warnings


def test_a_wrong_defocus_hand_is_found_and_reported(project, tmp_path):
    table = starfile.read(project.parent / "tomograms.star")
    table["rlnTomoHand"] *= -1
    table["rlnTomoTiltSeriesStarFile"] = f"{project.parent}/" + table["rlnTomoTiltSeriesStarFile"]
    starfile.write({"global": table}, tmp_path / "wrong.star")
    source = SubtomogramSource(project, tomograms=tmp_path / "wrong.star")
    right = SubtomogramSource(project)
    np.testing.assert_allclose(source.tilt_spectra(3).squares, right.tilt_spectra(3).squares)
    (note,) = input_notes(source, moments_of(source[:8]).core.record, [], True)
    assert "rlnTomoHand) is wrong" in note and "hand used at extraction" in note


@pytest.mark.parametrize(("given", "is_wrong"), [(6, False), (3, True), (7, True), (12, True)])
def test_a_pixel_size_is_held_against_the_rings(project, given, is_wrong):
    faults = check(project, pixel_size=given).faults
    found = [float(text.split("about ")[1].split()[0]) for text in faults]
    assert found == pytest.approx([6] * is_wrong, rel=0.03)


def test_shards_merge_to_the_whole(project):
    source = SubtomogramSource(project)[:16]
    source.total_rows = 16
    merged = SecondMomentSource.merge([moments_of(source, shard=(i, 2)) for i in (2, 1)])
    whole = moments_of(source)
    assert merged.n == whole.n == 16
    expected = whole.second_moment
    np.testing.assert_allclose(merged.second_moment, expected, atol=1e-5 * abs(expected).max())


def test_hidden_frames_and_turned_frames_give_the_true_map_as_it_lies(tmp_path):
    simulate(tmp_path, "--snr", "30")
    blocks, rng = starfile.read(tmp_path / "known.star"), np.random.default_rng(0)
    rows, turns = blocks["particles"], random_rotations(N)
    rows[ANGLES] = relion_angles_deg(turns.mT @ euler_matrices(rows[ANGLES].to_numpy()))
    rows[ORIGINS] = np.einsum("nji,nj->ni", turns, rows[ORIGINS].to_numpy())
    rows[TURNS] = relion_angles_deg(turns)
    particles = storage.open_particles(tmp_path / "known.star")
    for index, name in enumerate(rows["rlnImageName"]):
        images = particles.read_tilts(index).images
        visible = rng.random(len(images)) < 0.7
        images[:, :, :5] *= index > 2  # Three lie at the edge of their tilts.
        write_images(name, images[visible], 6.0)
        rows.loc[index, "rlnTomoVisibleFrames"] = str(visible.astype(int).tolist()).replace(" ", "")
    starfile.write(blocks, tmp_path / "turned.star")
    result = reconstruct(tmp_path / "turned.star", poses="keep", ell_max=3, shells=3, threads=1)
    truth = storage.read_map(tmp_path / "truth.mrc")[0]
    assert np.corrcoef(result.maps[0, 0].ravel(), truth.ravel())[0, 1] > 0.95
    assert any(f"3 of the {N} particles are padded" in text for text in result.summary["warnings"])
