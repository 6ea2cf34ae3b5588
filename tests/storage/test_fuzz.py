"""Damaged files are read or refused with an `InputError`: nothing else may come out."""

import gzip
import random

import emfile
import numpy as np
import pytest
from storage import projects
from storage.small_files import cube, loop, optics, read_all, write_list, write_mrc

from aspire_orbit import storage
from aspire_orbit.errors import InputError
from aspire_orbit.storage import load_arrays, open_particles, read_map, save_arrays
from aspire_orbit.storage.star.table import Table, quote, split_row, unquote

TRIALS = 300
PIECES = [
    *(b"", b" ", b"\n", b"\r", b'"', b"'", b"#", b"@", b"/", b"\\", b"-", b"0", b"\0", b"\xe9"),
    *(b"\ndata_", b"\nloop_\n", b"\n_rlnImageName", b" nan ", b" inf ", b"1e999", b"../", b"C:/"),
    b"\xff\xff\xff\x7f",
]


def outcomes(path, read, *, reach=None, keeps_length=False, trials=TRIALS):
    """Whether `read` succeeded, as a set over many damaged copies of `path`."""
    clean, rng, seen = path.read_bytes(), random.Random(0), set()
    for _ in range(trials):
        data = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(reach or len(data))
            piece = rng.choice([*PIECES, *(rng.randbytes(1) for _ in range(9))])
            data[at : at + (len(piece) if keeps_length else rng.randrange(4))] = piece
        path.write_bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)
        try:
            read(path)
            seen.add(True)
        except InputError:
            seen.add(False)
    return seen


@pytest.mark.parametrize("encode", [bytes, lambda text: text.decode().encode("utf-16")])
def test_star_files(tmp_path, names, encode):
    def read_and_write(path):
        particles = open_particles(path, skip_bad=True)
        zeros = np.zeros((particles.n, 3))
        storage.write_poses(
            particles,
            tmp_path / "out.star",
            indices=range(particles.n),
            angles_deg=zeros,
            shifts_angstrom=zeros,
            halves=zeros[:, 0],
            confidence=zeros[:, 0],
        )
        try:
            again = open_particles(tmp_path / "out.star")
        except InputError as error:
            pytest.fail(f"What was written is refused: {error}")
        np.testing.assert_array_equal(read_all(again), read_all(particles))

    before = "data_general\n_rlnNote 1\n" + optics(ImageSize=12, Voltage=300)
    path = write_list(tmp_path / "p.star", names, before, CtfImage=names, RandomSubset=[1, 2, 1])
    path.write_bytes(encode(path.read_bytes()))
    assert outcomes(path, read_and_write) == {True, False}


def write_all_kinds(folder):
    turned = projects.angles("TomoSubtomogram", [1, 2, 3]) | projects.xyz(
        "Origin{}Angst", [1, 2, 3]
    )
    projects.write_stacks(folder / "stacks", particles=turned)
    matrices = projects.xyz("TomoProj{}", ["[1,0,0,0]", "[0,1,0,0]", "[0,0,1,0]"])
    projects.write_stacks(folder / "matrices", series=matrices)
    projects.write_series(folder, [(30, 50, 70), (1, 2, 3)])
    projects.write_images(folder, **projects.angles("Angle", [1, 2, 3]))
    projects.write_tomograms(folder)
    places = projects.xyz("Coordinate{}", [[100, 44, 24], [9, 9, 9]])
    motives = {"orig_x": [5, 6], "orig_y": 7, "orig_z": 8, "phi": 9, "halfset": ["A", "B"]}
    for name, text in {
        "picks.star": loop("", TomoName=["TS_01", "TS_02"], **places, **turned),
        "pytom.star": loop("", MicrographName="TS_01", DetectorPixelSize=2, **places),
        "stopgap.star": projects.stopgap(tomo_num=[1, 2], subtomo_num=[1, 2], **motives),
        "TS_01.txt": "x y z\n25 11 6\n1.5 2 3\n",
        "dynamo/a.tbl": projects.dynamo_row(1, (5, 6, 7)) + projects.dynamo_row(2, (8, 9, 9), 2),
        "dynamo/a.doc": "1 ../tomograms/TS_01.mrc\n2 ../tomograms/TS_02.mrc\n",
    }.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize(
    ("damaged", "given"),
    [
        *((name, name) for name in ("stacks/particles.star", "stacks/optimisation_set.star")),
        *((name, name) for name in ("series.star", "images.star", "picks.star", "pytom.star")),
        *((name, name) for name in ("stopgap.star", "TS_01.txt", "dynamo/a.tbl")),
        ("stacks/tomograms.star", "stacks/particles.star"),
        ("stacks/TS_1.star", "stacks/particles.star"),
        ("stacks/stacks/0_stack2d.mrcs", "stacks/particles.star"),
        ("matrices/TS_1.star", "matrices/particles.star"),
        ("images.mrcs", "images.star"),
        ("tomograms.star", "picks.star"),
        ("tomograms/TS_01.mrc", "TS_01.txt"),
        ("dynamo/a.doc", "dynamo/a.tbl"),
    ],
)
def test_lists_of_every_kind(tmp_path, monkeypatch, damaged, given):
    def read_and_write(_):
        particles = open_particles(tmp_path / given, box=12)
        if particles.kind == "picks":
            read_all(particles)
        else:
            assert np.isfinite(particles.read_tilts(particles.n - 1).depth).all()
        poses = projects.found_poses(range(particles.n))
        storage.write_results(particles, tmp_path / "out", poses, {}, tmp_path / "out")
        try:
            again = open_particles(tmp_path / "out/particles.star")
        except InputError as error:
            pytest.fail(f"What was written is refused: {error}")
        projects.assert_close(again.facts.rotations, poses.rotations)

    monkeypatch.setattr("os.fsync", lambda _: None)
    write_all_kinds(tmp_path)
    options = {"reach": 96, "keeps_length": True} if ".mrc" in damaged else {}
    assert False in outcomes(tmp_path / damaged, read_and_write, trials=TRIALS // 5, **options)


def test_mrc_headers(tmp_path):
    path = write_mrc(tmp_path / "s.mrc", np.stack([cube()] * 2), 2)
    seen = outcomes(path, lambda path: read_all(open_particles(path)), reach=96, keeps_length=True)
    assert seen == {True, False}


def test_em_headers(tmp_path):
    emfile.write(tmp_path / "map.em", cube())
    assert outcomes(tmp_path / "map.em", read_map, reach=16, keeps_length=True) == {True, False}


def test_compressed_maps_are_never_misread(tmp_path):
    path = write_mrc(tmp_path / "map.mrc", cube())
    path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))

    def read(path):
        np.testing.assert_array_equal(read_map(path)[0], cube())

    assert False in outcomes(path, read, keeps_length=True)


def test_archives_are_never_misread(tmp_path):
    save_arrays(tmp_path / "a.npz", "moments", 1, {"sums": np.arange(9.0)})

    def read(path):
        np.testing.assert_array_equal(load_arrays(path, "moments", 1)["sums"], np.arange(9.0))

    assert outcomes(tmp_path / "a.npz", read, keeps_length=True) == {True, False}


def test_quoted_values_read_back():
    rng = random.Random(0)
    for _ in range(10 * TRIALS):
        values = ["".join(rng.choices("a é#_'\"\t", k=rng.randrange(5))) for _ in range(3)]
        try:
            line = b" ".join(map(quote, values))
        except InputError:
            continue
        assert list(map(unquote, split_row(line))) == values


def test_rows_split_together_as_they_do_alone():
    rng = random.Random(0)
    for _ in range(30 * TRIALS):
        line = "".join(rng.choices('ab "" \'#\t', k=rng.randint(1, 12))).encode()
        values = [unquote(token) for token in split_row(line)]
        labels = [f"label{i}" for i in range(len(values))]
        columns = Table("", True, labels, [line] * 2).columns(labels)
        assert list(columns.values()) == [[value] * 2 for value in values]
