"""All that the releases promised. Each `surface.json` was read off a release's code and results."""

import inspect
import json
import re
import subprocess
import sys
from functools import cache
from operator import attrgetter
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from aspire.abinitio import Orient3D
from aspire.basis import Coef
from aspire.utils import Rotation
from aspire.volume import Volume
from molecules import molecule

import aspire_orbit as orbit

FIRST, SECOND = RELEASES = [
    json.loads((Path(__file__).with_name(folder) / "surface.json").read_text())
    for folder in ("files", "files_8332308")
]


def promised(part):
    return sorted({pair for release in RELEASES for pair in release[part].items()})


def written(parameter):
    if parameter.kind == parameter.VAR_KEYWORD:
        return f"**{parameter.name}"
    default = parameter.default
    text = default.__name__ if inspect.isclass(default) else repr(default).replace(" ", "")
    return parameter.name + ("" if default is parameter.empty else f"={text}")


@cache
def help_of(command):
    words = [sys.executable, "-P", "-m", "aspire_orbit", command, "--help"]
    return subprocess.check_output(words, encoding="utf-8", errors="replace")


def missing_keys(summary, paths):
    missing = []
    for path in paths:
        entry = summary
        try:
            for key in path.split("."):
                entry = entry[int(key) if key.isdigit() else key]
        except (LookupError, TypeError):
            missing.append(path)
    return missing


def test_names():
    for release in RELEASES:
        assert set(release["names"].split()) <= {n for n in orbit.__all__ if hasattr(orbit, n)}
    assert issubclass(orbit.InputError, ValueError)
    assert issubclass(orbit.OrbitWarning, Warning)
    assert issubclass(orbit.OrbitOrient3D, Orient3D)


@pytest.mark.parametrize(("name", "released"), promised("calls"))
def test_arguments_keep_their_names_places_and_defaults(name, released):
    parameters = inspect.signature(attrgetter(name)(orbit)).parameters.values()
    now = {written(each): each for each in parameters if each.name != "self"}
    positional = [text for text in released.split() if not text.startswith("*")]
    assert [t for t, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD][
        : len(positional)
    ] == positional
    arguments = {re.sub(r"^\*(?=\w)", "", text) for text in released.split()}
    assert arguments <= set(now)
    assert all("=" in text or "**" in text for text in set(now) - arguments)


@pytest.mark.parametrize(("command", "flags"), promised("flags"))
def test_flags(command, flags):
    # An option's line opens with its spellings; others may be named in its description.
    openings = re.findall(r"^  (-[\w-]+(?:(?:,| /) -[\w-]+)*)", help_of(command), re.MULTILINE)
    now = re.findall(r"-[\w-]+", " ".join(openings))
    assert {flag for flag in flags.split() if flag.startswith("-")} <= set(now)


def test_a_result_its_files_and_its_summary(boxes_run):
    result, folder = boxes_run
    assert set(FIRST["outputs"].split()) <= {path.name for path in folder.iterdir()}
    rows = starfile.read(folder / "particles.star")["particles"]
    assert set(FIRST["columns"].split()) <= set(rows.columns)
    summary = json.loads((folder / "summary.json").read_text())
    assert not missing_keys(summary, FIRST["summary"])
    assert result.reliable is result.summary["reliable"] is summary["reliable"] is True
    assert (result.volume.shape, result.half_maps.shape) == ((1, 16, 16, 16), (2, 16, 16, 16))
    assert isinstance(result.moments, orbit.SecondMomentSource)
    assert isinstance(result.distribution, orbit.OrientationDistribution)
    assert isinstance(result.refiner, orbit.PoseRefiner)


@pytest.mark.parametrize(("kind", "n"), [("boxes", 40), ("images", 200), ("stacks", 40)])
def test_the_files_columns_and_summary_of_each_kind_of_input(kind, n, request):
    (result, folder), released = request.getfixturevalue(f"{kind}_run"), SECOND["runs"][kind]
    assert set(released["outputs"].split()) <= {path.name for path in folder.iterdir()}
    for place, columns in released["columns"].items():
        name, block = place.split(" ")
        assert set(columns.split()) <= set(starfile.read(folder / name, always_dict=True)[block])
    summary = json.loads((folder / "summary.json").read_text())
    not_taken = {"seconds.moments"} if kind == "images" else set()
    assert not missing_keys(summary, set(SECOND["summary"]) - not_taken)
    assert (summary["input_kind"], summary["reliable"]) == (kind, True)
    rows = starfile.read(folder / "particles.star")["particles"]
    assert summary["n_particles"] == len(rows) == pytest.approx(n, rel=0.05)
    np.testing.assert_allclose(result.particles["rlnAngleTilt"], rows["rlnAngleTilt"], atol=0.01)
    np.testing.assert_array_equal(result.class_maps.asnumpy(), result.volume.asnumpy())
    np.testing.assert_array_equal(result.volume.asnumpy()[0], mrcfile.read(folder / "map.mrc"))


def test_the_alternating_scheme():
    path = Path(__file__).with_name("files_8332308") / "moments_images.npz"
    solver = orbit.AlternatingReconstructor(orbit.SecondMomentSource.load(path), starts=1)
    assert (type(solver.estimate()), type(solver.estimate_coef())) == (Volume, Coef)
    assert (solver.estimate().shape, solver.distribution.n) == ((1, 16, 16, 16), 200)
    assert solver.distribution.is_in_plane_uniform


def test_sources(star, tmp_path):
    simulation = orbit.VolumeSimulation(molecule(16), 40, noise_variance=2, pixel_size=12)
    assert (simulation.noise_variance, simulation.shifts.shape) == (2, (40, 3))
    assert isinstance(simulation.rotations, Rotation)
    array = orbit.ArrayVolumeSource(simulation.volumes[:])
    for number, source in enumerate([simulation, array, orbit.SubtomogramSource(star)]):
        assert (source.n, source.L, source.dtype, source.pixel_size) == (40, 16, np.float32, 12)
        assert source.downsample(12)[:3].volumes[:].shape == (3, 12, 12, 12)
        source[:2].save(tmp_path / f"{number}.star")
        assert len(orbit.SubtomogramSource(tmp_path / f"{number}.star")) == 2


def test_the_steps_in_coefficient_space(tmp_path):
    basis = orbit.SteerableFBBasis3D(16, 3, 3)
    assert (basis.shells, basis.diameter, basis.count, len(basis.k_max)) == (3, 16, 48, 4)
    assert (len(basis.r0), len(basis.norms())) == (4, 4 * 3)
    coef = basis.expand(Volume(molecule(16)))
    simulation = orbit.VolumeSimulation(coef, 300, paper_snr=30)
    assert isinstance(basis.rotate(coef, simulation[:1].rotations), Coef)
    moments = orbit.SecondMomentSource.from_coef(simulation.coefs(), bispectrum=True)
    moments.save(tmp_path / "moments.npz")
    assert (moments.n, moments.half(1).n, moments.basis.count) == (300, 150, 48)
    for name in ("MomentFit", "FrequencyMarching", "Bispectrum"):
        solver = getattr(orbit, f"{name}Reconstructor")(moments)
        assert (type(solver.estimate()), type(solver.estimate_coef())) == (Volume, Coef)
        systems = {"signal"} if name == "Bispectrum" else {"signal", "distribution"}
        assert set(solver.condition_numbers) == systems
        assert solver.distribution[1].shape == (3, 3)
    distribution = orbit.OrientationDistribution.from_rotations(simulation.rotations, 3)
    distribution.save(tmp_path / "distribution.npz")
    assert (distribution.n, len(distribution)) == (300, 4)
    assert not distribution.is_in_plane_uniform
    spun = orbit.VolumeSimulation(coef, 300, "inplane", paper_snr=30).rotations
    assert orbit.OrientationDistribution.from_rotations(spun, 3).is_in_plane_uniform


def test_poses_and_a_comparison(star):
    source = orbit.SubtomogramSource(star)
    moments = orbit.SecondMomentSource(source, orbit.SteerableFBBasis3D(16, 3, 3), threads=1)
    refiner = orbit.PoseRefiner(source, moments, threads=1)
    assert (refiner.src, refiner.moments) == (source, moments)
    assert (len(refiner.rotations), refiner.shifts.shape) == (40, (40, 3))
    assert (refiner.confidence.shape, len(refiner.half_maps)) == ((40,), 2)
    score = orbit.compare(refiner.estimate(), molecule(16))
    assert (score.aligned.shape, len(score.fsc)) == ((16, 16, 16), 9)
    assert score.correlation > 0.95
    assert score.relative_error < 0.3
    assert score.mirror_correlation is None
    mirrored = orbit.compare(molecule(16)[::-1], molecule(16))
    assert mirrored.correlation < 0.98 < mirrored.mirror_correlation
