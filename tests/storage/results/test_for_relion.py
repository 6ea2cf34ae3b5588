"""What the written list must say differently from the input, for RELION to read it rightly."""

import gzip

import numpy as np
import pytest
import starfile
from storage import projects
from storage.small_files import loop, write_mrc

from aspire_orbit import storage


def rewritten(particles, folder, **poses):
    """The tables of the new list, and the warnings."""
    folder.mkdir()
    found = projects.found_poses(np.arange(particles.n), **poses)
    warnings = storage.write_results(particles, folder, found, {}, folder)
    return starfile.read(folder / "particles.star"), warnings


def test_warps_b_factors_get_relions_sign_and_read_back_the_same(tmp_path):
    series = storage.open_particles(projects.write_series(tmp_path, [(0, 10, 20), (5, 50, 9)]))
    for name in ("once", "twice"):
        rows = rewritten(series, tmp_path / name)[0]["particles"]
        assert rows.rlnCtfBfactor.tolist() == [0, 12, 24] * 2
        series = storage.open_particles(tmp_path / name / "particles.star")
        assert series.n == 2 and series.read_tilts(1).b_factor.tolist() == [0, 12, 24]


@pytest.mark.parametrize(("depth", "marks"), [(3, "[1,1,1]"), (2, "[0,1,1]")])
def test_a_stack_has_a_mark_for_each_slice(tmp_path, depth, marks):
    path = projects.write_stacks(tmp_path, particles={"TomoVisibleFrames": "[0,1,1]"}, depth=depth)
    rows = rewritten(storage.open_particles(path), tmp_path / "out")[0]["particles"]
    assert rows.rlnTomoVisibleFrames.tolist() == [marks] * 2


@pytest.mark.parametrize("keeps_frame", [True, False])
def test_a_list_without_optics_is_converted_as_relion_would(tmp_path, keeps_frame):
    write_mrc(tmp_path / "images.mrcs", projects.stack(0))
    columns = {"ImageName": [f"{i}@images.mrcs" for i in (1, 2, 3)], "DefocusU": 10000}
    columns |= {"Magnification": 10000, "DetectorPixelSize": 4, **projects.MICROSCOPE}
    columns |= {"BeamTiltX": [0.5, -0.25, 0.5], "BeamTiltY": 0.125}
    columns |= {"HelicalTrackLength": [0, 10, 20], "OriginXPrior": 2}
    (tmp_path / "old.star").write_text(loop("", **columns))
    images = storage.open_particles(tmp_path / "old.star")
    tables = rewritten(images, tmp_path / "out", keeps_frame=keeps_frame)[0]
    rows = tables["particles"]
    optics = tables["optics"].set_index("rlnOpticsGroup").loc[rows.rlnOpticsGroup]
    assert optics.rlnBeamTiltX.tolist() == [0.5, -0.25, 0.5]
    assert optics.rlnBeamTiltY.tolist() == [0.125] * 3
    assert rows.rlnHelicalTrackLengthAngst.tolist() == [0, 40, 80]
    assert list(rows.get("rlnOriginXPriorAngst", [])) == [8] * 3 * keeps_frame


@pytest.mark.parametrize("is_packed", [False, True])
def test_compressed_images_get_a_warning(tmp_path, is_packed):
    name = "images.mrcs.gz" if is_packed else "images.mrcs"
    path = projects.write_images(tmp_path, ImageName=[f"{i}@{name}" for i in (1, 2, 3)])
    (tmp_path / "images.mrcs.gz").write_bytes(
        gzip.compress((tmp_path / "images.mrcs").read_bytes())
    )
    warnings = rewritten(storage.open_particles(path), tmp_path / "out")[1]
    assert ["compressed" in each and name in each for each in warnings] == [True] * is_packed


@pytest.mark.parametrize("premultiplied", [0, 1])
def test_dark_stacks_get_a_negative_scale_unless_it_would_be_squared(tmp_path, premultiplied):
    path = projects.write_stacks(tmp_path, optics={"CtfDataAreCtfPremultiplied": premultiplied})
    dark = storage.open_particles(path)
    warnings = rewritten(dark.inverted(), tmp_path / "out")[1]
    assert any("RELION cannot be told" in each for each in warnings) == premultiplied
    if not premultiplied:
        tilts = starfile.read(tmp_path / "out/tomograms.star")["TS_1"]
        assert tilts.rlnCtfScalefactor.tolist() == [-1] * 3
    bright = storage.open_particles(tmp_path / "out/optimisation_set.star")
    np.testing.assert_array_equal(bright.read_tilts(0).images, -dark.read_tilts(0).images)
