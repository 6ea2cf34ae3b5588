import gzip
import io
import itertools

import emfile
import mrcfile
import numpy as np
import pytest
from storage.small_files import SIZE, cube, cut, patch, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import read_map, write_map, write_stack


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.mrc"


def assert_reads(path, expected):
    volume = read_map(path)[0]
    assert volume.dtype == np.float32
    np.testing.assert_array_equal(volume, expected)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f2", ">f2", "i1", "<i2", ">i2", "<u2"])
@pytest.mark.parametrize("compression", [None, "gzip", "bzip2"])
def test_voxel_types_byte_orders_and_compression(path, dtype, compression):
    volume = cube() - (0 if "u" in dtype else 50)
    assert_reads(write_mrc(path, volume.astype(dtype), compression=compression), volume)


@pytest.mark.parametrize("axes", list(itertools.permutations((1, 2, 3))))
@pytest.mark.parametrize("dtype", ["f4", "f2"])
def test_permuted_axes(path, axes, dtype):
    mapc, mapr, maps = axes
    stored = cube().transpose(3 - maps, 3 - mapr, 3 - mapc).astype(dtype)
    assert_reads(write_mrc(path, stored, mapc=mapc, mapr=mapr, maps=maps), cube())


@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_wrong_machine_stamp_and_no_map_word(path, dtype):
    patch(write_mrc(path, cube().astype(dtype)), 208, "8s", b"\0\0\0\0\x11\x44")
    assert_reads(path, cube())


def test_extended_header(path):
    with mrcfile.new(path, cube()) as file:
        file.set_extended_header(np.ones(37, np.uint8))
    assert_reads(path, cube())


def test_imod_unsigned_bytes(path):
    write_mrc(path, (cube() + 150).astype(np.uint8).view(np.int8))
    patch(path, 152, "<2i", 1146047817, 0)
    assert_reads(path, cube() + 150)


def test_bytes_are_unsigned_if_only_the_range_in_the_header_says_so(path):
    stored = (cube() + 150).astype(np.uint8).view(np.int8)
    write_mrc(path, stored)
    assert_reads(path, stored)
    patch(path, 76, "<2f", 0, 255)
    assert_reads(path, cube() + 150)
    patch(path, 152, "<2i", 1146047817, 1)  # IMOD's flag for signed bytes.
    assert_reads(path, stored)


@pytest.mark.parametrize("dtype", ["f4", "i2", "f8"])
def test_em_file(tmp_path, dtype):
    emfile.write(tmp_path / "map.em", cube().astype(dtype))
    assert_reads(tmp_path / "map.em", cube())


def test_big_endian_compressed_em_file(tmp_path):
    header = bytes([3, 0, 0, 5]) + np.full(3, SIZE, ">i4").tobytes()
    path = tmp_path / "map.EM.gz"
    path.write_bytes(gzip.compress(header.ljust(512, b"\0") + cube().astype(">f4").tobytes()))
    assert_reads(path, cube())


def test_stack_of_one(path):
    assert_reads(write_mrc(path, cube()[None]), cube())


@pytest.mark.parametrize(
    ("voxel_size", "header", "expected"),
    [(1.35, {}, 1.35), (0, {}, None), (2, {"mx": 0}, None), ((2, 2, 3), {}, None)],
)
def test_voxel_size(path, voxel_size, header, expected):
    assert read_map(write_mrc(path, cube(), voxel_size, **header))[1] == expected


@pytest.mark.filterwarnings("ignore:Data array contains NaN")
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (cut, "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: cut(write_mrc(path, cube(), compression="gzip"), 4), "truncated"),
        (lambda path: path.write_bytes(b"text " * 500), "no valid MRC header"),
        (lambda path: write_mrc(path, cube().astype("c8")), "complex"),
        (lambda path: write_mrc(path, cube() * np.nan), "NaN"),
        (lambda path: write_mrc(path, cube()[:, 1:]), "not a cube"),
        (lambda path: write_mrc(path, np.stack([cube()] * 2)), "stack of 2"),
        (lambda path: patch(path, 12, "<i", 101), "mode 101"),
        (lambda path: patch(path, 0, "<3i", 500, 500, 500), "claims more"),
        (lambda path: patch(path, 0, "<3i", 5000, 5000, 5000), "limit of 512"),
    ],
)
def test_bad_map_is_refused(path, spoil, cause):
    spoil(write_mrc(path, cube()))
    with pytest.raises(InputError, match=rf"map\.mrc .*{cause}"):
        read_map(path)


def test_wrong_checksum_is_refused(path):
    write_mrc(path, cube(), compression="gzip")
    patch(path, path.stat().st_size - 8, "<I", 1)
    with pytest.raises(InputError, match="damaged"):
        read_map(path)


@pytest.mark.parametrize("shape", [(5, 6, 7), (3, 5, 5, 5)])
def test_written_file_is_valid_and_repeatable(path, shape):
    array = cube(0, shape).astype(float)
    if array.ndim == 3:
        write_map(path, array, 1.5)
    else:
        write_stack(path, [array], *shape[:2], 1.5)
    assert mrcfile.validate(path, print_file=io.StringIO())
    with mrcfile.open(path) as file:
        np.testing.assert_array_equal(file.data, array)
        assert file.voxel_size.item() == (1.5, 1.5, 1.5)
        assert file.header.nlabl == 0


def test_streamed_stack_equals_whole_stack(path, tmp_path):
    stack = cube(0, (5, SIZE, SIZE, SIZE))
    write_stack(tmp_path / "whole.mrc", [stack], 5, SIZE, None)
    write_stack(path, iter([stack[:2], stack[2:]]), 5, SIZE, None)
    assert path.read_bytes() == (tmp_path / "whole.mrc").read_bytes()


def test_short_stack_is_not_written(path):
    with pytest.raises(ValueError, match="1 volumes for a stack of 2"):
        write_stack(path, [cube()[None]], 2, SIZE, None)
    assert not list(path.parent.iterdir())
