"""copick projects, with copick's own library as the judge of what is read and written."""

import json
import shutil
import sys

import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from storage.copick.small_projects import mutated, write_picks, write_zarr

from aspire_orbit import reconstruct, storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage.results.found_poses import FoundPoses

VOXELS = np.random.default_rng(0).standard_normal((16, 24, 32)).astype("f4")
PLACES = np.array([[100.0, 120, 80], [213, 64, 71], [57, 181, 96]])
OBJECTS = [
    {"name": name, "is_particle": name != "membrane", "label": label}
    for label, name in enumerate(("ribosome", "vlp", "membrane"), 1)
]


class Project:
    """Tomograms in the static root, and picks in the overlay."""

    def __init__(self, folder):
        self.static, self.overlay = folder / "static", folder / "overlay"
        self.path = folder / "copick.json"
        self.configure()
        for run in ("TS_1", "TS_2"):
            self.add_tomogram(run, 10, "wbp")
        self.picks = write_picks(self.overlay, "TS_1", "ann_1_ribosome", PLACES)

    def configure(self, **changes):
        roots = {"static_root": f"local://{self.static}", "overlay_root": f"local://{self.overlay}"}
        config = {"config_type": "filesystem", "pickable_objects": OBJECTS, **roots}
        self.path.write_text(json.dumps(config | changes))

    def add_tomogram(self, run, spacing, kind):
        path = self.static / f"ExperimentRuns/{run}/VoxelSpacing{spacing:.3f}/{kind}.zarr"
        return write_zarr(path, VOXELS, spacing)

    def open(self, **options):
        return storage.open_particles(self.path, box=12, **options)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def centres(particles):
    return particles.centres * particles.pixel_size - particles.facts.shifts


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def random_matrices():
    matrices = np.tile(np.eye(4), (3, 1, 1))
    matrices[:, :3, :3] = Rotation.random(3, rng=1).as_matrix()
    matrices[:, :3, 3] = [[11, -7, 3], [0, 4, -9], [-2, 2, 6]]
    return matrices


def test_both_roots_are_read_and_left_alone(project, tmp_path):
    write_picks(project.static, "TS_2", "tool_0_ribosome", PLACES[:2])
    before = tree(tmp_path)
    particles = project.open()
    assert particles.facts.tomogram_names == ["TS_1", "TS_2"]
    np.testing.assert_allclose(centres(particles), [*PLACES, *PLACES[:2]], atol=1e-4)
    assert particles.facts.rotations is None
    particles.read_box(0, box := np.empty((12,) * 3, "f4"))
    np.testing.assert_array_equal(box, VOXELS[2:14, 6:18, 4:16])
    assert tree(tmp_path) == before


@pytest.mark.parametrize("is_trusted", [True, False])
def test_the_matrix_moves_and_turns_a_pick(project, is_trusted):
    matrices = random_matrices()
    name = "ann_1_ribosome"
    write_picks(project.overlay, "TS_1", name, PLACES, matrices, trust_orientation=is_trusted)
    particles = project.open()
    np.testing.assert_allclose(centres(particles), PLACES + matrices[:, :3, 3], atol=1e-4)
    if is_trusted:
        np.testing.assert_allclose(particles.facts.rotations, matrices[:, :3, :3], atol=1e-6)
        write_picks(project.overlay, "TS_2", name, PLACES)
        particles = project.open()
        assert "no orientations" in particles.warnings[0]
    assert particles.facts.rotations is None


@pytest.mark.parametrize("pixel_size", [None, 10.5])
def test_copick_loads_the_posed_picks(project, tmp_path, pixel_size):
    import copick
    from copick.util.relion import picks_to_df_relion

    particles, out = project.open(pixel_size=pixel_size), tmp_path / "out"
    rotations, moves = random_matrices()[:2, :3, :3], random_matrices()[:2, :3, 3]
    shifts = particles.facts.shifts[:2] - moves * particles.pixel_size / 10
    poses = FoundPoses(np.arange(2), rotations, shifts, np.arange(2), np.ones(2))
    before = tree(project.static) | tree(project.overlay)
    storage.write_results(particles, out, poses, {2: "junk"}, out)
    run = copick.from_file(str(out / "copick/config.json")).get_run("TS_1")
    (picks,) = run.get_picks("ribosome", "aspire-orbit")
    locations, matrices = picks.numpy()
    np.testing.assert_allclose(locations + matrices[:, :3, 3], PLACES[:2] + moves, atol=1e-4)
    assert run.get_voxel_spacing(10).get_tomograms("wbp")
    assert tree(project.static) | tree(project.overlay) == before
    theirs, ours = picks_to_df_relion(picks), storage.results_table(particles, poses)
    for label in ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"):
        np.testing.assert_allclose(theirs[label], ours[label].astype(float), atol=1e-3)
    for written in ("copick/config.json", "particles.star"):
        again = storage.open_particles(out / written)
        np.testing.assert_allclose(centres(again) / again.pixel_size * 10, locations, atol=1e-3)
        np.testing.assert_allclose(again.facts.rotations, rotations, atol=1e-5)
        assert again.facts.tomogram_names == ["TS_1"]


def test_objects_and_sets(project):
    write_picks(project.overlay, "TS_1", "ann_1_membrane", PLACES)
    write_picks(project.overlay, "TS_1", "ann_1_vlp", [])
    assert project.open().n == 3
    write_picks(project.overlay, "TS_1", "ann_1_vlp", PLACES[:1])
    with pytest.raises(InputError, match=r"ribosome, vlp\. Choose one with --object"):
        project.open()
    with pytest.raises(InputError, match=r"no picks of actin.*vlp:ann/1"):
        project.open(object="actin")
    write_picks(project.static, "TS_1", "bob_7_vlp", PLACES[1:])
    joined = project.open(object="vlp")
    assert joined.n == 3
    assert "vlp:ann/1, vlp:bob/7" in joined.warnings[0]
    assert project.open(object="vlp:bob/7").n == 2
    write_picks(project.overlay, "TS_1", "aspire-orbit_1_vlp", PLACES[:1])
    assert project.open(object="vlp").n == 1


def test_spacings_and_types(project):
    denoised = project.add_tomogram("TS_1", 10, "denoised")
    coarse = project.add_tomogram("TS_1", 20, "wbp")
    project.add_tomogram("TS_1", 5, "wbp_sobel_features")
    particles = project.open()
    assert "10.000/wbp.zarr" in particles.describe(0)
    assert "denoised at 10 Å, wbp at 10 Å, wbp at 20 Å" in particles.warnings[0]
    assert "denoised.zarr" in project.open(tomograms=denoised).describe(0)
    particles = project.open(tomograms=coarse.parent)
    assert particles.pixel_size == 20
    np.testing.assert_allclose(centres(particles), PLACES, atol=1e-4)
    write_picks(project.overlay, "TS_1", "ann_1_ribosome", PLACES, voxel_spacing=20)
    assert project.open().pixel_size == 20


def test_the_folder_overrules_the_scale(project):
    write_zarr(project.add_tomogram("TS_1", 10, "wbp"), VOXELS, 1)
    particles = project.open()
    assert particles.pixel_size == 10
    assert ["its folder's 10 Å" in each for each in particles.warnings] == [True]


def test_tomograms_from_elsewhere(project, tmp_path):
    mrcfile.write(tmp_path / "TS_1.mrc", VOXELS, voxel_size=8)
    particles = project.open(tomograms=tmp_path)
    assert particles.pixel_size == 8
    np.testing.assert_allclose(centres(particles), PLACES, atol=1e-4)


def test_a_run_never_borrows_another_tomogram(project):
    write_picks(project.overlay, "1", "ann_1_ribosome", PLACES[:1])
    with pytest.raises(InputError, match=r"The run 1 of .* no tomogram wbp at 10 Å"):
        project.open()
    particles = project.open(skip_bad=True)
    assert (particles.n, len(particles.left_out)) == (3, 1)


def test_relative_moved_and_missing_roots(project, tmp_path, monkeypatch):
    monkeypatch.chdir(project.static)
    project.configure(static_root="local://.", overlay_root="/moved/overlay/")
    assert "is taken to be" in project.open().warnings[0]
    write_picks(project.static, "TS_1", "ann_1_ribosome", PLACES[:1])
    shutil.rmtree(project.overlay)
    assert project.open().n == 1
    project.configure(static_root=str(tmp_path / "gone"))
    with pytest.raises(InputError, match=r"static_root .*gone"):
        project.open()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"static_root": "ssh://store.invalid/project"}, "remote static_root"),
        ({"overlay_root": "simplecache::https://store.invalid/a"}, "remote overlay_root"),
        ({"config_type": "cryoet_data_portal"}, "cryoet_data_portal. Only local"),
        ({}, r"aspire-orbit\[copick\]"),
    ],
)
def test_refusals_need_no_copick(project, monkeypatch, changes, cause):
    monkeypatch.setitem(sys.modules, "copick.impl.filesystem", None)
    project.configure(**changes)
    with pytest.raises(InputError, match=cause):
        project.open()


def test_a_bad_file_of_picks_is_named(project):
    write_picks(project.overlay, "TS_1", "ann_1_ribosome", PLACES, unit="pixel")
    with pytest.raises(InputError, match=r"ann_1_ribosome\.json has the unit 'pixel'"):
        project.open()
    project.picks.write_text('{"points": [')
    with pytest.raises(InputError, match=r"ann_1_ribosome\.json is not a valid JSON"):
        project.open()


@pytest.mark.parametrize("name", ["path", "picks"])
def test_fuzzed_files_are_read_whole_or_refused(project, name):
    write_picks(project.overlay, "TS_1", "ann_1_ribosome", PLACES, random_matrices())
    path, rng, refused = getattr(project, name), np.random.default_rng(3), 0
    content = json.loads(path.read_text())
    for _ in range(40):
        path.write_text(json.dumps(changed := mutated(content, rng)))
        try:
            particles = project.open()
        except InputError as error:
            refused += 1
            assert "\n" not in str(error)
        else:
            assert particles.total_rows == len(changed.get("points", PLACES))
    assert 0 < refused < 40


def test_results_never_cover_the_project(project, tmp_path):
    project.configure(overlay_root=str(project.overlay.rename(tmp_path / "copick")))
    with pytest.raises(InputError, match="copick is part of the input"):
        reconstruct(project.path, tmp_path, box=12, object="ribosome", overwrite=True)
