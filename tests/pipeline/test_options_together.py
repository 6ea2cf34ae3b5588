"""Kinds of input and options that are each tested alone, where they meet."""

import os

import numpy as np
import pytest
import starfile
from micrographs import simulate_images
from molecules import molecule
from slipped_lists import DEFOCUS, session
from storage.projects import found_poses, write_series, write_stacks

from aspire_orbit import check, reconstruct
from aspire_orbit.storage import open_particles, write_results


def test_a_slip_in_one_of_two_lists_is_mended_in_that_one(tmp_path):
    lists = []
    for seed, factor in enumerate((1, 0.1)):
        data, folder = session(each=20, seed=seed), tmp_path / str(seed)
        data.rows[DEFOCUS] *= factor
        folder.mkdir()
        lists.append(data.save(folder))
    (fault,) = check(lists).faults
    assert "optics group 2" in fault and "in nm" in fault


def test_priors_in_a_list_of_images_are_said_to_be_unused(tmp_path):
    simulate_images(16, 60, snr=4, pixel_size=10.0).save(star := tmp_path / "particles.star")
    tables, angles = starfile.read(star), np.random.default_rng(0).uniform(0, 180, (60, 2))
    tables["particles"][["rlnAngleTiltPrior", "rlnAnglePsiPrior"]] = angles
    starfile.write(tables, star)
    summary = reconstruct(star, reference=molecule(16), ell_max=2, shells=3).summary
    assert "not used for single images" in " ".join(summary["notes"])
    assert summary["classes"][0]["priors"] is None


@pytest.mark.parametrize("kind", ["stacks", "series"])
def test_tilts_in_files_named_mrc_are_marked_for_relion_and_read_back(tmp_path, kind):
    if kind == "stacks":
        path, table = write_stacks(tmp_path), tmp_path / "particles.star"
    else:
        path = table = write_series(tmp_path, [(30, 50, 70), (-100, 120, 5)])
    for stack in [*tmp_path.rglob("*.mrcs")]:
        os.rename(stack, stack.with_suffix(".mrc"))
    table.write_text(table.read_text().replace(".mrcs", ".mrc"))
    given, out = open_particles(path), tmp_path / "out"
    out.mkdir()
    write_results(given, out, found_poses(range(2)), {}, out)
    rows = starfile.read(out / "particles.star", always_dict=True)["particles"]
    assert rows.rlnImageName.str.endswith(".mrc:mrcs").all()
    again = open_particles(
        out / ("optimisation_set.star" if kind == "stacks" else "particles.star")
    )
    for position in range(2):
        np.testing.assert_array_equal(
            again.read_tilts(position).images, given.read_tilts(position).images
        )
