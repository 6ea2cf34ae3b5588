from concurrent.futures import ThreadPoolExecutor

import emfile
import numpy as np
import pytest
from storage.small_files import (
    SIZE,
    assert_holds,
    cube,
    cut,
    patch,
    read_all,
    write_boxes,
    write_list,
    write_mrc,
)

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles
from aspire_orbit.storage.volumes import volume_file

STACK = np.stack([cube(seed) for seed in range(4)])


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2"])
@pytest.mark.parametrize("space_group", [0, 1, 401])
def test_stack(tmp_path, space_group, compression):
    data = STACK if space_group == 401 else STACK.reshape(-1, SIZE, SIZE)
    particles = open_particles(
        write_mrc(tmp_path / "s.mrc", data, 2, compression, ispg=space_group)
    )
    assert_holds(particles, range(4))
    assert particles.pixel_size == 2
    assert bool(particles.warnings) == (space_group != 401)


def test_compressed_stack_is_unpacked_once_for_all_threads(tmp_path, monkeypatch):
    unpacked = []
    unpack = volume_file.Unpacked
    monkeypatch.setattr(volume_file, "Unpacked", lambda *a: unpacked.append(a) or unpack(*a))
    particles = open_particles(write_mrc(tmp_path / "s.mrc.gz", STACK, 2, "gzip"))
    with ThreadPoolExecutor(4) as pool:
        for boxes in pool.map(read_all, [particles.take([3, 0, 2, 1])] * 20):
            np.testing.assert_array_equal(boxes, STACK[[3, 0, 2, 1]])
    assert len(unpacked) == 1


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_truncated_stack(tmp_path, compression):
    path = write_mrc(tmp_path / "s.mrc", STACK, 2, compression)
    cut(path)
    with pytest.raises(InputError, match=r"4@.*row 4 .*truncated"):
        open_particles(path)
    assert_holds(open_particles(path, skip_bad=True), range(3))


def test_list_of_volumes_in_a_stack(tmp_path):
    write_mrc(tmp_path / "s.mrcs", STACK)
    names = ["000003@s.mrcs", "1@s.mrcs", "5@s.mrcs", "0@s.mrcs", "s.mrcs"]
    particles = open_particles(write_list(tmp_path / "p.star", names), skip_bad=True)
    assert_holds(particles, [2, 0])
    for message, cause in zip(
        particles.skipped, ["past the end", "0@s", "stack of 4"], strict=True
    ):
        assert cause in message


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (cube(), "single volume"),
        (cube(0, (41, SIZE, SIZE)), "2-D images"),
        (cube(0, (20, 30, 40)), "picks are needed"),
        (cube(0, (4, SIZE // 2, SIZE, SIZE)), "not a cube"),
        (cube(0, (4, 8, 8, 8)), "below the limit of 12"),
    ],
)
def test_file_that_is_no_stack_of_boxes(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        open_particles(write_mrc(tmp_path / "s.mrc", data, 2))


def test_stack_that_claims_too_much(tmp_path):
    patch(write_mrc(tmp_path / "s.mrc", STACK, 2), 8, "<i", SIZE * 10**8)
    with pytest.raises(InputError, match="past the limit"):
        open_particles(tmp_path / "s.mrc")


def test_folder_in_natural_order_without_strays(tmp_path):
    write_boxes(tmp_path, ["p2.mrc", "p10.MRC", "p11.mrc", "._p1.mrc", "ctf.mrc", "mask.mrc"])
    emfile.write(tmp_path / "p100.em", cube(3))
    (tmp_path / "crop.tbl").touch()
    particles = open_particles(tmp_path, pixel_size=2)
    assert_holds(particles, range(4))
    assert not particles.has_transfer
    assert "ctf.mrc, mask.mrc" in particles.warnings[0]


@pytest.mark.parametrize(
    ("box", "ctf"),
    [
        ("{}_data.mrc", "{}_weights.mrc"),
        ("TS_1.mrc_000{}_5.00A.mrc", "TS_1.mrc_000{}_ctf_5.00A.mrc"),
        ("TS{}/tomo0001.mrc", "TS{}/tomo_ctf0001.mrc"),
        ("p{}.mrc", "p{}_ctf.mrc"),
    ],
)
def test_folder_pairs_boxes_with_ctfs(tmp_path, box, ctf):
    write_boxes(tmp_path, [box.format(i) for i in range(3)], 2)
    for i in range(2):
        write_mrc(tmp_path / ctf.format(i), np.full((SIZE,) * 3, i, np.float32))
    particles = open_particles(tmp_path, skip_bad=True)
    assert_holds(particles, range(2))
    assert [particles.read_transfer(i).mean() for i in range(2)] == [0, 1]
    assert ctf.format(2) in particles.skipped[0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.txt", "holds no .mrc"), ("p.star", "list in it: p.star"), ("1_stack2d.mrcs", "2-D tilt")],
)
def test_folder_without_boxes(tmp_path, name, cause):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=cause):
        open_particles(tmp_path)


def test_whole_tomogram_is_refused_from_its_header(tmp_path):
    patch(write_mrc(tmp_path / "t.mrc", cube(), 2), 0, "<3i", 512, 512, 1024)
    with pytest.raises(InputError, match=r"512 × 512 × 1024.*picks are needed"):
        open_particles(tmp_path / "t.mrc")


@pytest.mark.parametrize("boxes", [["1.mrc", "2.mrc"], ["a/1.mrc", "b/1.mrc"]])
def test_results_beside_the_boxes_are_no_particles(tmp_path, boxes):
    results = ["map", "half1", "half2", "mask", "class_1", "class_2", "class_2_half1"]
    results += ["half1_unfil", "class_2_half2_unfil"]
    write_boxes(tmp_path, boxes + [f"{name}.mrc" for name in results], 2)
    before = open_particles(tmp_path)
    for name in ("summary.json", "particles.star", "rejected.star"):
        (tmp_path / name).touch()
    after = open_particles(tmp_path)
    assert_holds(after, range(2))
    assert (after.identity(), after.warnings) == (before.identity(), [])
