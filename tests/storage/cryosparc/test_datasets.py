import numpy as np
import pytest
import starfile
from cryosparc.dataset import CSDAT_FORMAT, Dataset
from scipy.spatial.transform import Rotation
from storage.projects import assert_close, euler, stack
from storage.small_files import SIZE, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles, write_results
from aspire_orbit.storage.lists.correction import Correction
from aspire_orbit.storage.results.found_poses import FoundPoses

UIDS = np.array([2**64 - 2, 2**64 - 1, 7], "u8")  # As floats, the first two are equal.
ANGLES = [(30, 50, 70), (-100, 120, 5), (10, 20, 30)]
VECTORS = Rotation.from_euler("ZYZ", ANGLES, degrees=True).as_rotvec()
BLOB = {"blob/path": ["J1/s.mrc"] * 3, "blob/idx": [2, 0, 1], "blob/psize_A": [4.0] * 3}
BLOB |= {"blob/shape": [[SIZE] * 2] * 3, "blob/sign": [-1.0] * 3}
CTF = {"ctf/df1_A": [1e4, 2e4, 3e4], "ctf/df2_A": [9e3] * 3, "ctf/df_angle_rad": [0.5] * 3}
CTF |= {"ctf/accel_kv": [200.0] * 3, "ctf/cs_mm": [2.7] * 3, "ctf/amp_contrast": [0.1] * 3}
CTF |= {"ctf/exp_group_id": [9, 0, 9]}


def save(path, fields, rows=(0, 1, 2), uids=UIDS, **form):
    columns = [(name, np.array(values)[[*rows]]) for name, values in fields.items()]
    Dataset([("uid", uids[[*rows]]), *columns]).save(path, **form)
    return path


@pytest.fixture
def job(tmp_path):
    write_mrc(tmp_path / "J1/s.mrc", stack(0))
    return tmp_path / "J1"


def test_passthrough_is_joined_by_uid(job):
    save(job / "J1_passthrough_micrographs.cs", CTF, uids=UIDS - 3)
    save(job / "J1_passthrough_particles.cs", CTF, (1, 2, 0))
    particles = open_particles(save(job / "p.cs", BLOB, format=CSDAT_FORMAT))
    assert_close(particles.optics["defocus_u"], CTF["ctf/df1_A"])
    assert_close(particles.optics["defocus_angle"], [0.5] * 3)
    assert_close(particles.read_tilts(0).images, stack(0)[2:])
    assert (particles.pixel_size, particles.warnings) == (4, [])
    save(job / "J1_passthrough_particles.cs", CTF, (1, 2))
    with pytest.raises(InputError, match=r"passthrough_particles\.cs lacks 1 of the 3"):
        open_particles(save(job / "p.cs", BLOB))


@pytest.mark.parametrize("form", ["one", "axis", "slots"])
def test_poses_count_their_own_pixels(job, form):
    right = {"pose": VECTORS, "shift": [[2.0, -4.0]] * 3, "psize_A": [1.5] * 3}
    right |= {"split": [0, 1, 1], "class_posterior": [0.9] * 3}
    wrong = {name: 0 * np.array(values) for name, values in right.items()}
    fields = {
        "one": {f"alignments3D/{n}": v for n, v in right.items()},
        "axis": {f"alignments3D_multi/{n}": np.stack([wrong[n], right[n]], 1) for n in right},
        "slots": {
            f"alignments_class_{k}/{n}": s[n] for k, s in enumerate([wrong, right]) for n in s
        },
    }[form]
    particles = open_particles(save(job / "p.cs", BLOB | CTF | fields))
    assert_close(particles.facts.rotations, [euler(*each) for each in ANGLES])
    assert_close(particles.facts.shifts, [[3, -6, 0]] * 3)
    assert particles.halves.tolist() == [0, 1, 1]


def test_filaments_and_locations(job):
    fields = {"filament/filament_uid": UIDS[[0, 1, 0]], "location/micrograph_path": [">m.mrc"] * 3}
    fields |= {"location/micrograph_shape": [[100, 200]] * 3, "location/center_x_frac": [0.5] * 3}
    fields |= {"location/center_y_frac": [0.1] * 3, "location/micrograph_psize_A": [2.0] * 3}
    facts = open_particles(save(job / "p.cs", BLOB | CTF | fields)).facts
    assert facts.filaments.tolist() == [0, 1, 0]
    assert_close(facts.micrograph_positions[0], [200, 20])


def test_results_go_back_with_uids_poses_and_repairs(job, tmp_path):
    exported = save(job / "p.cs", BLOB | CTF | {"blob/path": [">s.mrc"] * 3})
    particles = open_particles(exported).corrected([([2], Correction(defocus_offset=500))])
    rotations = np.array([euler(*each) for each in ANGLES[:2]])
    shifts = np.array([[8.0, -4, 0]] * 2)
    poses = FoundPoses(np.array([2, 0]), rotations, shifts, np.array([0, 1]), np.ones(2))
    write_results(particles, out := tmp_path / "out", poses, {1: "copy"}, out)
    written = Dataset.load(out / "particles.cs")
    assert written["uid"].tolist() == UIDS[[2, 0]].tolist()
    assert_close(written["alignments3D/pose"], VECTORS[:2])
    assert_close(written["alignments3D/shift"], [[2, -1]] * 2)
    assert_close(written["ctf/df1_A"], [30500, 10000])
    names = starfile.read(out / "particles.star")["particles"]["rlnImageName"]
    assert names[0] == f"2@{job}/s.mrc:mrcs"
    for name in ("particles.cs", "particles.csg", "particles.star"):
        again = open_particles(out / name)
        assert_close(again.facts.rotations, rotations)
        assert_close(again.read_tilts(0).images, stack(0)[1:2])


def test_long_headers_are_read_and_pickles_are_not(job):
    many = {f"extra_{number}/value": [0.0] * 3 for number in range(500)}
    assert open_particles(save(job / "p.cs", BLOB | CTF | many)).n == 3
    with open(job / "p.cs", "wb") as file:
        np.save(file, np.zeros(3, [("uid", "u8"), ("blob/path", "O")]))
    with pytest.raises(InputError, match=r"p\.cs holds pickled"):
        open_particles(job / "p.cs")


def test_damaged_files_are_read_or_named(job):
    poses = {"alignments3D/pose": VECTORS, "alignments3D/shift": [[1.0, 2.0]] * 3}
    dataset = save(job / "p.cs", BLOB | CTF | poses).read_bytes()
    group = b"group: {type: particle}\nresults:\n  blob: {metafile: '>p.cs'}\n"
    rng, refused = np.random.default_rng(0), 0
    for name, sound in [("bad.cs", dataset)] * 120 + [("bad.csg", group)] * 40:
        data = np.frombuffer(sound, "u1").copy()
        data[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
        (job / name).write_bytes(data[: rng.integers(10 * len(data))].tobytes())
        try:
            assert open_particles(job / name).n <= 3
        except InputError as error:
            assert name in str(error)
            refused += 1
    assert 0 < refused < 160
