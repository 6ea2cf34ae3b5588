import numpy as np
import pytest
from storage.projects import (
    TILTS,
    about,
    angles,
    assert_close,
    euler,
    stack,
    write_images,
    write_series,
)
from storage.small_files import SIZE, loop, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

POSES = [(30, 50, 70), (-100, 120, 5)]


def test_relion_3_1(tmp_path):
    more = {
        "PhaseShift": 45,
        "CtfBfactor": 20,
        "CtfScalefactor": 0.9,
        "MicrographName": list("aba"),
    }
    path = write_images(
        tmp_path, **angles("Angle", POSES[0]), OriginXAngst=2, OriginYAngst=3, **more
    )
    particles = open_particles(path)
    tilts, facts = particles.read_tilts(0), particles.facts
    assert (particles.kind, particles.pixel_size, particles.warnings) == ("images", 4, [])
    assert_close(tilts.images, stack(0)[2:])
    assert_close(tilts.projections, np.eye(3)[None])
    assert_close(tilts.defocus_u - tilts.defocus_v, [1000])
    assert_close([tilts.defocus_angle, tilts.phase_shift], [[np.pi / 2], [np.pi / 4]])
    assert_close([tilts.b_factor, tilts.scale, tilts.dose, tilts.depth], [[20], [0.9], [0], [0]])
    assert (tilts.voltage, tilts.has_ctf, tilts.phase_flipped) == (200, True, False)
    assert_close(facts.rotations[0], euler(*POSES[0]))
    assert_close(facts.shifts[0], [2, 3, 0])
    assert (list(facts.tomograms), facts.tomogram_names) == ([0, 1, 0], ["a", "b"])


def test_relion_3_0(tmp_path):
    write_mrc(tmp_path / "s.mrcs", stack(0, 2 * SIZE))
    scope = {"Voltage": [300, 200], "SphericalAberration": 2.7, "AmplitudeContrast": 0.1}
    sizes = {"DetectorPixelSize": 5, "Magnification": 25000, "OriginX": 1.5, "OriginY": -1}
    text = loop("", ImageName=["1@s.mrcs", "2@s.mrcs"], DefocusU=9000, **scope, **sizes)
    (tmp_path / "p.star").write_text(text)
    particles = open_particles(tmp_path / "p.star")
    assert [particles.read_tilts(i).voltage for i in range(2)] == [300, 200]
    assert_close(particles.facts.shifts[1], [3, -2, 0])


def test_flags(tmp_path):
    particles = open_particles(write_images(tmp_path, CtfDataArePhaseFlipped=[1, 0, 0]))
    assert [particles.read_tilts(i).phase_flipped for i in range(2)] == [True, False]
    assert not open_particles(write_images(tmp_path, DefocusU=None)).read_tilts(0).has_ctf


@pytest.mark.parametrize("count", [5, 2 * SIZE])
def test_bare_stack(tmp_path, count):
    particles = open_particles(write_mrc(tmp_path / "classes.mrcs", stack(0, count), 3))
    assert (particles.kind, particles.n, particles.pixel_size) == ("images", count, 3)
    assert not particles.read_tilts(4).has_ctf
    assert_close(particles.read_tilts(4).images[0], stack(0, count)[4])
    assert bool(particles.warnings) == (count % SIZE == 0)


def test_count_from_zero(tmp_path):
    particles = open_particles(
        write_images(tmp_path, ImageName=[f"00{i}@images.mrcs" for i in (1, 0, 2)])
    )
    assert_close([particles.read_tilts(i).images[0] for i in range(3)], stack(0)[[1, 0, 2]])
    assert "from 0" in particles.warnings[0]
    with pytest.raises(InputError, match=r"000@images.*row 2.*count from 1"):
        open_particles(write_images(tmp_path, ImageName=[f"00{i}@images.mrcs" for i in (1, 0, 3)]))


def test_image_past_the_end(tmp_path):
    with pytest.raises(InputError, match=r"4@.*row 3.*past the end of a stack of 3"):
        open_particles(write_images(tmp_path, ImageName=[f"{i}@images.mrcs" for i in (1, 2, 4)]))


def test_relion_groups_are_no_series(tmp_path):
    path = write_images(tmp_path, GroupName="mic_0000001", CtfBfactor=0, CtfScalefactor=1)
    assert open_particles(path).n == 3


@pytest.mark.parametrize(
    ("name", "more"),
    [("TS_1/{}", {}), ("particle{}", {"MicrographName": ["a.mrc", "b.mrc", "c.mrc"] * 2})],
)
def test_rows_of_tilts_under_other_group_names(tmp_path, name, more):
    groups = [name.format(i) for i in (7, 7, 7, 8, 8, 8)]
    particles = open_particles(write_series(tmp_path, POSES, GroupName=groups, **more))
    assert (particles.kind, particles.n, len(particles.facts.tomogram_names)) == ("stacks", 2, 1)


def test_warp_1_series(tmp_path):
    particles = open_particles(write_series(tmp_path, POSES))
    tilts = particles.read_tilts(1)
    assert (particles.kind, particles.n, particles.total_rows) == ("stacks", 2, 2)
    assert (particles.premultiplied, particles.warnings) == (False, [])
    assert particles.facts.tomogram_names == ["TS_1"]
    assert_close(tilts.images, stack(1))
    assert_close(tilts.projections, [about("y", tilt - TILTS[0]) for tilt in TILTS])
    assert_close(particles.facts.rotations[1], about("y", TILTS[0]) @ euler(*POSES[1]))
    assert_close([tilts.b_factor, tilts.scale], [[0, 12, 24], [1, 0.9, 0.8]])
    assert_close([tilts.dose, tilts.depth], 0)


def test_series_in_another_order_and_with_a_lost_file(tmp_path):
    names = [f"{tilt}@series/{i}.mrcs" for i in (7, 1) for tilt in (2, 3, 1)]
    particles = open_particles(write_series(tmp_path, POSES, ImageName=names), skip_bad=True)
    assert_close(particles.read_tilts(0).images, stack(1)[[1, 2, 0]])
    assert particles.left_out == {0: "missing file"}


def test_series_whose_angles_are_not_its_tilts(tmp_path):
    with pytest.raises(InputError, match="geometry is lost"):
        open_particles(write_series(tmp_path, POSES, **angles("Angle", [0, 0, 0])))
    loose = angles("Angle", np.random.default_rng(0).uniform(0, 180, (6, 3)))
    assert "disagree" in open_particles(write_series(tmp_path, POSES, **loose)).warnings[0]
