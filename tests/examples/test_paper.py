"""The paper's experiments in `examples/paper`, at their tiny size."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from aspire.basis import Coef
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from aspire_orbit import SecondMomentSource, SteerableFBBasis3D
from aspire_orbit.moments.bispectrum import bispectrum_sums
from aspire_orbit.so3.sampling import sample_rotations
from aspire_orbit.so3.wigner import rotate
from aspire_orbit.source.phantom import phantom
from aspire_orbit.storage import write_map

EXAMPLE = Path(__file__).parents[2] / "examples" / "paper"
PLOTTED = ("reconstructions", "snr", "n", "eta", "tau", "scaling")


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    """The example importable, and a working folder for the logs that ASPIRE makes."""
    path = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        patch.syspath_prepend(EXAMPLE)
        yield path


@pytest.fixture(scope="module")
def output(folder):
    write_map(folder / "first.mrc", phantom(24), 1.0)
    write_map(folder / "second.mrc", phantom(24, seed=1), 1.0)
    result = run("first.mrc --trpv1-map second.mrc --l13-map first.mrc -o all")
    assert result.exit_code == 0, result.output
    return folder / "all"


def run(arguments):
    words = [*arguments.split(), "--tiny", "--threads", "1"]
    return CliRunner().invoke(import_module("run_all").main, words, catch_exceptions=False)


def figures(output, name):
    return json.loads((output / f"{name}.json").read_text())


def exact_moments(distribution, spins=1):
    """A random signal and its noiseless second and third moments, with even spins about z."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((36, 3))
    turns = Rotation.from_rotvec(np.outer(np.arange(spins), [0, 0, 2 * np.pi / spins])).as_matrix()
    rotations = sample_rotations(distribution, 40, rng)
    copies = np.array([rotate(truth, turn @ g) for g in rotations for turn in turns])
    flat = copies.reshape(len(copies), -1)
    return truth, flat.T @ flat / len(flat), bispectrum_sums(copies) / len(flat)


def only_given_bands(truth):
    return np.where(np.arange(len(truth))[:, None] < 4, truth, np.nan)


def as_moments(truth, second):
    """Algorithm 1 with known bands reads no first moment."""
    basis = SteerableFBBasis3D(20, 5, 3, np.float64)
    return SecondMomentSource.from_moments(truth.ravel(), second, basis, n=np.inf)


@pytest.mark.parametrize("order", ["march_second_moment", "march_signal_first"])
def test_algorithm_one_is_exact_from_the_exact_moment_and_two_bands(order):
    truth, second, _ = exact_moments("gaussian:1")
    moments = as_moments(truth, second)
    given = Coef(moments.basis, np.nan_to_num(only_given_bands(truth)).ravel())
    estimate, conditions = getattr(import_module("protocol"), order)(moments, given)
    np.testing.assert_allclose(estimate, truth, atol=1e-8)
    assert [*conditions["signal"]] == [2, 3, 4, 5] == [*conditions["distribution"]][1:]


def test_algorithm_one_is_singular_at_band_two_for_in_plane_uniform_rotations():
    truth, second, _ = exact_moments("gaussian:1", spins=11)
    moments = as_moments(truth, second)
    march = import_module("protocol").march_second_moment
    assert march(moments, Coef(moments.basis, truth.ravel()))[1]["signal"][2] > 1e10


def test_third_moment_marching_is_exact_from_the_exact_moment_and_two_bands():
    truth, _, third = exact_moments("uniform")
    estimate = import_module("third_moment").march_third_moment(third, only_given_bands(truth))
    np.testing.assert_allclose(estimate, truth, atol=1e-8)


def test_every_experiment_writes_its_files(output):
    names = (*PLOTTED, "conditions", "image_ranks", "images", "image_savings")
    expected = {f"{name}.{kind}" for name in names for kind in ("json", "md")}
    assert {path.name for path in output.iterdir()} == expected | {f"{x}.png" for x in PLOTTED}


def test_the_fit_recovers_every_map_with_nothing_given(output):
    results = figures(output, "reconstructions")
    assert [result["map"] for result in results.values()] == ["first", "second", "first", "first"]
    assert all(max(result["errors"]["fit"]) < 0.1 for result in results.values())


@pytest.mark.parametrize("sweep", ["snr", "n"])
def test_errors_fall_with_more_signal(output, sweep):
    poor, good = (point["errors"] for point in figures(output, sweep))
    assert len(poor) == 5
    assert all(np.mean(good[method]) < np.mean(poor[method]) / 2 for method in poor)


def test_uniform_rotations_defeat_the_second_moment_but_not_the_third(output):
    uniform = figures(output, "eta")[-1]["errors"]
    assert np.mean(uniform["second"]) > 3 * np.mean(uniform["third"])


def test_more_noise_needs_more_samples(output):
    for curve in figures(output, "scaling")["curves"].values():
        assert curve["n"][-1] > 2 * curve["n"][0]


def test_the_first_moment_of_images_cannot_give_the_map(output):
    for result in figures(output, "image_ranks"):
        assert result["printed"] < result["printed_generic"] < result["unknowns"]
    exact, noisy = (result["trials"][0] for result in figures(output, "images"))
    assert exact["from_truth"] < 1e-4 < noisy["from_truth"] and exact["printed"] > 0.1


def test_redrawing_needs_only_the_saved_figures(output):
    table = output / "conditions.md"
    before = table.read_text()
    table.unlink()
    assert run("-o all --redraw --only conditions").exit_code == 0
    assert table.read_text() == before
    assert "is missing" in run("-o empty --redraw").output


def test_the_default_map_is_the_download_cropped(monkeypatch, folder):
    volume = import_module("aspire.volume").Volume(np.pad(phantom(28), 6))
    monkeypatch.setattr("aspire.downloader.emdb_2660", lambda: volume)
    voxels = import_module("maps").download_ribosome(15).voxels
    write_map(folder / "tight.mrc", phantom(28), 1.0)
    expected = import_module("maps").load_map(folder / "tight.mrc", 15).voxels
    assert np.corrcoef(voxels.ravel(), expected.ravel())[0, 1] > 0.999


def test_a_failed_download_says_what_to_do(monkeypatch):
    def offline():
        raise ConnectionError("no route")

    monkeypatch.setattr("aspire.downloader.emdb_2660", offline)
    result = run("-o none")
    assert result.exit_code == 1
    assert "Give the path of a map" in result.output
